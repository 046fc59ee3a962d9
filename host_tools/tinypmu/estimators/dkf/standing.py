"""The disagreement between channels that the site's tolerances explain, which is nobody's fault."""

import math

import numpy as np

from tinypmu.estimators.allowance import Allowance
from tinypmu.estimators.measurements import MeasurementModel

_LIMIT_SIGMAS = 5
_MEMORY_S = 1.0  # short enough to follow the load, and long enough for a drifting clock to show
_FORGOTTEN_S = 30.0
_AWAY_S = 0.3


class StandingMisfit:
    """Learns it, so that the filter can keep a tight gate on what changes. It moves no voltage."""

    def __init__(self, model: MeasurementModel, allowance: Allowance) -> None:
        self._noise_pu, self._allowance = model.sigma_pu, allowance
        self.misfit_pu = np.zeros(len(model.channels), complex)
        self._limit_pu = np.zeros(len(model.channels))
        self._learnt_s = np.full(len(model.channels), -math.inf)
        self._frames = self._most_rows = 0

    def doubt_pu(self, time_s: float, phasors_pu: np.ndarray, present: np.ndarray) -> np.ndarray:
        """By row: the deviation of what has been learnt. It grows while the row is not used."""
        spread = self._allowance.spread(phasors_pu, present)
        is_fullest, self._most_rows = present.sum() >= self._most_rows, max(present.sum(), self._most_rows)
        self._limit_pu = np.maximum(_LIMIT_SIGMAS * spread.misfit_pu, self._limit_pu * (not is_fullest))
        away_s = abs(time_s - self._learnt_s) - _AWAY_S
        forgotten_pu = spread.unforeseen_pu * np.clip(away_s / _FORGOTTEN_S, 0, 1)
        noise_pu = np.minimum(self._noise_pu, spread.misfit_pu) / math.sqrt(max(self._frames, 1))
        return np.hypot(forgotten_pu, noise_pu)

    def learn(self, time_s: float, phasors_pu: np.ndarray, used: np.ndarray, anew: bool) -> float:
        """`anew` after a jump of the flows. Return how far the voltages may move as rows come back."""
        spread, away_s = self._allowance.spread(phasors_pu, used), abs(time_s - self._learnt_s)[used]
        change_pu = spread.misfit_of(phasors_pu - self.misfit_pu)
        if (abs(self.misfit_pu + change_pu) > self._limit_pu + _LIMIT_SIGMAS * self._noise_pu)[used].any():
            return 0.0  # beyond the tolerances, so it is left for the screen to find
        returning = (
            np.clip((away_s.max() - away_s.min() - _AWAY_S) / _FORGOTTEN_S, 0, 1) if self._frames else 0
        )
        self._frames = 1 if anew or returning else self._frames + 1
        weight = min(max(1 / self._frames, away_s.min() / _MEMORY_S), 1)
        self.misfit_pu += weight * change_pu
        self._learnt_s[used] = time_s
        return float(returning * np.hypot(spread.along_pu, spread.across_pu).max())
