"""The estimates beside the simulated truth."""

import math
import time
from collections import Counter

import numpy as np

from tinypmu.estimators import Estimate
from tinypmu.report import Report, Snapshot
from tinypmu_sim.demo.scenario import BUSES, GPS_LOST_AT_S, HOLDOVER_BUS
from tinypmu_sim.pretend.world import World

METHODS = ("joint", "wls")


class Score:
    def __init__(self, world: World, epoch: int) -> None:
        self._world, self._epoch, self._truth = world, epoch, world.truth.voltages_pu()
        self._sensor_gains = {pmu.id: world.sensor_gains(pmu)[:3].mean() for pmu in world.site.pmus}
        self.frames = 0
        self.time_s = self.delay_s = 0.0
        self.reports: dict[int, Report] = {}
        self.estimate: Estimate | None = None
        self.true_clock_error_us: dict[int, float] = {}
        self.angle_errors_deg: dict[str, np.ndarray] = {}
        """By method: at each bus, now."""
        self._has_locked = False
        self._named_at_s: dict[str, float] = {}
        self._squares: Counter[tuple[str, str]] = Counter()
        self._held: Counter[str] = Counter()

    def add(self, snapshot: Snapshot, estimates: dict[str, Estimate]) -> None:
        self.reports |= snapshot.reports
        self.estimate = estimates["joint"]
        self.time_s = (
            round((snapshot.time_s - self._epoch) * self._world.report_rate) / self._world.report_rate
        )
        self.delay_s = time.time() - snapshot.time_s
        true_pu = self._truth.phasors(np.array([self.time_s]))[0]
        for bus, report in snapshot.reports.items():
            lead_rad = np.angle(
                report.phasors["V1"] / true_pu[self._world.grid.index(bus)] / self._sensor_gains[bus]
            )
            self.true_clock_error_us[bus] = 1e6 * lead_rad / (2 * np.pi * self._world.nominal_hz)
        self._has_locked |= sum(report.synchronised for report in snapshot.reports.values()) >= len(BUSES) - 1
        if not self._has_locked or any(np.isnan(each.voltage_pu).any() for each in estimates.values()):
            return
        if self.time_s >= GPS_LOST_AT_S and self.estimate.pmu_flags.keys() == {HOLDOVER_BUS}:
            self._named_at_s.setdefault(f"PMU {HOLDOVER_BUS}", self.time_s)
        for line, words in self._branches().items():
            if "open" in words:
                self._named_at_s.setdefault(f"line {line}", self.time_s)
        # A report whose window spans a switching has no one true value.
        if any(
            abs(self.time_s - at_s) < 1 / self._world.nominal_hz for at_s, _ in self._world.truth.switchings
        ):
            return
        self.frames += 1
        for method, estimate in estimates.items():
            angles_deg = np.angle(estimate.voltage_pu * true_pu.conj(), deg=True)
            self.angle_errors_deg[method] = abs(angles_deg)
            self._squares[method, "angle"] += np.mean(angles_deg**2)
            magnitudes_pu = abs(estimate.voltage_pu) - abs(true_pu)
            self._squares[method, "magnitude"] += np.mean(magnitudes_pu**2)
            sigmas = np.radians(angles_deg) / estimate.va_sigma_rad, magnitudes_pu / estimate.vm_sigma_pu
            self._held[method] += np.mean(np.abs(sigmas) < 1.96)

    def _branches(self) -> dict[str, str]:
        buses, flags = self._world.grid.buses, self.estimate.branch_flags if self.estimate else {}
        return {f"{buses[start]}-{buses[end]}": words for (start, end), words in flags.items()}

    def trouble(self) -> str:
        flags = self.estimate.pmu_flags if self.estimate else {}
        lines = (f"line {line}: {words}" for line, words in self._branches().items())
        return "; ".join([*lines, *(f"PMU {pmu}: {words}" for pmu, words in flags.items())])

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
            held = f"{100 * self._held[method] / self.frames:.0f} % within the 95 % intervals"
            lines.append(f"  {method:<5}  magnitude {magnitude:.5f} pu  angle {angle:.4f} deg  {held}")
        if self._named_at_s:
            named = " and ".join(f"{what} at {at_s:.2f} s" for what, at_s in self._named_at_s.items())
            lines.append(f"joint named {named}.")
        if HOLDOVER_BUS in self.estimate.pmu_flags:
            lines.append(
                f"At the end it puts PMU {HOLDOVER_BUS}'s clock error at "
                f"{self.estimate.clock_error_us.get(HOLDOVER_BUS, math.nan):+.1f} us; "
                f"the truth is {self.true_clock_error_us[HOLDOVER_BUS]:+.1f} us."
            )
        return "\n".join([*lines, f"The last estimate came {self.delay_s:.2f} s after its instant."])
