"""Tells the user of a live estimate why a PMU's reports are missing from it, or keep it waiting."""

import math
from collections.abc import Mapping

from tinypmu.align import DEFAULT_WAIT_S
from tinypmu.errors import Note
from tinypmu.links import PmuStatistics

_STRAY_REPORTS = 3  # fewer are a hiccup


class LinkNews:
    """A failure is told each time that it begins or ends; anything else once, if it lasts."""

    def __init__(self, note: Note) -> None:
        self._note = note
        self._before: Mapping[int, PmuStatistics] = {}
        self._told: set[tuple[int, str]] = set()

    def tell(self, statistics: Mapping[int, PmuStatistics]) -> None:
        for pmu, now in statistics.items():
            before = self._before.get(pmu, PmuStatistics(pmu))
            if now.problem != before.problem:
                self._note(f"PMU {pmu}: {now.problem or 'sending again'}")
            if now.received > before.received > 0:
                self._tell_strays(before, now, statistics)
        self._before = statistics

    def _tell_strays(
        self, before: PmuStatistics, now: PmuStatistics, pmus: Mapping[int, PmuStatistics]
    ) -> None:
        late_by = f"is late by {1000 * now.delay_s:.0f} ms"
        if now.implausible > before.implausible and now.implausible >= _STRAY_REPORTS:
            self._once(now.pmu, "misdated", _misdated(now, pmus))
        elif now.late > before.late and now.late >= _STRAY_REPORTS and now.delay_s:
            wait_s = math.ceil(10 * now.delay_s + 0.5) / 10
            remedy = f"check its link and its clock, or give --wait {wait_s:g}"
            self._once(now.pmu, "late", f"{late_by}, so estimates go without it; {remedy}")
        elif now.late == before.late and min(before.delay_s, now.delay_s) > DEFAULT_WAIT_S:
            self._once(now.pmu, "slow", f"{late_by}, and estimates wait for it")
        if now.off_grid > before.off_grid and now.off_grid >= _STRAY_REPORTS:
            self._once(
                now.pmu, "off grid", "stamps reports off its reporting grid; check its clock and its rate"
            )

    def _once(self, pmu: int, kind: str, text: str) -> None:
        if (pmu, kind) not in self._told:
            self._told.add((pmu, kind))
            self._note(f"PMU {pmu} {text}")


def _misdated(pmu: PmuStatistics, pmus: Mapping[int, PmuStatistics]) -> str:
    assert pmu.last
    if not pmu.last.has_time:
        return "is left out, as it has no GPS time and its dates are not the others'; check its antenna"
    timely = min(pmus.values(), key=lambda other: (other.state != "streaming", other.implausible))
    behind_s = (timely.last or pmu.last).time_s - pmu.last.time_s
    apart = f"late by {behind_s:.1f} s" if behind_s > 0 else f"early by {-behind_s:.1f} s"
    return f"is {apart}, too far to be aligned; check its link and its clock"
