"""The estimates beside the simulated truth."""

import math
import time
from collections import Counter

import numpy as np

from tinypmu.estimators import Estimate
from tinypmu.report import Report, Snapshot
from tinypmu_sim.demo.scenario import BUSES, HOLDOVER_BUS, NOMINAL_HZ, REPORT_RATE, Scenario

METHODS = ("joint", "wls")


class Score:
    def __init__(self, scenario: Scenario, epoch: int) -> None:
        self._scenario, self._epoch = scenario, epoch
        self.frames = 0
        self.time_s = self.delay_s = 0.0
        self.reports: dict[int, Report] = {}
        self.estimate: Estimate | None = None
        self.true_clock_error_us: dict[int, float] = {}
        self.angle_errors_deg: dict[str, np.ndarray] = {}
        """By method: at each bus, now."""
        self._has_locked = False
        self._named_at_s: float | None = None
        self._squares: Counter[tuple[str, str]] = Counter()

    def add(self, snapshot: Snapshot, estimates: dict[str, Estimate]) -> None:
        self.reports |= snapshot.reports
        self.estimate = estimates["joint"]
        self.time_s = round((snapshot.time_s - self._epoch) * REPORT_RATE) / REPORT_RATE
        self.delay_s = time.time() - snapshot.time_s
        true_pu = self._scenario.voltage_pu(np.array([self.time_s]))[0]
        for bus, report in snapshot.reports.items():
            lead_rad = np.angle(report.phasors["V1"] / true_pu[self._scenario.grid.index(bus)])
            self.true_clock_error_us[bus] = 1e6 * lead_rad / (2 * np.pi * NOMINAL_HZ)
        self._has_locked |= sum(report.synchronised for report in snapshot.reports.values()) >= len(BUSES) - 1
        if not self._has_locked or any(np.isnan(each.voltage_pu).any() for each in estimates.values()):
            return
        self.frames += 1
        if self._named_at_s is None and self.estimate.pmu_flags.keys() == {HOLDOVER_BUS}:
            self._named_at_s = self.time_s
        for method, estimate in estimates.items():
            angles_deg = np.angle(estimate.voltage_pu * true_pu.conj(), deg=True)
            self.angle_errors_deg[method] = abs(angles_deg)
            self._squares[method, "angle"] += np.mean(angles_deg**2)
            self._squares[method, "magnitude"] += np.mean((abs(estimate.voltage_pu) - abs(true_pu)) ** 2)

    def trouble(self) -> str:
        flags = self.estimate.pmu_flags if self.estimate else {}
        return "; ".join(f"PMU {pmu}: {words}" for pmu, words in flags.items())

    def line(self) -> str:
        errors = ", ".join(f"{method} {each.max():.3f}" for method, each in self.angle_errors_deg.items())
        line = f"{self.time_s:5.1f} s  worst angle error in degrees: {errors}"
        return f"{line}; {self.trouble()}" if self.trouble() else line

    def summary(self) -> str:
        if not self.frames or self.estimate is None:
            return "Stopped before the PMUs had locked to GPS, so there is no estimate."
        lines = [f"RMS error against the simulated truth, over 14 buses and {self.frames} frames since lock:"]
        for method in METHODS:
            magnitude, angle = (
                math.sqrt(self._squares[method, of] / self.frames) for of in ("magnitude", "angle")
            )
            lines.append(f"  {method:<5}  magnitude {magnitude:.5f} pu  angle {angle:.4f} deg")
        if self._named_at_s is not None:
            lines.append(
                f"joint named PMU {HOLDOVER_BUS} at {self._named_at_s:.1f} s.\nAt the end it puts its clock "
                f"error at {self.estimate.clock_error_us.get(HOLDOVER_BUS, math.nan):+.1f} us; "
                f"the truth is {self.true_clock_error_us[HOLDOVER_BUS]:+.1f} us."
            )
        return "\n".join([*lines, f"The last estimate came {self.delay_s:.2f} s after its instant."])
