"""PMUs where there are any, and SCADA for the rest of the grid (Kirinčić, Skok and Franković)."""

import math
from collections.abc import Sequence

import numpy as np

from tinypmu.errors import UserError, print_note
from tinypmu.estimators.algebra.dense import check_size
from tinypmu.estimators.algebra.phasor_filter import usable_rows
from tinypmu.estimators.hybrid.ukf import Tracked, Tracker
from tinypmu.estimators.hybrid.wls import ConstrainedWls, Meters, Solution
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.grid.scada import Reading, read_scada

_SIGMA_PER_PERCENT = 0.01 / math.sqrt(3)  # of an error that is uniform within its limit
_VOLTAGE_SHARE = 0.1  # a voltage changes by about this share of the change in load
_NO_PMUS = Tracked(np.array([], int), np.array([], complex), np.zeros((0, 0)), np.array([], int))


class Hybrid(Estimator):
    """Without `use_pmus`, this is the paper's baseline: classical weighted least squares on SCADA alone."""

    def __init__(
        self,
        model: MeasurementModel,
        scada_voltage_percent: float = 0.2,
        scada_power_percent: float = 2.0,
        scada_floor_pu: float = 1e-4,
        scada_ageing_percent_per_minute: float = 3.0,
        scada_max_age_s: float = 900.0,
        pmu_voltage_percent: float = 0.0,
        pmu_current_percent: float = 0.0,
        pmu_angle_deg: float = 0.0,
        step_sigma_pu: float = 1e-3,
        zero_injection: bool = True,
        use_pmus: bool = True,
    ) -> None:
        super().__init__(model)
        check_size(self.grid, "hybrid")
        if not (scada_floor_pu > 0 and step_sigma_pu > 0):
            raise UserError(
                f"{self.site.path}: [hybrid]: scada_floor_pu or step_sigma_pu is zero; give more than that"
            )
        self._scada_sigmas = (
            scada_voltage_percent * _SIGMA_PER_PERCENT,
            scada_power_percent * _SIGMA_PER_PERCENT,
        )
        self._floor_pu, self._max_age_s = scada_floor_pu, scada_max_age_s
        self._ageing_per_s = scada_ageing_percent_per_minute / 100 / 60
        self._scada = read_scada(self.site.scada, self.grid) if self.site.scada else None
        self._noted: set[str] = set()
        magnitude_sigma = (
            np.where(model.is_voltage, pmu_voltage_percent, pmu_current_percent) * _SIGMA_PER_PERCENT
        )
        tracker = Tracker(model, step_sigma_pu, magnitude_sigma, math.radians(pmu_angle_deg) / math.sqrt(3))
        self._tracker = tracker if use_pmus else None
        self._wls = ConstrainedWls(self.grid, zero_injection)
        self._last_pu = self.grid.start_pu
        self._metered: tuple[list[tuple], Meters] = [], Meters(self.grid, ())

    def step(self, frame: Frame) -> Estimate:
        pmus = self.track(frame)
        solution = self.combine(frame.time_s, pmus, self._readings(frame.time_s))
        is_consistent = solution.has_converged and solution.is_consistent and pmus.is_consistent
        if not solution.has_converged and len(pmus.buses):
            solution = self.combine(frame.time_s, pmus, ())
        known = np.flatnonzero(np.isfinite(solution.voltage_pu)).tolist()
        if not is_consistent:
            flags = dict.fromkeys(known, "inconsistent")
        elif len(pmus.buses):
            flags = dict.fromkeys(pmus.coasting.tolist(), "predicted")
        else:
            flags = dict.fromkeys(known, "scada-only")
        return Estimate(
            frame.time_s, *solution[:3], pmu_flags=usable_rows(self.model, frame)[1], bus_flags=flags
        )

    def track(self, frame: Frame) -> Tracked:
        """The first stage, which needs every frame."""
        return self._tracker.step(frame, usable_rows(self.model, frame)[0]) if self._tracker else _NO_PMUS

    def combine(self, time_s: float, pmus: Tracked, readings: Sequence[Reading]) -> Solution:
        """The second stage, which may run as seldom as its result is wanted."""
        places: list[tuple] = [reading[:3] for reading in readings]
        if places != self._metered[0]:
            self._metered = places, Meters(self.grid, readings)
        meters = self._metered[1]
        values_pu = np.array([reading.value_pu for reading in readings])
        aged = self._ageing_per_s * np.array([time_s - reading.time_s for reading in readings])
        share = np.hypot(
            np.where(meters.is_voltage, *self._scada_sigmas), aged * _VOLTAGE_SHARE**meters.is_voltage
        )
        sigma_pu = np.maximum(share * abs(values_pu), self._floor_pu)

        start_pu = self.grid.start_pu
        if len(pmus.buses):
            start_pu = self._last_pu * np.exp(
                1j * np.angle(np.vdot(self._last_pu[pmus.buses], pmus.voltage_pu))
            )
            start_pu[pmus.buses] = pmus.voltage_pu
        solution = self._solve(start_pu, meters, values_pu, sigma_pu, pmus)
        good = np.isfinite(solution.voltage_pu) & solution.has_converged & solution.is_consistent
        turn = np.exp(-1j * np.angle(np.vdot(self.grid.start_pu[good], solution.voltage_pu[good])))
        self._last_pu = np.where(good, solution.voltage_pu * turn, self.grid.start_pu)
        return solution

    def _solve(
        self, start_pu: np.ndarray, meters: Meters, values_pu: np.ndarray, sigma_pu: np.ndarray, pmus: Tracked
    ) -> Solution:
        """The impedances' tolerance is a share of the flows, so after a large change it takes two tries."""
        if not (self.site.impedance_tolerance and len(values_pu)):
            return self._wls.solve(start_pu, meters, values_pu, sigma_pu, pmus)

        def widened_pu(voltage_pu: np.ndarray) -> np.ndarray:
            return np.hypot(sigma_pu, meters.impedance_sigmas_pu(voltage_pu, self.site.impedance_tolerance))

        solution = self._wls.solve(start_pu, meters, values_pu, assumed_pu := widened_pu(self._last_pu), pmus)
        start_pu = np.where(
            np.isfinite(solution.voltage_pu) & solution.has_converged, solution.voltage_pu, start_pu
        )
        if np.allclose(found_pu := widened_pu(start_pu), assumed_pu, rtol=0.2, atol=0):
            return solution
        return self._wls.solve(start_pu, meters, values_pu, found_pu, pmus)

    def _readings(self, time_s: float) -> list[Reading]:
        if self._scada is None:
            self._note_once(
                f'{self.site.path} names no SCADA file, so only PMUs count; add scada = "scada.csv"'
            )
            return []
        readings = self._scada.at(time_s)
        recent = [reading for reading in readings if time_s - reading.time_s <= self._max_age_s]
        if len(recent) < len(readings):
            self._note_once(f"{self.site.scada}: leaving out readings older than {self._max_age_s:g} s")
        return recent

    def _note_once(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            print_note(message)
