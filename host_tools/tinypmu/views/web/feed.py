"""Snapshots and estimates in, the page's JSON out. All but the two queues belongs to the page's thread."""

import json
import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from itertools import groupby
from statistics import median_low
from typing import TYPE_CHECKING, Any

import numpy as np

from tinypmu.gateway.events import EventWatch
from tinypmu.links.statistics import PmuStatistics
from tinypmu.phasors.events import Thresholds
from tinypmu.report import Report, Snapshot
from tinypmu.views.pmus import MAX_LATENCY_S
from tinypmu.views.web.channels import Channels
from tinypmu.views.web.events import EventList, date
from tinypmu.views.web.health import Health, is_measuring, latency_s
from tinypmu.views.web.magnitudes import Magnitudes
from tinypmu.views.web.numbers import degrees, rounded, significant

if TYPE_CHECKING:
    from tinypmu.estimators import Estimate
    from tinypmu.estimators.measurements import MeasurementModel

_SAMPLES_PER_S = 10
_TREND_S = 60
_MAX_PENDING = 64
_MAX_HEARD = 512
_REVIEW_S = 0.5
_REBUILD_S = 0.2
_STALE_S = 2.0
_BEHIND_S = 3.0
_REFERENCE_HELD_S = 2.0
_PLAUSIBLE_HZ = 40, 70
_NO_PHASOR = complex(math.nan)


def slot(snapshot: Snapshot) -> int:
    """The page shows one snapshot of each slot. Most rates have a report at a slot's start."""
    return math.floor(snapshot.time_s * _SAMPLES_PER_S + 1e-3)


def _json(value: object) -> str:
    return json.dumps(value, allow_nan=False, separators=(",", ":"))


class _Reference:
    """The first candidate that was usable lately, so that one lost report does not move every angle."""

    def __init__(self, count: int) -> None:
        self._usable_s = np.full(count, -np.inf)

    def choose(self, usable: np.ndarray, time_s: float) -> int:
        self._usable_s[usable] = time_s
        return int((abs(time_s - self._usable_s) <= _REFERENCE_HELD_S).argmax())


class Feed:
    def __init__(
        self,
        title: str,
        statistics: Callable[[], Mapping[int, PmuStatistics]],
        model: "MeasurementModel | None",
        units: Callable[[int], Mapping[str, str]],
        is_recording: bool,
        events: EventWatch | None,
    ) -> None:
        self.pending: deque[tuple[Snapshot, Estimate | None]] = deque(maxlen=_MAX_PENDING)
        self.heard: deque[Snapshot] = deque(maxlen=_MAX_HEARD)
        """Every snapshot, where `pending` may have only some."""
        self.finds_events = events is None
        self._watch = events or EventWatch(Thresholds.of(model.site) if model else None, lambda _: None)
        self._events, self._reviewed_s = EventList(self._watch), -math.inf
        self._statistics, self._pmus, self._is_recording = statistics, list(statistics()), is_recording
        self._run = secrets.token_hex(4)  # tells a browser that has waited that this is another feed
        self._health = Health(is_recording)
        self._grid = None
        if model:
            from tinypmu.views.web.grid import GridView  # a gateway without a grid has no need of scipy

            self._grid = GridView(model)
        self._channels = Channels(self._grid, units)
        self._magnitudes = Magnitudes(self._channels.followed)
        self._reference = _Reference(len(self._grid.references) if self._grid else 3 * len(self._pmus))
        self._reference_name, self._reference_phasor = "", complex(math.nan)
        self._snapshot: Snapshot | None = None
        self._estimate: Estimate | None = None
        self._arrived_s = time.monotonic()
        self._trend: deque[str] = deque(maxlen=_TREND_S * _SAMPLES_PER_S)
        self._samples = 0
        self._now_json, self._built_s = "", -math.inf
        self.site_json = _json(
            {
                "run": self._run,
                "title": title,
                "pmus": self._pmus,
                "trend_s": _TREND_S,
                "is_recording": is_recording,
                "grid": self._grid and self._grid.drawing(),
            }
        )

    def digest(self) -> None:
        taken = [self.pending.popleft() for _ in range(len(self.pending))]
        if self.finds_events and time.monotonic() - self._reviewed_s >= _REVIEW_S:
            self._reviewed_s = time.monotonic()
            self._describe(self._statistics().values())
            self._watch.review(self._reviewed_s)
        for snapshot, estimate in taken:
            if estimate:
                self._health.note_flags(estimate.pmu_flags, estimate.notes)
                self._events.note_findings(estimate.notes, snapshot.time_s)
        for its_slot, pairs in groupby(taken, lambda pair: slot(pair[0])):
            if self._snapshot is None or its_slot != slot(self._snapshot):
                self._sample(*max(pairs, key=lambda pair: len(pair[0].reports)))

    def _learn(self, snapshot: Snapshot) -> None:
        if new := [report for report in snapshot.reports.values() if not self._channels.knows(report)]:
            pmus = self._statistics()
            for report in new:
                self._channels.learn(pmus.get(report.pmu) or PmuStatistics(report.pmu), report)
            self._describe(pmus.values())

    def _describe(self, pmus: Iterable[PmuStatistics]) -> None:
        for pmu in pmus:
            if self.finds_events and pmu.configuration:
                self._watch.describe(pmu.configuration)

    def _catch_up(self, shown: Snapshot) -> list[int]:
        """Go through what was heard up to this snapshot. Return the PMUs that sent unusable reports."""
        if not any(each is shown for each in self.heard.copy()):  # an estimator has held it back for long
            return []
        snapshot, unusable = None, set()
        while snapshot is not shown and self.heard:
            snapshot = self.heard.popleft()
            for report in snapshot.reports.values():
                if self.finds_events:
                    self._watch.add(report)
                if report.valid and not report.predicted:
                    self._magnitudes.add(report)
                else:
                    unusable.add(report.pmu)
                    self._health.note_flags({report.pmu: "predicted" if report.valid else "invalid"}, {})
        return sorted(unusable)

    def state_json(self, after: int, pmu: int) -> str:
        """The present, the trend's samples beyond number `after`, and one PMU's channels."""
        if time.monotonic() - self._built_s >= _REBUILD_S:
            self._now_json, self._built_s = _json(self._now()), time.monotonic()
        first = self._samples - len(self._trend)
        trend = ",".join(list(self._trend)[max(after - first, 0) :])
        return (
            f'{{"run":"{self._run}","samples":{self._samples},"now":{self._now_json},'
            f'"trend":[{trend}],"phasors":{_json(self._phasors(pmu))}}}'
        )

    def _sample(self, snapshot: Snapshot, estimate: "Estimate | None") -> None:
        self._snapshot, self._estimate, self._arrived_s = snapshot, estimate, time.monotonic()
        self._learn(snapshot)
        unusable = self._catch_up(snapshot)
        reports = [
            each if (each := snapshot.reports.get(pmu)) and _is_fresh(each) else None for pmu in self._pmus
        ]
        if self._grid and estimate:
            usable = np.isfinite(estimate.voltage_pu[self._grid.references])
            bus = self._grid.references[self._reference.choose(usable, snapshot.time_s)]
            self._reference_name = f"bus {self._grid.buses[bus]}"
            self._reference_phasor = complex(estimate.voltage_pu[bus])
            voltages = [self._grid.voltage_at(pmu, estimate) for pmu in self._pmus]
        else:
            voltages = self._measured_voltages(reports, snapshot.time_s)
        clocks_us, extremes = estimate.clock_error_us if estimate else {}, self._magnitudes.take()
        sample = {
            "time_s": round(snapshot.time_s, 3),
            "reference": self._reference_name,
            "median_hz": rounded(_median_report(snapshot.reports.values())[0], 4),
            "hz": [report and rounded(report.freq_hz, 4) for report in reports],
            "unusable": unusable,
            "rms": [
                [significant(each / self._channels.base(pmu)) for each in extremes[pmu]]
                if pmu in extremes
                else None
                for pmu in self._pmus
            ],
            "deg": [degrees(voltage, self._reference_phasor) for voltage in voltages],
            "us": [rounded(clocks_us.get(pmu), 2) for pmu in self._pmus] if clocks_us else [],
        }
        self._trend.append(_json(sample))
        self._samples += 1

    def _measured_voltages(self, reports: list[Report | None], time_s: float) -> list[complex]:
        """Choose the reference too: a locked voltage, else any voltage, else a current."""
        leads = [self._channels.lead(each) if each else _NO_PHASOR for each in reports]
        usable = np.isfinite(leads) & [bool(each and not each.sorted_by_arrival) for each in reports]
        is_voltage = usable & [self._channels.trend_unit(pmu) != "A" for pmu in self._pmus]
        locked = is_voltage & [bool(each and each.synchronised) for each in reports]
        chosen = self._reference.choose(np.concatenate([locked, is_voltage, usable]), time_s) % len(reports)
        self._reference_name, self._reference_phasor = f"PMU {self._pmus[chosen]}", leads[chosen]
        return np.where(is_voltage if is_voltage[chosen] else usable, leads, _NO_PHASOR).tolist()

    def _phasors(self, pmu: int) -> dict[str, Any] | None:
        if pmu not in self._pmus:
            return None
        report = self._snapshot.reports.get(pmu) if self._snapshot else None
        return self._channels.describe(pmu, report, self._reference_name, self._reference_phasor)

    def _now(self) -> dict[str, Any]:
        pmus, snapshot, estimate = list(self._statistics().values()), self._snapshot, self._estimate
        age_s = time.monotonic() - self._arrived_s
        corrected = self._grid.corrected(estimate) if self._grid and estimate else ()
        now: dict[str, Any] = {
            "status": "waiting",
            "age_s": round(age_s, 1),
            "pmus": self._health.rows(pmus, estimate.clock_error_us if estimate else {}, corrected),
            "rms_units": [self._channels.trend_unit(pmu) for pmu in self._pmus],
            "events": self._events.rows(),
        }
        if snapshot is None:
            return now
        period_s = 1 / (max(pmu.rate_hz for pmu in pmus) or 1)
        timed = {pmu for pmu, report in snapshot.reports.items() if not report.sorted_by_arrival}
        heard_s = [pmu.last.time_s for pmu in pmus if pmu.last and pmu.pmu in timed]
        behind_s = min(heard_s, default=0) - snapshot.time_s
        latencies_s = [each for pmu in pmus if pmu.pmu in timed and (each := latency_s(pmu)) is not None]
        late_s = 0 if self._is_recording else min(latencies_s, key=abs, default=0)
        status = (
            "behind"
            if behind_s > _BEHIND_S + period_s
            else "delayed"
            if abs(late_s) > MAX_LATENCY_S
            else "live"
        )
        freq_hz, rocof_hz_s = _median_report(snapshot.reports.values())
        return now | {
            "status": "stale" if age_s > _STALE_S + 2 * period_s else status,
            "behind_s": round(behind_s),
            "late_s": round(late_s),
            "utc": date(snapshot.time_s),
            "is_synchronised": any(report.synchronised for report in snapshot.reports.values()),
            "reference": self._reference_name,
            "freq_hz": rounded(freq_hz, 4),
            "rocof_hz_s": rounded(rocof_hz_s, 3),
            "grid": self._grid and estimate and self._grid.state(estimate, self._reference_phasor),
        }


def _is_fresh(report: Report) -> bool:
    return is_measuring(report) and not report.predicted


def _median_report(reports: Iterable[Report]) -> tuple[float | None, float | None]:
    """Frequency and ROCOF."""
    low_hz, high_hz = _PLAUSIBLE_HZ
    sound = [report for report in reports if _is_fresh(report) and low_hz < report.freq_hz < high_hz]
    if not sound:
        return None, None
    return median_low(each.freq_hz for each in sound), median_low(each.rocof_hz_s for each in sound)
