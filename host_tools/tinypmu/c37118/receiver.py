"""A decoder that keeps data frames back until the configuration that explains them has come."""

from collections import deque
from collections.abc import Iterator

from tinypmu.c37118.configuration import ConfigurationFrame
from tinypmu.c37118.data import STAT_CONFIGURATION_CHANGE, DataFrame
from tinypmu.c37118.decoder import Decoder, Event
from tinypmu.c37118.frames import UnreadFrame, second_of

_MAX_HELD_BYTES = 4 << 20
_MAX_HELD_STREAMS = 1024
_DOUBT_S = 2


class Receiver:
    """Times are the frames' own, so files and live links behave alike.

    STAT's change bit rises with a new configuration in the 2005 standard and falls with it in 2011.
    With `doubts`, frames after either edge wait briefly for a configuration, since the old one may fit
    their size and still misread them.
    """

    def __init__(self, hold_s: float = 120, doubts: bool = True) -> None:
        self._decoder = Decoder()
        self.details_due = self._decoder.details_due
        self._hold_s, self._doubts = hold_s, doubts
        self._held: dict[int, deque[bytes]] = {}
        self._held_bytes = 0
        self._doubted: set[int] = set()
        self._changing: dict[int, int] = {}

    @property
    def unconfigured(self) -> list[int]:
        """The streams whose frames are waiting."""
        return list(self._held)

    def feed(self, chunk: bytes) -> list[Event]:
        return self._order(self._decoder.decode(chunk))

    def skip_hole(self) -> list[Event]:
        return self._order(self._decoder.decode(b"", final=True))

    def finish(self) -> list[Event]:
        events = self.skip_hole()
        for stream_id in self.unconfigured:
            events += self._release(stream_id)
        return events

    def _order(self, decoded: Iterator[Event]) -> list[Event]:
        """Held frames are read when their configuration is taken from `decoded`, before any later one."""
        events: list[Event] = []
        for event in decoded:
            if type(event) is DataFrame:
                stream_id, changing = event.stream_id, 0
                for report in event.reports:
                    changing += report.stat & STAT_CONFIGURATION_CHANGE
                if changing != self._changing.setdefault(stream_id, changing) and self._doubts:
                    self._doubted.add(stream_id)
                self._changing[stream_id] = changing
                if stream_id in self._doubted:
                    events += self._hold(stream_id, event.raw)
                    continue
                if stream_id in self._held:  # the old configuration fits again
                    events += self._release(stream_id, as_unread=True)
            elif type(event) is UnreadFrame and event.is_data:
                events += self._hold(event.stream_id, event.raw)
                continue
            events.append(event)
            if type(event) is ConfigurationFrame and event.in_force:
                self._changing.pop(event.stream_id, None)
                events += self._release(event.stream_id)
        return events

    def _hold(self, stream_id: int, frame: bytes) -> list[Event]:
        if stream_id not in self._held and len(self._held) >= _MAX_HELD_STREAMS:
            return self._release(next(iter(self._held))) + self._hold(stream_id, frame)
        held = self._held.setdefault(stream_id, deque())
        held.append(frame)
        self._held_bytes += len(frame)
        second = second_of(frame)
        if stream_id in self._doubted:
            is_over = abs(second - second_of(held[0])) >= _DOUBT_S or self._held_bytes > _MAX_HELD_BYTES
            return self._release(stream_id) if is_over else []
        expired: list[Event] = []
        while held and (
            self._held_bytes > _MAX_HELD_BYTES or abs(second - second_of(held[0])) > self._hold_s
        ):
            self._held_bytes -= len(held[0])
            expired.append(UnreadFrame(stream_id, held.popleft(), "data without a configuration"))
        return expired

    def _release(self, stream_id: int, as_unread: bool = False) -> list[Event]:
        self._doubted.discard(stream_id)
        frames = self._held.pop(stream_id, ())
        self._held_bytes -= sum(map(len, frames))
        if as_unread:
            return [UnreadFrame(stream_id, raw, "data that does not fit its configuration") for raw in frames]
        return [event for frame in frames for event in self._decoder.reread(frame)]
