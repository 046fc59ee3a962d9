"""Puts PMUs on one timeline when none has GPS time, as on a bench: the standard's "sort by arrival"."""

import math
from dataclasses import dataclass, replace

from tinypmu.report import STAT_BY_ARRIVAL, Report

_SILENCE_S = 2.0
_LASTING_S = 0.5  # a shorter disagreement is a stalled link, and not a clock
_RESET_S = 5.0  # a step this large means that the clock was set, or the PMU restarted
_TODAY_S = 1.0


@dataclass(slots=True)
class _Clock:
    lead_s: float = math.nan  # its date minus the arrival on our steady clock
    shift_s: float = 0.0
    heard_until_s: float = -math.inf
    apart_since_s: float = math.inf
    is_right: bool = False  # it has had GPS time since its last step, or agrees with this computer


class ArrivalSorter:
    """One PMU leads and keeps its dates. Any other that strays from it is moved by whole reporting periods.

    Beside a PMU with GPS time nothing is moved, and the aligner sets a wrong date aside.
    """

    def __init__(self, tolerance_s: float) -> None:
        self._tolerance_s = tolerance_s
        self._clocks: dict[int, _Clock] = {}
        self._leader = _Clock()
        self._gps_until_s = -math.inf

    def place(self, report: Report, rate_hz: float, now_s: float, unix_s: float) -> Report:
        """The report itself, or a copy with a new date and STAT's bit 12."""
        period_s = 1 / (rate_hz or 1)
        clock = self._clocks.get(report.pmu) or self._clocks.setdefault(report.pmu, _Clock())
        lead_s = report.time_s - now_s
        has_stepped = not abs(lead_s - clock.lead_s) < _RESET_S
        clock.lead_s, clock.heard_until_s = lead_s, now_s + _SILENCE_S + 2 * period_s
        if report.has_time:
            clock.is_right, clock.shift_s, self._gps_until_s = True, 0.0, clock.heard_until_s
            return report
        if has_stepped:
            clock.is_right = abs(report.time_s - unix_s) < _TODAY_S
        if now_s < self._gps_until_s:
            clock.shift_s = 0.0
            return report
        if now_s > self._leader.heard_until_s or (clock.is_right and not self._leader.is_right):
            self._leader = clock
        if clock.is_right:
            clock.shift_s = 0.0
        elif clock is not self._leader:
            self._follow(clock, period_s, now_s, has_stepped)
        if not clock.shift_s:
            return report
        return replace(report, time_s=report.time_s + clock.shift_s, stat=report.stat | STAT_BY_ARRIVAL)

    def _follow(self, clock: _Clock, period_s: float, now_s: float, has_stepped: bool) -> None:
        behind_s = self._leader.lead_s + self._leader.shift_s - clock.lead_s - clock.shift_s
        if abs(behind_s) <= max(self._tolerance_s, 0.75 * period_s):
            clock.apart_since_s = math.inf
        elif has_stepped or abs(behind_s) > _RESET_S or now_s - clock.apart_since_s > _LASTING_S:
            clock.shift_s += round(behind_s / period_s) * period_s
            clock.apart_since_s = math.inf
        else:
            clock.apart_since_s = min(clock.apart_since_s, now_s)
