"""Snapshots and estimates in, the page's JSON out. All but `pending` belongs to the page's thread."""

import cmath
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

from tinypmu.links.statistics import PmuStatistics
from tinypmu.report import Report, Snapshot, utc
from tinypmu.views.web.health import Health, is_measuring
from tinypmu.views.web.numbers import degrees, rounded

if TYPE_CHECKING:
    from tinypmu.estimators import Estimate
    from tinypmu.estimators.measurements import MeasurementModel

_SAMPLES_PER_S = 10
_TREND_S = 60
_MAX_PENDING = 64
_MAX_PHASORS = 12
_REBUILD_S = 0.2
_STALE_S = 2.0
_BEHIND_S = 3.0
_REFERENCE_HELD_S = 2.0
_PLAUSIBLE_HZ = 40, 70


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
    ) -> None:
        self.pending: deque[tuple[Snapshot, Estimate | None]] = deque(maxlen=_MAX_PENDING)
        self._statistics, self._stream_units, self._pmus = statistics, units, list(statistics())
        self._run = secrets.token_hex(4)  # tells a browser that has waited that this is another feed
        self._health = Health()
        self._grid = None
        if model:
            from tinypmu.views.web.grid import GridView  # a gateway without a grid has no need of scipy

            self._grid = GridView(model)
        self._reference = _Reference(len(self._grid.references) if self._grid else 2 * len(self._pmus))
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
        for _, estimate in taken:
            if estimate:
                self._health.note_flags(estimate.pmu_flags)
        for its_slot, pairs in groupby(taken, lambda pair: slot(pair[0])):
            if self._snapshot is None or its_slot != slot(self._snapshot):
                self._sample(*max(pairs, key=lambda pair: len(pair[0].reports)))

    def state_json(self, after: int, pmu: int) -> str:
        """The present, the trend's samples beyond number `after`, and one PMU's phasors."""
        if time.monotonic() - self._built_s >= _REBUILD_S:
            self._now_json, self._built_s = _json(self._now()), time.monotonic()
        first = self._samples - len(self._trend)
        trend = ",".join(list(self._trend)[max(after - first, 0) :])
        return (
            f'{{"run":"{self._run}","samples":{self._samples},"now":{self._now_json},'
            f'"trend":[{trend}],"phasors":{_json(self._phasors(pmu))}}}'
        )

    def _units(self, pmu: int) -> Mapping[str, str]:
        return (self._grid and self._grid.units.get(pmu)) or self._stream_units(pmu)

    def _sample(self, snapshot: Snapshot, estimate: "Estimate | None") -> None:
        self._snapshot, self._estimate, self._arrived_s = snapshot, estimate, time.monotonic()
        reports = [
            each if (each := snapshot.reports.get(pmu)) and is_measuring(each) else None for pmu in self._pmus
        ]
        if self._grid and estimate:
            usable = np.isfinite(estimate.voltage_pu[self._grid.references])
            bus = self._grid.references[self._reference.choose(usable, snapshot.time_s)]
            self._reference_name = f"bus {self._grid.buses[bus]}"
            self._reference_phasor = complex(estimate.voltage_pu[bus])
            voltages = [self._grid.voltage_at(pmu, estimate) for pmu in self._pmus]
        else:
            voltages = [self._measured_voltage(report) for report in reports]
            usable = np.isfinite(voltages)
            locked = usable & [bool(report and report.synchronised) for report in reports]
            chosen = self._reference.choose(np.append(locked, usable), snapshot.time_s) % len(reports)
            self._reference_name, self._reference_phasor = f"PMU {self._pmus[chosen]}", voltages[chosen]
        clocks_us = estimate.clock_error_us if estimate else {}
        sample = {
            "time_s": round(snapshot.time_s, 3),
            "reference": self._reference_name,
            "median_hz": rounded(_median_report(snapshot.reports.values())[0], 4),
            "hz": [report and rounded(report.freq_hz, 4) for report in reports],
            "deg": [degrees(voltage, self._reference_phasor) for voltage in voltages],
            "us": [rounded(clocks_us.get(pmu), 2) for pmu in self._pmus] if clocks_us else [],
        }
        self._trend.append(_json(sample))
        self._samples += 1

    def _measured_voltage(self, report: Report | None) -> complex:
        for name, unit in self._units(report.pmu).items() if report else ():
            if report and unit != "A":
                return report.phasors.get(name) or complex(math.nan)
        return complex(math.nan)

    def _phasors(self, pmu: int) -> dict[str, Any] | None:
        if pmu not in self._pmus:
            return None
        report = self._snapshot and self._snapshot.reports.get(pmu)
        far_buses = self._grid.currents.get(pmu, {}) if self._grid else {}
        channels = [
            {
                "name": name,
                "unit": unit,
                "is_current": unit == "A" or name in far_buses,
                "to": far_buses.get(name),
                "rms": rounded(math.hypot(phasor.real, phasor.imag), 6),
                "deg": degrees(phasor, self._reference_phasor),
            }
            for name, unit in self._units(pmu).items()
            if report and report.valid and cmath.isfinite(phasor := report.phasors.get(name, math.nan))
        ]
        return {"pmu": pmu, "channels": channels[:_MAX_PHASORS], "more": len(channels[_MAX_PHASORS:])}

    def _now(self) -> dict[str, Any]:
        pmus, snapshot, estimate = list(self._statistics().values()), self._snapshot, self._estimate
        age_s = time.monotonic() - self._arrived_s
        corrected = self._grid.corrected(estimate) if self._grid and estimate else ()
        now: dict[str, Any] = {
            "status": "waiting",
            "age_s": round(age_s, 1),
            "pmus": self._health.rows(pmus, estimate.clock_error_us if estimate else {}, corrected),
        }
        if snapshot is None:
            return now
        period_s = 1 / (max(pmu.rate_hz for pmu in pmus) or 1)
        heard_s = [pmu.last.time_s for pmu in pmus if pmu.last and pmu.pmu in snapshot.reports]
        behind_s = min(heard_s, default=0) - snapshot.time_s
        status = "behind" if behind_s > _BEHIND_S + period_s else "live"
        freq_hz, rocof_hz_s = _median_report(snapshot.reports.values())
        return now | {
            "status": "stale" if age_s > _STALE_S + 2 * period_s else status,
            "behind_s": round(behind_s),
            "utc": utc(min(max(snapshot.time_s, 0), 2**32)),
            "reference": self._reference_name,
            "freq_hz": rounded(freq_hz, 4),
            "rocof_hz_s": rounded(rocof_hz_s, 3),
            "grid": self._grid and estimate and self._grid.state(estimate, self._reference_phasor),
        }


def _median_report(reports: Iterable[Report]) -> tuple[float | None, float | None]:
    """Frequency and ROCOF."""
    low_hz, high_hz = _PLAUSIBLE_HZ
    sound = [report for report in reports if is_measuring(report) and low_hz < report.freq_hz < high_hz]
    if not sound:
        return None, None
    return median_low(each.freq_hz for each in sound), median_low(each.rocof_hz_s for each in sound)
