"""How far the joint filter trusts each PMU's clock: as far as the PMU says, until the grid disagrees."""

import math
from dataclasses import dataclass

import numpy as np

from tinypmu.estimators.algebra.posterior import UNKNOWN_OFFSET_RAD
from tinypmu.estimators.measurements import Frame, MeasurementModel

_FINEST_US = 0.01
_LOCKED_WANDER_S = 2.0  # the time in which an offset may wander by its stated deviation
_HOLDOVER_WANDER_S = 30.0
_FREE_WALK_US = 1.0  # in one second
_HOLDOVER_SKEW_PPM = 2.0
_FREE_SKEW_PPM = 100.0
_HOLDOVER_SKEW_WALK_PPM = 0.1  # in one second
_FREE_SKEW_WALK_PPM = 1.0
_EVIDENCE_S = 0.5
_PROBATION_S = 2.0
_TOLERANCE_SIGMAS = 2.0


@dataclass(slots=True)
class ClockStep:
    """What happened to each PMU's clock since the last frame. Variances are of radians and seconds."""

    loose: np.ndarray
    """It has a skew. A locked clock has none."""
    restarted: np.ndarray
    """It was set anew, or is to be taken so."""
    offset_noise: np.ndarray
    skew_noise: np.ndarray
    skew_prior: np.ndarray


class ClockWatch:
    def __init__(self, model: MeasurementModel, locked_sigma_us: float) -> None:
        count = len(model.pmu_ids)
        self.rad_per_us = 2e-6 * math.pi * model.site.nominal_hz
        self._locked_sigma_us = locked_sigma_us
        # An angle within the PMU's own accuracy may be its transformers' error, and blames no clock.
        self._tolerance_rad = _TOLERANCE_SIGMAS * np.array([pmu.sigma_pu for pmu in model.site.pmus])
        self._stated_rad = np.full(count, max(locked_sigma_us, _FINEST_US) * self.rad_per_us)
        self._synchronised, self._met = np.ones(count, bool), np.zeros(count, bool)
        self._distrusted, self._named, self._just_freed, self._pardoned = np.zeros((4, count), bool)
        self._score, self._information, self._score_variance, self._good_s = np.zeros((4, count))
        self._fading = 0.0

    @property
    def sigma_rad(self) -> np.ndarray:
        """What each offset is believed to stay within, before any measurement."""
        return np.where(self._distrusted, UNKNOWN_OFFSET_RAD, self._stated_rad)

    def listen(self, frame: Frame, heard: np.ndarray, elapsed_s: float) -> ClockStep:
        unstated_us = np.where(frame.synchronised, self._locked_sigma_us, np.inf)
        stated_us = np.where(frame.time_sigma_us >= 0, frame.time_sigma_us, unstated_us)
        stated_rad = np.minimum(np.maximum(stated_us, _FINEST_US) * self.rad_per_us, UNKNOWN_OFFSET_RAD)
        before_rad, was_synchronised = self._stated_rad, self._synchronised
        self._stated_rad = now_rad = np.where(heard, stated_rad, before_rad)
        self._synchronised = np.where(heard, frame.synchronised, was_synchronised)

        relocked = self._synchronised & ~was_synchronised
        self._distrusted &= ~relocked
        self._named &= self._distrusted
        restarted = (now_rad < 0.99 * before_rad) & ~self._distrusted | relocked | heard & ~self._met
        restarted, self._pardoned = restarted | self._pardoned, np.zeros_like(heard)
        self._met |= heard
        self._fading = math.exp(-elapsed_s / _EVIDENCE_S)

        free = self.sigma_rad >= UNKNOWN_OFFSET_RAD
        wander = now_rad**2 * elapsed_s / np.where(self._synchronised, _LOCKED_WANDER_S, _HOLDOVER_WANDER_S)
        wander = np.where(free, (_FREE_WALK_US * self.rad_per_us) ** 2 * elapsed_s, wander)
        skew_walk_ppm = np.where(free, _FREE_SKEW_WALK_PPM, _HOLDOVER_SKEW_WALK_PPM)
        skew_prior = (np.where(free, _FREE_SKEW_PPM, _HOLDOVER_SKEW_PPM) * self.rad_per_us) ** 2
        skew_noise = (skew_walk_ppm * self.rad_per_us) ** 2 * elapsed_s + skew_prior * self._just_freed
        self._just_freed = np.zeros_like(heard)
        growth = np.where(self._distrusted, 0, now_rad**2 - before_rad**2)
        return ClockStep(
            free | ~self._synchronised, restarted, np.maximum(wander, growth), skew_noise, skew_prior
        )

    def evidence(
        self, score: np.ndarray, variance: np.ndarray, history: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """By PMU: chi-square for a step or a slow drift, and whether that error is large enough to matter."""
        total, information, total_variance = (
            self._summed(score, variance) if history else (score, variance, variance)
        )
        # The ones are a prior of a radian, so that a clock which nothing checks gives no evidence.
        step, drift = score**2 / (variance + 1), total**2 / (total_variance + 1)
        offset_rad = np.where(step > drift, score / (variance + 1), total / (information + 1))
        return np.maximum(step, drift), abs(offset_rad) > self._tolerance_rad

    def _summed(self, score: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (
            self._fading * self._score + score,
            self._fading * self._information + variance,
            self._fading**2 * self._score_variance + variance,
        )

    def likeliest(self, tied: np.ndarray) -> np.ndarray:
        """Of clocks that the evidence cannot tell apart, those already known to be adrift, or else all."""
        admitted = tied & (self._distrusted | ~self._synchronised)
        return admitted if admitted.any() else tied

    def record(self, score: np.ndarray, variance: np.ndarray, freed: np.ndarray) -> None:
        self._score, self._information, self._score_variance = self._summed(score, variance)
        if freed.any():
            # What pointed at their neighbours was theirs.
            self._score, self._information, self._score_variance = np.zeros((3, len(freed)))
            self._distrusted |= freed
            self._just_freed, self._good_s[freed] = freed, 0

    def review(
        self, offset_rad: np.ndarray, sigma_rad: np.ndarray, heard: np.ndarray, elapsed_s: float
    ) -> dict[int, str]:
        """Trust again the clocks that have kept time for a while. Returns flags by position."""
        if not self._distrusted.any():
            return {}
        allowed_rad = np.maximum(self._tolerance_rad, 3 * self._stated_rad)
        self._named |= self._distrusted & (abs(offset_rad) > np.maximum(allowed_rad, 4 * sigma_rad))
        keeps_time = abs(offset_rad) < allowed_rad + 2 * sigma_rad
        self._good_s = np.where(keeps_time, self._good_s + elapsed_s * heard, 0)
        flagged = heard & (self._named | self._distrusted & (sigma_rad > allowed_rad))
        self._pardoned = self._distrusted & (self._good_s > _PROBATION_S)
        self._distrusted &= ~self._pardoned
        return {
            pmu: "drifting" if self._named[pmu] else "suspect" for pmu in np.flatnonzero(flagged).tolist()
        }
