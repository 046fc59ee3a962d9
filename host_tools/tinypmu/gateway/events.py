"""The event detector on live reports, with a log that a flood of events cannot fill."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tinypmu.align import YEAR_2001_S
from tinypmu.c37118 import PmuConfiguration
from tinypmu.errors import Note
from tinypmu.gateway.journal import REPEAT_S
from tinypmu.phasors.events import Detector, PmuEvent, Thresholds
from tinypmu.report import Report, utc

_LASTING_S = 3.0
_KEPT = 1000
_LINES_A_MINUTE = 5  # of one PMU and kind


class EventWatch:
    """Events of a PMU whose clock was never set are dated by this computer's."""

    def __init__(self, thresholds: Thresholds | None, note: Note) -> None:
        self.on_event: list[Callable[[PmuEvent, bool], None]] = []
        """Hears each event when it has ended; and before that, with True, once it has lasted a while."""
        self.in_progress: list[PmuEvent] = []
        self.ended: deque[PmuEvent] = deque(maxlen=_KEPT)
        """The latest. Another thread may read `in_progress`, and a copy of this."""
        self._thresholds, self._note = thresholds, note
        self._detector = Detector(thresholds)
        self._described: dict[int, PmuConfiguration] = {}
        self._quiet_until_s = -math.inf
        self._unset_by_s: dict[int, float] = {}
        self._lasting: set[tuple[int, str]] = set()
        self._lines: Counter[tuple[int, str]] = Counter()
        self._summed_s = time.monotonic()

    def describe(self, pmu: PmuConfiguration) -> None:
        self._described[pmu.pmu] = pmu
        self._safely(self._detector.describe, pmu)

    def add(self, report: Report) -> None:
        if report.time_s < YEAR_2001_S:
            self._unset_by_s[report.pmu] = time.time() - report.time_s
        self._safely(self._detector.feed, report)

    def review(self, now_s: float) -> None:
        ended = self._safely(self._detector.poll, now_s)
        self.in_progress = [self._dated(event) for event in self._safely(self._detector.in_progress)]
        for event in ended:
            self._lasting.discard((event.pmu, event.kind))
            self._tell(self._dated(event), is_ongoing=False)
        lasting = {
            (each.pmu, each.kind): each for each in self.in_progress if _duration_s(each) >= _LASTING_S
        }
        for key, event in lasting.items():
            if key not in self._lasting:
                self._tell(event, is_ongoing=True)
        self._lasting = set(lasting)
        self._sum_up(now_s)

    def finish(self) -> None:
        self.in_progress = []
        for event in self._safely(self._detector.flush):
            self._tell(self._dated(event), is_ongoing=False)
        self._sum_up(math.inf)

    def _safely(self, method: Callable[..., Any], *arguments: object) -> Any:
        """Whatever a wire makes the detector do, the stream and the recording go on."""
        try:
            return method(*arguments)
        except Exception as error:
            if time.monotonic() >= self._quiet_until_s:
                self._quiet_until_s = time.monotonic() + REPEAT_S
                self._note(f"the event detector failed ({error!r}) and starts afresh; events may be missed")
            self._detector = Detector(self._thresholds)
            for pmu in self._described.values():
                self._detector.describe(pmu)
            return []

    def _dated(self, event: PmuEvent) -> PmuEvent:
        shift_s = self._unset_by_s.get(event.pmu, 0.0)
        start_s, end_s = (
            each + shift_s if each < YEAR_2001_S else each for each in (event.start_s, event.end_s)
        )
        return replace(event, start_s=start_s, end_s=max(start_s, end_s)) if shift_s else event

    def _tell(self, event: PmuEvent, is_ongoing: bool) -> None:
        if not is_ongoing:
            self.ended.append(event)
        is_in_journal = event.kind == "unsynchronised" or (event.kind == "gap" and not event.channel)
        if not is_in_journal:
            self._lines[event.pmu, event.kind] += 1
            if self._lines[event.pmu, event.kind] <= _LINES_A_MINUTE:
                so_far = " so far" if is_ongoing else ""
                self._note(f"PMU {event.pmu}: {event.summary}{so_far}, from {utc(event.start_s)} UTC")
        for listener in self.on_event:
            listener(event, is_ongoing)

    def _sum_up(self, now_s: float) -> None:
        if now_s - self._summed_s >= REPEAT_S:
            for (pmu, kind), count in self._lines.items():
                if count > _LINES_A_MINUTE:
                    self._note(f"PMU {pmu}: {count - _LINES_A_MINUTE} more {kind} events within a minute")
            self._lines.clear()
            self._summed_s = now_s


def _duration_s(event: PmuEvent) -> float:
    return event.end_s - event.start_s
