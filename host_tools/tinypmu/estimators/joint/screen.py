"""Why a frame disagrees with the joint filter: the grid moved, a channel is bad, or a clock is off."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.algebra.posterior import UNKNOWN_OFFSET_RAD, Posterior
from tinypmu.estimators.joint.clocks import ClockWatch
from tinypmu.estimators.joint.islands import Islands
from tinypmu.estimators.joint.memory import Memory
from tinypmu.estimators.measurements import MeasurementModel

# Chi-square values. Noise alone passes each gate about once in ten million tests.
_ROW_GATE = 32.0
_CLOCK_GATE = 28.0
_JUMP_CHANCE = 1e-6
_EXCESS_CHANCE = 1e-3
_RETURN_GATE = 9.0
_TIE = 4.0
_CLOCK_NONLINEARITY = 0.05  # shares by which the evidence of a large error may be off
_ROW_NONLINEARITY = 1e-4
_MAX_VERDICTS = 8
_NOISE_LEARNING_S = 2.0
_FAR_QUIETER = 0.1


class Trial(NamedTuple):
    """One fit of the frame, and its tests."""

    posterior: Posterior
    row_evidence: np.ndarray
    redundancy: np.ndarray
    clock_score: np.ndarray
    clock_variance: np.ndarray
    clock_evidence: np.ndarray
    bad_row: bool
    bad_clock: bool

    @property
    def used_evidence(self) -> np.ndarray:
        return self.row_evidence * (self.posterior.weights > 0)


@dataclass(slots=True)
class Verdict:
    posterior: Posterior
    used: np.ndarray
    """By row."""
    unexplained: np.ndarray
    """The rows that still disagree."""


class Screen:
    def __init__(
        self, model: MeasurementModel, rows: LeastSquares, memory: Memory, clocks: ClockWatch, active: bool
    ) -> None:
        self._row_pmu, self._rows, self._memory, self._clocks = model.row_pmu, rows, memory, clocks
        self._active, self._pmus = active, len(model.pmu_ids)
        self._touches, self.islands = abs(model.h), Islands(model)
        self._quarantined = np.zeros(len(model.row_pmu), bool)
        self._noise_frames = math.inf
        self._noise_scale = 1.0
        """How much larger than the site file says the variance of the noise has proved."""

    def judge(self, phasors_pu: np.ndarray, present: np.ndarray, elapsed_s: float) -> Verdict:
        self._phasors_pu = phasors_pu
        used, freed = present & ~self._quarantined, np.zeros(self._pmus, bool)
        trial = self._try(used, freed)
        if self._quarantined.any() and (returning := self._returning(trial, used, present)).any():
            self._quarantined &= ~returning
            trial = self._try(used := used | returning, freed)

        trial, used, freed, quarantined = self._explain(trial, used)
        while (excess := self._noise_excess(trial)) and (
            freed.any() or (used != present).any() or trial.bad_row
        ):
            # What is left still disagrees everywhere: the site file understates the noise.
            self._noise_scale, self._noise_frames = self._noise_scale * excess, 0
            self._quarantined[:] = False
            trial, used, freed, quarantined = self._explain(self._try(present, freed & False), present)
        self._quarantined |= quarantined

        if self._active:
            self._clocks.record(trial.clock_score, trial.clock_variance, freed)
            self._learn_noise(trial, used, elapsed_s)
        return Verdict(trial.posterior, used, np.flatnonzero(trial.used_evidence > _ROW_GATE))

    def _returning(self, trial: Trial, used: np.ndarray, present: np.ndarray) -> np.ndarray:
        """The rows kept out that agree with the others again, or that can only be checked once back in."""
        waiting = present & self._quarantined
        unchecked = waiting & self._is_unchecked(used)
        returning = waiting & ~unchecked & (trial.row_evidence < _RETURN_GATE)
        for row in np.flatnonzero(unchecked):
            others = np.arange(len(used)) != row
            # It stays out while the rows that could contradict it are away, unless there are none.
            is_checked = not self._is_unchecked((used | unchecked) & others)[row]
            returning[row] = is_checked or self._is_unchecked(others)[row]
        return returning

    def _is_unchecked(self, used: np.ndarray) -> np.ndarray:
        return self._touches @ self._rows.observability(used).unobservable > 0

    def _explain(self, trial: Trial, used: np.ndarray) -> tuple[Trial, np.ndarray, np.ndarray, np.ndarray]:
        """The fit that stands, the rows that it uses, the clocks freed and the rows to keep out."""
        freed, quarantined = np.zeros(self._pmus, bool), np.zeros_like(used)
        for verdicts_left in range(_MAX_VERDICTS * self._active, -1, -1):
            if not self._is_surprising(trial):
                break
            alone = self._try(used, freed, with_voltages=False) if self._memory.knows_voltages else trial
            if not (verdicts_left and (alone.bad_row or alone.bad_clock)):
                return alone, used, freed, quarantined
            rows, freed = self._blame(trial, alone, used, freed)
            # Rows that cannot be told apart all go, but for this frame only.
            quarantined |= rows & (rows.sum() == 1)
            trial = self._try(used := used & ~rows, freed)
        return trial, used, freed, quarantined

    def _try(self, used: np.ndarray, freed: np.ndarray, with_voltages: bool = True) -> Trial:
        fitter, weights = self._memory.fitter, self._rows.weights / self._noise_scale
        sigma_rad = self._clocks.sigma_rad
        anchors = self.islands.adrift(used, np.where(freed, UNKNOWN_OFFSET_RAD, sigma_rad))[0]
        prior = self._memory.prior(sigma_rad, freed, anchors, with_voltages and self._memory.knows_voltages)
        posterior = fitter.fit(prior, self._phasors_pu, weights * used)
        row_evidence, redundancy = fitter.row_test(posterior, weights)
        score, variance = fitter.clock_test(posterior)
        # Once a clock is freed, the evidence of earlier frames is explained.
        evidence, matters = self._clocks.evidence(score, variance, history=not freed.any())
        evidence[freed] = evidence[anchors] = 0
        bad_row = (row_evidence[used] > _ROW_GATE).any()
        bad_clock = evidence.max() > _CLOCK_GATE and matters[evidence.argmax()]
        return Trial(posterior, row_evidence, redundancy, score, variance, evidence, bad_row, bad_clock)

    def _is_surprising(self, trial: Trial) -> bool:
        freedom = 2 * np.count_nonzero(trial.posterior.weights) + 1
        return trial.bad_row or trial.bad_clock or trial.posterior.cost > chdtri(freedom, _JUMP_CHANCE)

    def _blame(
        self, trial: Trial, alone: Trial, used: np.ndarray, freed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows to drop and the clocks to free. The frame alone decides, and memory breaks ties."""
        with_clock = freed | self._clocks.likeliest(
            _break_ties(alone.clock_evidence, trial.clock_evidence, _CLOCK_NONLINEARITY)
        )
        if not alone.bad_row:
            return used & False, with_clock
        rows = _break_ties(alone.used_evidence, trial.used_evidence, _ROW_NONLINEARITY) & used
        if alone.clock_evidence.max() > 0.3 * alone.used_evidence.max():
            worst = np.arange(len(used)) == alone.used_evidence.argmax()
            clock_cost = self._try(used, with_clock, with_voltages=False).posterior.cost
            if clock_cost < self._try(used & ~worst, freed, with_voltages=False).posterior.cost + 2 * _TIE:
                return used & False, with_clock
        return rows, freed

    def _noise_excess(self, trial: Trial) -> float:
        """By what factor the variance of most rows exceeds the expected, or zero if it does not."""
        used = trial.posterior.weights > 0
        squares = trial.posterior.weights @ abs(trial.posterior.residual_pu) ** 2
        if not (self._active and squares > chdtri(max(trial.redundancy[used].sum(), 0) + 1, _EXCESS_CHANCE)):
            return 0.0
        checked = trial.row_evidence[used & (trial.redundancy > 0.01)]
        excess = np.median(checked) / chdtri(2, 0.5) if len(checked) > _MAX_VERDICTS else 0.0
        return float(excess) if 2 < excess < np.inf else 0.0

    def _learn_noise(self, trial: Trial, used: np.ndarray, elapsed_s: float) -> None:
        squares = trial.posterior.weights @ abs(trial.posterior.residual_pu) ** 2
        ratio = (squares + 1) / (trial.redundancy[used].sum() + 1)
        # After a leap in the scale, the frames since then count alike.
        self._noise_frames += 1
        rate = max(min(elapsed_s / _NOISE_LEARNING_S, 0.1), 1 / (self._noise_frames + 1))
        if ratio < _FAR_QUIETER:
            rate = 0.5
        self._noise_scale = max(self._noise_scale * (1 + rate * (min(ratio, 4) - 1)), 1.0)


def _break_ties(evidence: np.ndarray, second_opinion: np.ndarray, slack: float) -> np.ndarray:
    """Which candidates are about as likely as the likeliest."""
    tied = evidence >= (1 - slack) * evidence.max() - _TIE
    return tied & (second_opinion >= (1 - slack) * second_opinion[tied].max() - _TIE)
