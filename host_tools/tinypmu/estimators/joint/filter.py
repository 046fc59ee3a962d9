"""One filter over the voltages, each PMU's clock, and the common phase and frequency."""

import cmath
import math

import numpy as np

from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.algebra.posterior import UNKNOWN_OFFSET_RAD, polar_sigmas
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.joint.clocks import ClockWatch
from tinypmu.estimators.joint.memory import Memory
from tinypmu.estimators.joint.screen import Screen, Verdict
from tinypmu.estimators.measurements import Frame, MeasurementModel

_LONGEST_STEP_S = 1.5  # after a longer gap, the voltages are found afresh
_LONGEST_GAP_S = 3600.0
_IMPOSSIBLE_PU = 5.0


class Joint(Estimator):
    def __init__(
        self,
        model: MeasurementModel,
        voltage_walk_pu: float = 0.0055,
        freq_walk_hz: float = 0.0005,
        locked_sigma_us: float = 0.33,
        bridge_s: float = 0.1,
        screen: bool = True,
        dense_buses: int = 150,
    ) -> None:
        super().__init__(model)
        self._bridge_s = bridge_s
        self._rows = LeastSquares(model.h, model.sigma_pu)
        self._clocks = ClockWatch(model, locked_sigma_us)
        self._memory = Memory(model, len(self.grid.buses) <= dense_buses, voltage_walk_pu, freq_walk_hz)
        self._screen = Screen(model, self._rows, self._memory, self._clocks, screen)
        self._limit_pu = _IMPOSSIBLE_PU * abs(model.h).sum(axis=1)
        self._time_s = math.nan
        self._unseen_s = np.full(len(self.grid.buses), np.inf)
        self._adrift = np.zeros(len(model.pmu_ids), bool)
        # Load the compiled code before the first frame is waiting.
        nothing = np.zeros(len(model.channels))
        self._rows.solver(nothing == 0)
        prior = self._memory.prior(
            self._clocks.sigma_rad, self._adrift, np.array([], int), with_voltages=False
        )
        self._memory.fitter.fit(prior, nothing, nothing)

    def step(self, frame: Frame) -> Estimate:
        memory, clocks = self._memory, self._clocks
        elapsed_s, self._time_s = frame.time_s - self._time_s, frame.time_s
        if not 0 < elapsed_s <= _LONGEST_STEP_S:
            memory.knows_voltages = False
            elapsed_s = 0.0 if math.isnan(elapsed_s) else min(abs(elapsed_s), _LONGEST_GAP_S)
        present = frame.present & (abs(frame.phasors_pu) < self._limit_pu)
        heard = np.bincount(self.model.row_pmu, present) > 0
        clock_step = clocks.listen(frame, heard, elapsed_s)
        if self._adrift.any():
            still_adrift = self._screen.islands.adrift(present, clocks.sigma_rad)[1] > 0
            if (self._adrift & heard & ~still_adrift).any():
                # A good clock has joined them, and what they knew was relative to a bad one.
                clock_step.restarted |= self._adrift
                memory.knows_voltages = False
        known = (self._unseen_s <= self._bridge_s) & memory.knows_voltages
        reported_rad_s = 2 * math.pi * (frame.freq_hz - self.site.nominal_hz)
        memory.predict(elapsed_s, clock_step, clocks.sigma_rad, reported_rad_s, lost=~known)

        turn = cmath.exp(1j * memory.phase_rad)
        phasors_pu = frame.phasors_pu * present / turn
        if (adrift := clock_step.restarted & (clocks.sigma_rad >= UNKNOWN_OFFSET_RAD)).any():
            self._guess_offsets(phasors_pu, present, known, adrift)
        if not known.all():
            memory.voltage_pu[~known] = self._rows.solver(present)(self._turned_back(phasors_pu))[~known]
        verdict = self._screen.judge(phasors_pu, present, elapsed_s)
        posterior = verdict.posterior
        unseen = self._rows.observability(verdict.used).unobservable
        remembered = known & (len(posterior.prior.states) == len(posterior.mean))
        self._unseen_s = np.where(unseen, np.where(remembered, self._unseen_s + elapsed_s, np.inf), 0)
        memory.absorb(posterior, elapsed_s, seen=known & ~unseen)

        fitter = memory.fitter
        voltage_pu = np.where(self._unseen_s <= self._bridge_s, memory.voltage_pu, np.nan)
        vm_sigma_pu, va_sigma_rad = polar_sigmas(voltage_pu, fitter.part_covariance(posterior))
        _, pmu_common_rad, bus_common_rad = self._screen.islands.adrift(verdict.used, clocks.sigma_rad)
        va_sigma_rad = np.hypot(va_sigma_rad, bus_common_rad)
        self._adrift = np.where(heard, pmu_common_rad > 0, self._adrift)
        offset_rad = memory.offset_rad
        offset_sigma_rad = np.sqrt(abs(posterior.covariance[fitter.cholesky.diagonal[fitter.offsets]]))
        clock_flags = clocks.review(offset_rad, offset_sigma_rad + pmu_common_rad, heard, elapsed_s)
        return Estimate(
            frame.time_s,
            voltage_pu * turn,
            vm_sigma_pu,
            va_sigma_rad,
            self.model.by_id(offset_rad / clocks.rad_per_us, heard),
            self._flags(frame, verdict, clock_flags),
            dict.fromkeys(np.flatnonzero(unseen & np.isfinite(voltage_pu)).tolist(), "predicted"),
        )

    def _turned_back(self, phasors_pu: np.ndarray) -> np.ndarray:
        return phasors_pu * np.exp(-1j * self._memory.offset_rad)[self.model.row_pmu]

    def _guess_offsets(
        self, phasors_pu: np.ndarray, present: np.ndarray, known: np.ndarray, adrift: np.ndarray
    ) -> None:
        """Start clocks that may be anywhere from their voltages' angles, within reach of Gauss-Newton."""
        model, memory = self.model, self._memory
        voltages = present & model.is_voltage
        turned_pu = self._turned_back(phasors_pu) * voltages
        from_nominal = turned_pu * self.grid.start_pu[model.row_bus].conj()
        common = from_nominal[~adrift[model.row_pmu]].sum() or from_nominal[voltages.argmax()]
        from_memory = turned_pu * memory.voltage_pu[model.row_bus].conj()
        leads = np.zeros(len(adrift), complex)
        np.add.at(
            leads, model.row_pmu, np.where(known[model.row_bus], from_memory, from_nominal * np.conj(common))
        )
        memory.offset_rad[adrift] = np.angle(leads[adrift])

    def _flags(self, frame: Frame, verdict: Verdict, clock_flags: dict[int, str]) -> dict[int, str]:
        model, flags = self.model, dict(frame.flags)
        rejected = np.flatnonzero(frame.present & ~verdict.used)
        for position, word in [
            *clock_flags.items(),
            *((model.row_pmu[row], f"bad:{model.channels[row].name.replace(' ', '_')}") for row in rejected),
            *((position, "inconsistent") for position in set(model.row_pmu[verdict.unexplained])),
        ]:
            pmu = model.pmu_ids[position]
            flags[pmu] = f"{flags.get(pmu, '')} {word}".lstrip()
        return flags
