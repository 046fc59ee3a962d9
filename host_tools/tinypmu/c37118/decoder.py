"""Bytes in, events out. The decoder owns no port and no clock."""

from binascii import crc_hqx
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tinypmu.c37118.configuration import LAST_FRAGMENT, ConfigurationFrame, parse_configuration
from tinypmu.c37118.data import DataFrame, DataReader
from tinypmu.c37118.frames import (
    CHECKSUM_BYTES,
    CHECKSUM_START,
    HEAD,
    VERSION_2024,
    VERSION_2024_REASON,
    CommandFrame,
    Discarded,
    FrameType,
    HeaderFrame,
    UnreadFrame,
    printable,
)
from tinypmu.c37118.splitter import Splitter

Event = DataFrame | ConfigurationFrame | HeaderFrame | CommandFrame | UnreadFrame | Discarded

_MAX_CONFIGURATION_BYTES = 2 << 20  # of all streams together; the oldest is forgotten first
_LEAD_BYTES = 6  # SYNC, FRAMESIZE and IDCODE
_KINDS = {FrameType.CFG1: 1, FrameType.CFG2: 2, FrameType.CFG3: 3}


@dataclass(slots=True)
class _Stream:
    frame: ConfigurationFrame
    body: bytes
    reader: DataReader


class Decoder:
    """Decodes one direction of one link, which may carry several streams with their own ID codes."""

    def __init__(self) -> None:
        self._splitter = Splitter()
        self._streams: dict[int, _Stream] = {}
        # Each frame size and reader, by the bytes that start their frames.
        self._readers: dict[bytes, tuple[int, Callable[[bytes], DataFrame]]] = {}
        self._configuration_bytes = 0
        self._fragments: list[bytes] = []
        self.details_due: set[int] = set()
        """The streams whose next CFG-3 only adds details to their CFG-2, and does not come into force."""

    def feed(self, chunk: bytes) -> list[Event]:
        """Return what `chunk` completes, wherever the stream was cut."""
        # On a network, a read is nearly always one whole data frame.
        if type(chunk) is bytes and not self._splitter.partial:
            size, read = self._readers.get(chunk[:_LEAD_BYTES], (0, None))
            if read and len(chunk) == size and not crc_hqx(chunk, CHECKSUM_START):
                return [read(chunk)]
        return list(self.decode(chunk))

    def decode(self, chunk: bytes, final: bool = False) -> Iterator[Event]:
        """As `feed`, or with `final` as `finish`, but each frame is interpreted only when it is taken."""
        return self._interpret(self._splitter.feed(chunk, final))

    def finish(self) -> list[Event]:
        """The input has ended or has a hole: give up the partial frame. Configurations are kept."""
        return list(self.decode(b"", final=True))

    def reread(self, frame: bytes) -> list[Event]:
        """Decode the `raw` of an earlier event again, by the configuration that holds now."""
        return list(self._interpret([frame]))

    def _interpret(self, pieces: list[bytes | Discarded]) -> Iterator[Event]:
        for piece in pieces:
            if isinstance(piece, Discarded):
                yield piece
                continue
            stream_id = piece[4] << 8 | piece[5]
            if piece[1] & 15 == VERSION_2024:
                yield UnreadFrame(stream_id, piece, VERSION_2024_REASON)
            elif piece[1] >> 4:
                yield from self._read_other(stream_id, piece)
            elif (stream := self._streams.get(stream_id)) is None:
                yield UnreadFrame(stream_id, piece, "data without a configuration")
            elif len(piece) != stream.reader.frame_bytes:
                yield UnreadFrame(stream_id, piece, "data that does not fit its configuration")
            else:
                self._readers[piece[:_LEAD_BYTES]] = len(piece), stream.reader.read
                yield stream.reader.read(piece)

    def _read_other(self, stream_id: int, frame: bytes) -> list[Event]:
        frame_type, body = FrameType(frame[1] >> 4), frame[HEAD.size : -CHECKSUM_BYTES]
        if frame_type == FrameType.HEADER:
            return [HeaderFrame(stream_id, frame, printable(body))]
        if len(body) < 2:
            return [UnreadFrame(stream_id, frame, "a frame without a body")]
        if frame_type == FrameType.COMMAND:
            return [CommandFrame(stream_id, frame, int.from_bytes(body[:2]))]
        if frame_type == FrameType.CFG3:
            return self._read_fragment(stream_id, frame, int.from_bytes(body[:2]))
        return [self._configure(stream_id, frame, _KINDS[frame_type], body)]

    def _read_fragment(self, stream_id: int, frame: bytes, index: int) -> list[Event]:
        earlier, self._fragments = self._fragments if index > 1 else [], []
        if index > 1:
            follows = earlier and earlier[0][4:6] == frame[4:6] and index in (len(earlier) + 1, LAST_FRAGMENT)
            if not follows or sum(map(len, earlier)) > _MAX_CONFIGURATION_BYTES // 2:
                return [UnreadFrame(stream_id, frame, "a CFG-3 fragment out of sequence")]
        fragments = [*earlier, frame]
        if index not in (0, LAST_FRAGMENT):
            self._fragments = fragments
            return []
        body = b"".join(fragment[HEAD.size + 2 : -CHECKSUM_BYTES] for fragment in fragments)
        return [self._configure(stream_id, b"".join(fragments), 3, body)]

    def _configure(self, stream_id: int, raw: bytes, kind: int, body: bytes) -> Event:
        known = self._streams.get(stream_id)
        if known and known.frame.kind == kind and known.body == body:
            return ConfigurationFrame(stream_id, raw, known.frame.configuration, kind)
        # CFG-1 lists what a device could send; it stands in only until CFG-2 or CFG-3 arrives.
        applies = kind != 1 or known is None or known.frame.kind == 1
        if kind == 3 and stream_id in self.details_due:
            self.details_due.remove(stream_id)
            applies = known is None
        if applies:
            self._forget(stream_id)
        try:
            configuration = parse_configuration(stream_id, kind, body)
        except ValueError as error:
            return UnreadFrame(stream_id, raw, f"a faulty CFG-{kind}: {error}")
        frame = ConfigurationFrame(stream_id, raw, configuration, kind, applies)
        if applies:
            self._streams[stream_id] = _Stream(frame, body, DataReader(frame.configuration))
            self._configuration_bytes += len(raw)
            while self._configuration_bytes > _MAX_CONFIGURATION_BYTES:
                self._forget(next(iter(self._streams)))
        return frame

    def _forget(self, stream_id: int) -> None:
        if stream := self._streams.pop(stream_id, None):
            self._readers.clear()
            self._configuration_bytes -= len(stream.frame.raw)
