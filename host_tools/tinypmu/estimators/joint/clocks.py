"""What each PMU says of its clock, and how the smoother is to let that clock wander."""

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
        self.stated_rad = self._before_rad = np.full(
            count, max(locked_sigma_us, _FINEST_US) * self.rad_per_us
        )
        """What each offset is said to stay within."""
        self._synchronised = np.ones(count, bool)
        self._met, self._set_anew, self._distrusted = np.zeros((3, count), bool)

    def listen(self, frame: Frame, heard: np.ndarray) -> np.ndarray:
        """Returns, by PMU, whether it has just regained its lock."""
        unstated_us = np.where(frame.synchronised, self._locked_sigma_us, np.inf)
        stated_us = np.where(frame.time_sigma_us >= 0, frame.time_sigma_us, unstated_us)
        stated_rad = np.minimum(np.maximum(stated_us, _FINEST_US) * self.rad_per_us, UNKNOWN_OFFSET_RAD)
        self._before_rad, self.stated_rad = self.stated_rad, np.where(heard, stated_rad, self.stated_rad)
        relocked = heard & frame.synchronised & ~self._synchronised
        self._synchronised = np.where(heard, frame.synchronised, self._synchronised)
        self._set_anew, self._met = relocked | heard & ~self._met, self._met | heard
        return relocked

    def step(self, sigma_rad: np.ndarray, elapsed_s: float) -> ClockStep:
        """`sigma_rad` is `stated_rad`, but for the clocks that the screen has set free."""
        now_rad, before_rad, was_distrusted = self.stated_rad, self._before_rad, self._distrusted
        self._distrusted = distrusted = sigma_rad > now_rad
        restarted = self._set_anew | ~distrusted & (was_distrusted | (now_rad < 0.99 * before_rad))
        free = sigma_rad >= UNKNOWN_OFFSET_RAD
        wander = now_rad**2 * elapsed_s / np.where(self._synchronised, _LOCKED_WANDER_S, _HOLDOVER_WANDER_S)
        wander = np.where(free, (_FREE_WALK_US * self.rad_per_us) ** 2 * elapsed_s, wander)
        skew_walk_ppm = np.where(free, _FREE_SKEW_WALK_PPM, _HOLDOVER_SKEW_WALK_PPM)
        skew_prior = (np.where(free, _FREE_SKEW_PPM, _HOLDOVER_SKEW_PPM) * self.rad_per_us) ** 2
        skew_noise = (skew_walk_ppm * self.rad_per_us) ** 2 * elapsed_s + skew_prior * (
            distrusted & ~was_distrusted
        )
        growth = np.where(distrusted, 0, now_rad**2 - before_rad**2)
        return ClockStep(
            free | ~self._synchronised, restarted, np.maximum(wander, growth), skew_noise, skew_prior
        )
