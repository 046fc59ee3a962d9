"""A linear Kalman filter that screens each frame for bad data before it uses it (Pignati et al., 2014)."""

import cmath
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from tinypmu.errors import UserError, print_note
from tinypmu.estimators.algebra.dense import check_size
from tinypmu.estimators.algebra.phasor_filter import (
    UNOBSERVABLE_PU,
    PhasorFilter,
    observed_buses,
    usable_rows,
)
from tinypmu.estimators.allowance import Allowance
from tinypmu.estimators.dkf.published import PublishedFilter
from tinypmu.estimators.dkf.screen import RAISED_FRAMES, Neighbours, Quarantine
from tinypmu.estimators.dkf.standing import StandingMisfit
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.measurements import Frame, MeasurementModel

_RAISED_MARGIN = 3  # the raised process noise, over the largest jump of a voltage
_LATCH_FRAMES = 3
_COMMON_SIGMA = 0.01  # of the factor common to all voltages: so large that each frame sets it anew
_COASTING_ERROR_RAD_S = 2 * math.pi * 0.02  # of the last known frequency, while no PMU reports
_LIVE_PU = 0.05
_SLOW_WEIGHT = 0.05
_SLOW_GATE = 1.3  # stricter than the gate, since one alarm is enough for quarantine
_FALSE_ALARM = 1e-9


class Dkf(Estimator):
    """With `rules` "published" and `gate_sigmas` 3, this is the paper's filter, which has no quarantine."""

    def __init__(
        self,
        model: MeasurementModel,
        wander_pu: float = math.sqrt(1e-9 * 50),
        gate_sigmas: float = 5.0,
        quarantine_s: float = math.inf,
        rules: str = "robust",
    ) -> None:
        super().__init__(model)
        check_size(self.grid, "dkf")
        if not (wander_pu > 0 and gate_sigmas > 0):
            raise UserError(f"{self.site.path}: [dkf]: wander_pu or gate_sigmas is zero; give more than that")
        if rules not in ("robust", "published"):
            raise UserError(f'{self.site.path}: [dkf]: rules is {rules!r}; give "robust" or "published"')
        self._wander_pu, self._gate_sigmas, self._quarantine_s = wander_pu, gate_sigmas, quarantine_s
        self._h = model.h.toarray()
        self._filter = PhasorFilter(self.grid.start_pu)
        self._neighbours = Neighbours(model, gate_sigmas)
        self._published = (
            PublishedFilter(model, self._neighbours, gate_sigmas) if rules == "published" else None
        )
        self._allowance = Allowance(model)
        self._standing = StandingMisfit(model, self._allowance) if self._allowance.is_needed else None
        if self._published and self._standing:
            print_note(
                f"{self.site.path}: [dkf]: the published rules assume exact sensors and impedances, "
                "and blame healthy PMUs where those are not"
            )
        self._observed = lru_cache(maxsize=256)(self._find_observed)
        self._quarantines: dict[int, Quarantine] = {}
        self._time_s = math.nan
        self._drift_rad_s = self._blind_s = self._raised_pu = 0.0
        self._raised_frames = 0
        self._strikes = np.zeros(len(self._h), int)
        self._slow = np.zeros((2, len(self._h)), complex)
        self.predicted_pu = np.zeros(len(self._h), complex)
        """By row of the model: what the last frame should have held, and what replaced its bad data."""
        self.gate_pu = np.zeros(len(self._h))
        """By row: how far from that a good phasor may be."""

    def step(self, frame: Frame) -> Estimate:
        present, flags = usable_rows(self.model, frame)
        if self._published:
            estimate, used = self._step_as_published(self._published, frame, present, flags)
        else:
            estimate, used = self._step(frame, present, flags)
        return self._allowance.widen(estimate, frame.phasors_pu, used)

    def _step(self, frame: Frame, present: np.ndarray, flags: dict[int, str]) -> tuple[Estimate, np.ndarray]:
        """Also gives the rows that were used."""
        model = self.model
        trusted = present & ~np.isin(model.row_pmu, list(self._quarantines))
        self._predict(frame, trusted.any())
        prediction_sigma_pu = np.linalg.norm(self._h @ self._filter.root, axis=1)
        sigma_pu = np.hypot(prediction_sigma_pu, model.sigma_pu)
        measured_pu = frame.phasors_pu
        if self._standing:
            sigma_pu = np.hypot(sigma_pu, self._standing.doubt_pu(frame.time_s, measured_pu, present))
            frame = replace(frame, phasors_pu=measured_pu - self._standing.misfit_pu)
        factor, factor_sigma = self._common_factor(frame, trusted, sigma_pu)
        sigma_pu = np.hypot(sigma_pu, factor_sigma * abs(self._h @ self._filter.voltage_pu))
        # Leaving a phasor out widens its gate at once, which must not be what lets it back in.
        self.gate_pu = np.where(self._strikes > 0, self.gate_pu, self._gate_sigmas * sigma_pu)
        sigma_pu = self.gate_pu / self._gate_sigmas
        self._turn(factor)
        self.predicted_pu = self._h @ self._filter.voltage_pu
        innovation_pu = frame.phasors_pu - self.predicted_pu
        # The turn that all share is only the frequency, but a shared change of magnitude is an event.
        movement_pu = frame.phasors_pu - self.predicted_pu / abs(factor)

        bad = self._screen(innovation_pu, movement_pu, sigma_pu, trusted)
        self._review_quarantines(innovation_pu, prediction_sigma_pu, present)
        used = trusted & ~bad & ~np.isin(model.row_pmu, list(self._quarantines))
        is_raised = self._raised_frames > 0
        self._raised_frames -= is_raised
        misfit = 0.0
        # Replacing a phasor by its prediction adds no information, which is the same as leaving it out.
        if used.any():
            widening_pu = self._raised_pu * is_raised
            if self._standing:
                anew = is_raised or (abs(innovation_pu) > self.gate_pu)[used].any()
                widening_pu += self._standing.learn(frame.time_s, measured_pu, used, anew)
                measured_pu = measured_pu - self._standing.misfit_pu
            self._filter.widen(widening_pu, _COMMON_SIGMA)
            misfit = self._filter.update(self._h[used], measured_pu[used], model.sigma_pu[used])

        estimate = self._estimate(self._filter, flags, used, bad)
        if used.any() and misfit > chdtri(2 * used.sum(), _FALSE_ALARM):
            estimate.bus_flags |= dict.fromkeys(model.row_bus[used].tolist(), "inconsistent")
        elif is_raised:
            estimate.bus_flags = dict.fromkeys(model.row_bus[used].tolist(), "event") | estimate.bus_flags
        return estimate, used

    def _step_as_published(
        self, published: PublishedFilter, frame: Frame, present: np.ndarray, flags: dict[int, str]
    ) -> tuple[Estimate, np.ndarray]:
        elapsed_s, self._time_s = np.nan_to_num(abs(frame.time_s - self._time_s)), frame.time_s
        bad = published.step(frame.phasors_pu, present, self._wander_pu * math.sqrt(elapsed_s))
        self.predicted_pu, self.gate_pu = published.predicted_pu, published.gate_pu
        estimate = self._estimate(published, flags, present & ~bad, bad)
        if published.is_event:
            estimate.bus_flags = (
                dict.fromkeys(self.model.row_bus[present].tolist(), "event") | estimate.bus_flags
            )
        return estimate, present & ~bad

    def _turn(self, factor: complex) -> None:
        self._filter.voltage_pu *= factor
        if self._standing:
            self._standing.misfit_pu *= factor / abs(factor)

    def _predict(self, frame: Frame, hears_any: bool) -> None:
        elapsed_s = 0.0 if math.isnan(self._time_s) else frame.time_s - self._time_s
        self._time_s = frame.time_s
        self._turn(cmath.exp(1j * self._drift_rad_s * elapsed_s))
        if math.isfinite(frame.freq_hz):
            self._drift_rad_s = 2 * math.pi * (frame.freq_hz - self.site.nominal_hz)
        before_s, self._blind_s = self._blind_s, 0.0 if hears_any else self._blind_s + abs(elapsed_s)
        coasted_rad = _COASTING_ERROR_RAD_S * math.sqrt(max(self._blind_s**2 - before_s**2, 0))
        self._filter.widen(self._wander_pu * math.sqrt(abs(elapsed_s)), min(coasted_rad, 1))

    def _common_factor(
        self, frame: Frame, trusted: np.ndarray, sigma_pu: np.ndarray
    ) -> tuple[complex, float]:
        """By how much most voltages have turned and grown since they were predicted; and its deviation."""
        predicted_pu, measured_pu = self._h @ self._filter.voltage_pu, frame.phasors_pu
        voters = (
            trusted & self.model.is_voltage & (np.minimum(abs(predicted_pu), abs(measured_pu)) > _LIVE_PU)
        )
        if not voters.any():
            return 1, 0
        if (sharp := voters & (sigma_pu < UNOBSERVABLE_PU)).any():
            voters = sharp
        votes, sigma = (
            measured_pu[voters] / predicted_pu[voters],
            sigma_pu[voters] / abs(predicted_pu[voters]),
        )
        # Between two PMUs that disagree, the one nearer to the prediction wins.
        middle = votes[(abs(votes[:, None] - votes).sum(axis=1) + abs(votes - 1) / 2).argmin()]
        weights = (abs(votes - middle) <= self._gate_sigmas * sigma) / sigma**2
        if not sharp.any():
            return middle / abs(middle), 0
        return weights @ votes / weights.sum(), weights.sum() ** -0.5

    def _screen(
        self, innovation_pu: np.ndarray, movement_pu: np.ndarray, sigma_pu: np.ndarray, trusted: np.ndarray
    ) -> np.ndarray:
        """The rows that hold bad data. An event raises the process noise instead."""
        sigmas = np.where(trusted, [innovation_pu / sigma_pu, movement_pu / sigma_pu], 0)
        bad = abs(sigmas[0]) > self._gate_sigmas
        is_voltage, row_pmu = self.model.is_voltage, self.model.row_pmu
        # The filter follows a slow drift so closely that only the innovations' running mean shows it.
        self._slow += _SLOW_WEIGHT * (trusted & ~bad & is_voltage) * (sigmas - self._slow)
        slow = self._slow * trusted / math.sqrt(_SLOW_WEIGHT / (2 - _SLOW_WEIGHT))
        worst = int(abs(slow[0]).argmax())
        drifts = abs(slow[0, worst]) > _SLOW_GATE * self._gate_sigmas

        suspects = [(row, sigmas) for row in np.flatnonzero(bad).tolist()] + [(worst, slow)] * int(drifts)
        is_event = any(self._neighbours.confirm(row, abs(by[0, row]), by[1], trusted) for row, by in suspects)
        for pmu in set(row_pmu[bad].tolist()) - set(row_pmu[bad & is_voltage].tolist()):
            if not is_event and self._neighbours.confirm_currents(pmu, innovation_pu, trusted):
                bad &= row_pmu != pmu
                is_event = not (bad.any() or drifts)
        self._strikes = np.where(trusted, (self._strikes + 1) * bad, self._strikes) * bool(self._quarantine_s)
        if is_event:
            jump_pu = np.maximum(abs(innovation_pu), self.model.sigma_pu)[trusted & is_voltage]
            self._raised_pu, self._raised_frames = _RAISED_MARGIN * jump_pu.max(initial=0), RAISED_FRAMES
        if self._raised_frames:
            self._strikes[:], self._slow[:] = 0, 0
            return np.zeros_like(bad)
        if self._quarantine_s:
            for row in sorted(
                np.flatnonzero(self._strikes >= _LATCH_FRAMES), key=lambda r: -abs(sigmas[0, r])
            ):
                self._latch(int(row), innovation_pu[row])
            if drifts and not bad.any():
                self._latch(worst, self._slow[0, worst] * sigma_pu[worst])
                # Some of the drift is in the state by now, and the other PMUs must be free to undo it.
                self._filter.widen(self.model.sigma_pu[worst])
        return bad

    def _latch(self, row: int, error_pu: complex) -> None:
        quarantine = Quarantine(self._time_s, row, error_pu, self.gate_pu[row], level_pu=error_pu)
        self._quarantines.setdefault(int(self.model.row_pmu[row]), quarantine)
        self._strikes[self.model.row_pmu == self.model.row_pmu[row]], self._slow[:] = 0, 0

    def _review_quarantines(
        self, innovation_pu: np.ndarray, prediction_sigma_pu: np.ndarray, present: np.ndarray
    ) -> None:
        for pmu, quarantine in list(self._quarantines.items()):
            row, own = quarantine.row, present & (self.model.row_pmu == pmu)
            is_over = abs(self._time_s - quarantine.since_s) > self._quarantine_s
            if present[row] and self._raised_frames:
                quarantine.level_pu = innovation_pu[row]  # this step is the grid's, not the PMU's
            elif present[row]:
                fits = bool((abs(innovation_pu) <= self.gate_pu)[own].all())
                is_over |= quarantine.is_over(
                    self._time_s, innovation_pu[row], prediction_sigma_pu[row], fits
                )
            if is_over:
                del self._quarantines[pmu]

    def _find_observed(self, used: bytes) -> np.ndarray:
        rows = np.frombuffer(used, bool)
        return observed_buses(self._h[rows], self.model.sigma_pu[rows])

    def _estimate(
        self,
        source: PhasorFilter | PublishedFilter,
        pmu_flags: dict[int, str],
        used: np.ndarray,
        bad: np.ndarray,
    ) -> Estimate:
        sigma_pu = source.sigma_pu
        known = sigma_pu < UNOBSERVABLE_PU
        voltage_pu, sigma_pu = (
            np.where(known, source.voltage_pu, np.nan),
            np.where(known, sigma_pu, np.nan),
        )
        verdicts = dict.fromkeys(self.model.row_pmu[bad].tolist(), "bad-data")
        verdicts |= dict.fromkeys(self._quarantines, "quarantined")
        for position, verdict in verdicts.items():
            pmu = self.model.pmu_ids[position]
            pmu_flags[pmu] = f"{pmu_flags.get(pmu, '')} {verdict}".strip()
        unverified = np.flatnonzero(known & ~self._observed(used.tobytes()))
        return Estimate(
            self._time_s,
            voltage_pu,
            vm_sigma_pu=sigma_pu,
            va_sigma_rad=sigma_pu / np.maximum(abs(voltage_pu), sigma_pu),
            pmu_flags=pmu_flags,
            bus_flags=dict.fromkeys(unverified.tolist(), "unverified"),
        )
