"""The events of any number of PMUs, in memory that does not grow with time."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tinypmu.phasors.block import Block, Channels, channels_in
from tinypmu.phasors.events.event import PmuEvent
from tinypmu.phasors.events.thresholds import Thresholds
from tinypmu.phasors.events.watch import PmuWatch
from tinypmu.report import Report
from tinypmu_edge.status import SAMPLES_MISSING

_SILENT_S = 5.0
_MAX_WAITING = 256  # reports, for a PMU whose clock stands still


@dataclass(slots=True)
class _Pmu:
    watch: PmuWatch
    configuration: Any = None
    channels: Channels | None = None
    """Those that are watched."""
    names: tuple[str, ...] = ()
    """Of all its phasors."""
    reports: list[Report] = field(default_factory=list)
    due_s: float = -math.inf
    count: int = 0
    """Of the reports that were passed on."""
    polled_count: int = 0
    heard_s: float = math.inf

    def choose(self, channels: Channels) -> None:
        analogs = tuple(name for name in channels.analogs if name == SAMPLES_MISSING)
        self.channels = replace(channels, phasors=tuple(channels.voltages), analogs=analogs)
        self.names = channels.phasors


class Detector:
    """Give it each PMU's reports as they came, one by one or in blocks. For one thread."""

    def __init__(self, thresholds: Thresholds | None = None) -> None:
        self._thresholds = thresholds or Thresholds()
        self._pmus: dict[int, _Pmu] = {}
        self._ended: list[PmuEvent] = []

    def _pmu(self, pmu: int) -> _Pmu:
        if pmu not in self._pmus:
            self._pmus[pmu] = _Pmu(PmuWatch(pmu, self._thresholds, self._end))
        return self._pmus[pmu]

    def _end(self, event: PmuEvent) -> None:
        self._ended.append(_plain(event))

    def describe(self, configuration: Any) -> None:
        """A `PmuConfiguration` tells currents from voltages, and names the digital bits."""
        pmu = self._pmu(configuration.pmu)
        if configuration is not pmu.configuration and configuration != pmu.configuration:
            self._pass_on(pmu)
            pmu.configuration = configuration
            pmu.choose(Channels.of(configuration))

    def feed(self, report: Report) -> None:
        pmu = self._pmus.get(report.pmu) or self._pmu(report.pmu)
        pmu.reports.append(report)
        if report.time_s >= pmu.due_s or len(pmu.reports) > _MAX_WAITING:
            self._pass_on(pmu)

    def feed_block(self, block: Block) -> None:
        with np.errstate(all="ignore"):  # a wire can carry any number
            self._pmu(block.pmu).watch.take(block)

    def _pass_on(self, pmu: _Pmu) -> None:
        reports, pmu.reports = pmu.reports, []
        if not reports:
            return
        pmu.count, pmu.due_s = pmu.count + len(reports), pmu.watch.step_end_s(reports[-1].time_s)
        if pmu.channels is None or (pmu.configuration is None and tuple(reports[-1].phasors) != pmu.names):
            pmu.choose(channels_in(reports[-1]))
        assert pmu.channels
        self.feed_block(Block.of(reports, pmu.channels))

    def poll(self, now_s: float | None = None) -> list[PmuEvent]:
        """The events that have ended since the last call. With a clock's time, a silent PMU's end too."""
        if now_s is not None:
            for pmu in self._pmus.values():
                self._notice_silence(pmu, now_s)
        ended, self._ended = self._ended, []
        return ended

    def _notice_silence(self, pmu: _Pmu, now_s: float) -> None:
        if (count := pmu.count + len(pmu.reports)) != pmu.polled_count:
            pmu.polled_count, pmu.heard_s = count, now_s
        elif now_s - pmu.heard_s > _SILENT_S:
            pmu.heard_s = math.inf
            self._pass_on(pmu)
            with np.errstate(all="ignore"):
                pmu.watch.pause()

    def in_progress(self) -> list[PmuEvent]:
        """With their ends and values so far."""
        return [_plain(event) for pmu in self._pmus.values() for event in pmu.watch.in_progress()]

    def flush(self) -> list[PmuEvent]:
        """End everything, and return what `poll` has not."""
        for pmu in self._pmus.values():
            self._pass_on(pmu)
            with np.errstate(all="ignore"):
                pmu.watch.close()
        return self.poll()


def _plain(event: PmuEvent) -> PmuEvent:
    """Python's own floats, with times to the microsecond."""
    start_s, end_s = round(float(event.start_s), 6), round(float(event.end_s), 6)
    return replace(event, start_s=start_s, end_s=end_s, value=float(event.value))
