"""The clock model of Yang et al. (2013): set at each synchronisation, and a random walk in between."""

import math

import numpy as np

from tinypmu.errors import UserError
from tinypmu.estimators.algebra.posterior import UNKNOWN_OFFSET_RAD
from tinypmu.estimators.measurements import Frame, MeasurementModel

SYNC_SIGMA_US = 5.0
WALK_US = 5.0 * math.sqrt(30)  # in one second: the paper's 5 µs in each of 30 frames
_FINEST_US = 0.01


class WalkingClocks:
    """A PMU's own statement of its uncertainty replaces the model."""

    def __init__(
        self, model: MeasurementModel, sync_sigma_us: float, walk_us: float, sync_period_s: float
    ) -> None:
        if not sync_period_s > 0:
            raise UserError(
                f"{model.site.path}: sync_period_s is zero; give the time between synchronisations"
            )
        self.rad_per_us = 2e-6 * math.pi * model.site.nominal_hz
        self._row_pmu, self._period_s = model.row_pmu, sync_period_s
        self._sync_us2, self._walk_us2 = sync_sigma_us**2, walk_us**2
        self._period = math.nan
        self.variance_rad2 = np.full(len(model.pmu_ids), (_FINEST_US * self.rad_per_us) ** 2)
        self.heard, self._locked = np.zeros((2, len(model.pmu_ids)), bool)

    def listen(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """By PMU: whether its clock was set since the last frame, and else the variance that it gained."""
        period = math.floor((frame.time_s + 1e-4) / self._period_s)
        is_new_period, self._period = period != self._period, period
        modelled_us2 = self._sync_us2 + self._walk_us2 * max(frame.time_s - period * self._period_s, 0)
        unstated_us2 = np.where(frame.synchronised, modelled_us2, np.inf)
        stated_us2 = np.where(frame.time_sigma_us >= 0, frame.time_sigma_us**2, unstated_us2)
        variance = np.minimum(
            np.maximum(stated_us2, _FINEST_US**2) * self.rad_per_us**2, UNKNOWN_OFFSET_RAD**2
        )

        self.heard = np.bincount(self._row_pmu, frame.present) > 0
        before, was_locked = self.variance_rad2, self._locked
        self.variance_rad2 = np.where(self.heard, variance, before)
        self._locked = np.where(self.heard, frame.synchronised, was_locked)
        was_set = self._locked & (is_new_period | ~was_locked) | (self.variance_rad2 < 0.98 * before)
        return was_set, np.maximum(self.variance_rad2 - before, 0)
