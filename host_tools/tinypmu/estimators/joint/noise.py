"""When most rows disagree, nobody is at fault: the site file understates the noise or the tolerances."""

import math

import numpy as np
from scipy.special import chdtri

from tinypmu.estimators.joint.trial import Bench, Trial
from tinypmu.estimators.tolerant.fit import Fit

_LEAST_ROWS = 9
_LEAST_REDUNDANCY = 0.01
_LEAST_EXCESS = 1.5
_CHANCE = 1e-3
_LEARNING_S = 2.0
_FAR_QUIETER = 0.1


def excess(view: Fit) -> float:
    """By what factor the variance of many rows exceeds the expected, or zero if it does not."""
    (evidence, redundancy, _), used = view.row_test, view.problem.used
    checked = evidence[used & (redundancy > _LEAST_REDUNDANCY)]
    if len(checked) < _LEAST_ROWS or _squares(view, view.residual_pu) < chdtri(_freedom(view), _CHANCE):
        return 0.0
    # Rows of one kind, such as the small currents, may be all that show it.
    shares = np.array([0.5, 0.2] if len(checked) > 4 * _LEAST_ROWS else [0.5])
    factor = (np.quantile(checked, 1 - shares) / chdtri(2, shares)).max()
    return float(factor) if _LEAST_EXCESS < factor < np.inf else 0.0


def _squares(view: Fit, residual_pu: np.ndarray) -> float:
    return float(view.problem.used / view.problem.variance @ abs(residual_pu) ** 2)


def _freedom(view: Fit) -> float:
    return max(float(view.row_test.redundancy @ view.problem.used), 0) + 1


class Noise:
    """Keeps the bench's two scales."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._frames = bench, math.inf
        self.settled_s = math.inf
        """Since a scale last leapt."""
        self._residual_pu = np.zeros(bench.network.rows, complex)

    def widen(self, trial: Trial) -> bool:
        """Noise shows in both views, and a tolerance in the level alone."""
        if factor := excess(trial.views[-1]):
            self._bench.noise_scale, self._frames = self._bench.noise_scale * factor, 0
        elif factor := excess(trial.level):
            self._bench.tolerance_scale *= factor
        self.settled_s = 0.0 if factor else self.settled_s
        return factor > 0

    def learn(self, trial: Trial, elapsed_s: float) -> None:
        bench, view = self._bench, trial.views[-1]
        self.settled_s += elapsed_s
        # Steps of the residuals are noise. Their size may be a fault that grows, and must not hide it.
        steps_pu = (
            view.residual_pu if bench.network.is_exact else (view.residual_pu - self._residual_pu) / 2**0.5
        )
        ratio = (_squares(view, steps_pu) + 1) / _freedom(view)
        self._residual_pu = np.where(view.problem.used, view.residual_pu, self._residual_pu)
        # After a leap in the scale, the frames since then count alike.
        self._frames += 1
        slow_rate = min(elapsed_s / _LEARNING_S, 0.1)
        rate = 0.5 if ratio < _FAR_QUIETER else max(slow_rate, 1 / (self._frames + 1))
        bench.noise_scale = max(bench.noise_scale * (1 + rate * (min(ratio, 4) - 1)), 1.0)
        if trial.change and trial.is_calm and (factor := excess(trial.level)):
            bench.tolerance_scale *= factor
        elif bench.tolerance_scale > 1:
            ratio = (_squares(trial.level, trial.level.residual_pu) + 1) / _freedom(trial.level)
            rate = 0.5 if ratio < _FAR_QUIETER else slow_rate
            bench.tolerance_scale = max(bench.tolerance_scale * (1 + rate * (min(1.5 * ratio, 1) - 1)), 1.0)
