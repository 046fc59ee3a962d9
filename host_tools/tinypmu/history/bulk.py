"""Gathers a recording's data frames for decoding in bulk.

The ordinary `Receiver` judges all that is unusual: configurations, damage, and the first frame after either.
A frame goes past it only if it is sound and just like the one before.
"""

from binascii import crc_hqx
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import itemgetter

from tinypmu.c37118 import ConfigurationFrame, DataFrame, Discarded, Event, UnreadFrame
from tinypmu.c37118.frames import CHECKSUM_START, SYNC
from tinypmu.c37118.receiver import Receiver
from tinypmu.c37118.splitter import Splitter
from tinypmu.history.layout import Frames, Layout

_LEAD_BYTES = 6  # SYNC, FRAMESIZE and IDCODE
_SEARCHED_BYTES = 4096


@dataclass
class Losses:
    damaged_bytes: int = 0
    unread: Counter[str] = field(default_factory=Counter)
    """Frames, by the reason."""


class Gatherer:
    """Takes the events of one link or file."""

    def __init__(self, losses: Losses) -> None:
        self._losses = losses
        self.streams: dict[int, tuple[Layout, list[bytes]]] = {}
        self._ready: list[Frames] = []

    def take(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, DataFrame):
                self.streams[event.stream_id][1].append(event.raw)
            elif isinstance(event, ConfigurationFrame) and event.in_force:
                layout, raws = self.streams.get(event.stream_id, (None, []))
                if layout is None or layout.configuration != event.configuration:
                    self._ready += [Frames.of(layout, raws)] if layout and raws else []
                    self.streams[event.stream_id] = Layout(event), []
            elif isinstance(event, UnreadFrame):
                self._losses.unread[event.reason] += 1
            elif isinstance(event, Discarded):
                self._losses.damaged_bytes += event.byte_count

    def drain(self) -> list[Frames]:
        ready, self._ready = self._ready, []
        for layout, raws in self.streams.values():
            ready += [Frames.of(layout, raws)] if raws else []
            raws.clear()
        return ready


_Steady = tuple[int, Callable[[bytes], object], object, Callable[[bytes], None]]
"""A stream's frame size, what picks its STAT flags from a frame, those flags, and what takes a frame."""


class BulkReceiver:
    def __init__(self, losses: Losses) -> None:
        self._splitter, self._receiver, self._gatherer = Splitter(), Receiver(), Gatherer(losses)
        self._steady: dict[bytes, _Steady] = {}
        self._leads: dict[int, bytes] = {}

    @property
    def is_waiting(self) -> bool:
        """Frames are held back for a configuration."""
        return bool(self._receiver.unconfigured)

    def feed(self, chunk: bytes) -> list[Frames]:
        position = 0
        while position < len(chunk):
            if not self._splitter.partial:
                position = self._pass_steady(chunk, position)
            end = chunk.find(SYNC, position + 1, position + _SEARCHED_BYTES)
            end = end if end > 0 else position + _SEARCHED_BYTES
            self._judge(self._splitter.feed(chunk[position:end]))
            position = end
        return self._gatherer.drain()

    def cut(self) -> None:
        """The next chunk is from elsewhere in the file, so a partial frame is no damage."""
        self._splitter = Splitter()

    def finish(self) -> list[Frames]:
        self._judge(self._splitter.feed(b"", final=True))
        self._gatherer.take(self._receiver.finish())
        return self._gatherer.drain()

    def _pass_steady(self, chunk: bytes, position: int) -> int:
        find = self._steady.get
        while steady := find(chunk[position : position + _LEAD_BYTES]):
            size, flags_of, flags, take = steady
            frame = chunk[position : position + size]
            if len(frame) < size or crc_hqx(frame, CHECKSUM_START) or flags_of(frame) != flags:
                break
            take(frame)
            position += size
        return position

    def _judge(self, pieces: list[bytes | Discarded]) -> None:
        for piece in pieces:
            if isinstance(piece, Discarded):
                self._gatherer.take([piece])
                continue
            stream_id = int.from_bytes(piece[4:_LEAD_BYTES])
            self._steady.pop(self._leads.pop(stream_id, b""), None)
            self._gatherer.take(events := self._receiver.feed(piece))
            last = events[-1] if events else None
            if isinstance(last, DataFrame) and last.raw == piece:
                layout, raws = self._gatherer.streams[stream_id]
                flags_of = itemgetter(*layout.offsets or [0])
                self._leads[stream_id] = lead = piece[:_LEAD_BYTES]
                self._steady[lead] = len(piece), flags_of, flags_of(piece), raws.append
