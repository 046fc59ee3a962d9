"""How well each PMU's reports arrive."""

import math
from collections import deque
from dataclasses import dataclass
from statistics import median

from tinypmu.c37118 import PmuConfiguration
from tinypmu.c37118.data import DEVIATION_REMARK
from tinypmu.report import STAT_BY_ARRIVAL, Report
from tinypmu_edge.status import PREDICTED

BY_ARRIVAL_REMARK = (
    "it has no GPS time and is dated by arrival, so its angles cannot be compared with others'"
)
_RECENT_REPORTS = 64
_STALE_S = 2.0
_MAX_STEP_S = 5.0  # a longer step that the computer's clock does not confirm is the PMU's clock being set
_MAX_RECORDED_GAP_S = 30 * 86400.0
_MAX_LATENCY_S = 86400.0


@dataclass(frozen=True, slots=True)
class PmuStatistics:
    """One PMU at one moment. Counts run from its first report."""

    pmu: int
    station: str = ""
    source: str = ""
    state: str = "connecting"
    """connecting, streaming, silent (its link is up), down or ended."""
    problem: str | None = None
    """Cause and remedy, while it is silent or down."""
    rate_hz: float = 0.0
    last: Report | None = None
    age_s: float | None = None
    """Since `last` arrived."""
    latency_s: float | None = None
    """Arrival on this computer's clock minus timestamp, the median of recent reports."""
    received: int = 0
    missing: int = 0
    """Reports that were due and never came, up to now."""
    late: int = 0
    duplicate: int = 0
    off_grid: int = 0
    implausible: int = 0
    predicted: int = 0
    """Valid reports that rest mostly on a prediction."""
    configuration: PmuConfiguration | None = None
    delay_s: float = 0.0
    """How long after the quickest PMU's its last report arrived."""
    remarks: tuple[str, ...] = ()
    """What a user should be told once about its reports."""

    @property
    def name(self) -> str:
        return f"PMU {self.pmu} ({self.station})" if self.station else f"PMU {self.pmu}"

    @property
    def completeness(self) -> float:
        """The share of the reports due that came in time and could be used."""
        due = self.received - self.duplicate + self.missing
        usable = self.received - self.duplicate - self.late - self.off_grid - self.implausible
        return max(usable, 0) / due if due > 0 else 0.0


class Tally:
    """Counts one PMU's reports. A recording has no arrival times, and passes None for them."""

    def __init__(self, pmu: int) -> None:
        self.pmu = pmu
        self.configuration: PmuConfiguration | None = None
        self.rate_hz = 0.0
        self.last: Report | None = None
        self.received = self._predicted = 0
        self.remarks: tuple[str, ...] = ()
        self._missing = 0
        self._newest_s = math.nan
        self._gaps_s: deque[tuple[float, float]] = deque(maxlen=8)
        self._arrived_s: float | None = None
        self._latencies_s: deque[float] = deque(maxlen=_RECENT_REPORTS)

    def add(self, report: Report, arrived_s: float | None) -> int:
        """Return how many reports are missing just before this one."""
        time_s, missing = report.time_s, 0
        step_s = time_s - self._newest_s
        if -_MAX_STEP_S <= step_s <= 0:
            if self._missing and any(start_s < time_s < end_s for start_s, end_s in self._gaps_s):
                self._missing -= 1  # overtaken, and not lost after all
        else:
            if self.last and not 0 < step_s * self.rate_hz < 1.5:
                missing = self._missing_in(step_s, arrived_s)
                self._missing += missing
                self._gaps_s.append((self._newest_s, time_s))
            self._newest_s = time_s
        self.last, self._arrived_s = report, arrived_s
        self.received += 1
        if report.stat & PREDICTED and report.valid:
            self._predicted += 1
        if report.freq_was_deviation:
            self.remark(DEVIATION_REMARK)
        if report.stat & STAT_BY_ARRIVAL:
            self.remark(BY_ARRIVAL_REMARK)
        if arrived_s is not None:
            self._latencies_s.append(arrived_s - time_s)
        return missing

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks += (text,)

    def learn_rate(self, report: Report) -> None:
        """For a source that does not state its rate, such as a phasor CSV: the shortest step stands in."""
        if self.last and report.time_s > self.last.time_s:
            rate_hz = 1 / (report.time_s - self.last.time_s)
            self.rate_hz = max(self.rate_hz, round(rate_hz) if rate_hz > 1 else rate_hz)

    def _missing_in(self, step_s: float, arrived_s: float | None) -> int:
        if abs(step_s) > _MAX_STEP_S:
            if arrived_s is None or self._arrived_s is None:
                step_s = step_s if step_s < _MAX_RECORDED_GAP_S else 0.0
            elif abs(step_s - (waited_s := arrived_s - self._arrived_s)) > _MAX_STEP_S:
                step_s = waited_s if waited_s > _STALE_S else 0.0
        return max(round(step_s * self.rate_hz) - 1, 0)

    def statistics(self, now_s: float | None) -> PmuStatistics:
        age_s = None if now_s is None or self._arrived_s is None else max(now_s - self._arrived_s, 0.0)
        is_stale = age_s is not None and age_s > _STALE_S + 2 / (self.rate_hz or 1)
        latency_s = median(self._latencies_s.copy()) if self._latencies_s else math.inf
        return PmuStatistics(
            self.pmu,
            self.configuration.station if self.configuration else "",
            state="connecting" if self.last is None else "silent" if is_stale else "streaming",
            rate_hz=self.rate_hz,
            last=self.last,
            age_s=age_s,
            latency_s=latency_s if abs(latency_s) < _MAX_LATENCY_S else None,
            received=self.received,
            missing=self._missing + (int(age_s * self.rate_hz) if age_s and is_stale else 0),
            predicted=self._predicted,
            configuration=self.configuration,
            remarks=self.remarks,
        )
