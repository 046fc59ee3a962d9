"""One wrong impedance can hide within the tolerances, yet stand out because nothing else is wrong at all."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from tinypmu.estimators.joint.causes import FREE, Cause
from tinypmu.estimators.joint.search import TIE
from tinypmu.estimators.joint.trial import Trial
from tinypmu.estimators.tolerant.fit import fit
from tinypmu.estimators.tolerant.kernels import SIZE
from tinypmu.estimators.tolerant.layout import HELD

_INTERVAL_S = 1.0
_LEAST_TOLERANCES = 1.5
_LEAST_FREEDOM = 20
_CHANCE = 1e-4


class Outlier:
    """It changes no value, since the tolerances already cover it."""

    def __init__(self) -> None:
        self._age_s = 0.0
        self.found: dict[Cause, float] = {}
        """With the share by which the grid file's impedance is too high."""

    def follow(self, trial: Trial, elapsed_s: float) -> None:
        self._age_s += elapsed_s
        if self._age_s >= _INTERVAL_S and trial.is_calm and trial.baseline:
            self._age_s = 0.0
            self.found = {cause: self.found.get(cause, value) for cause, value in _sole_error(trial).items()}


def _sole_error(trial: Trial) -> dict[Cause, float]:
    bench, level, layout = trial.bench, trial.level, trial.bench.layout
    assert trial.baseline
    phasors_pu, columns_pu, frames = trial.baseline.average()
    used, sigma = trial.used & (frames > 0), level.problem.sigma.copy()
    sigma[layout.elements] = np.where(trial.is_free[layout.elements], FREE, HELD)
    variance = bench.noise_scale * bench.network.noise_pu**2 / np.clip(frames, 1, 10)
    problem = replace(level.problem, phasors_pu=phasors_pu, used=used, variance=variance, sigma=sigma)
    strict = fit(layout, problem, level.problem.centre * np.isfinite(sigma), columns_pu)
    freedom = strict.row_test.redundancy @ used
    if freedom < _LEAST_FREEDOM or not bench.network.elements:
        return {}
    evidence = np.where(trial.is_free, 0, strict.state_test[0])
    element = int(layout.by_element(evidence)[:, SIZE].argmax())
    state = layout.state_of(element, SIZE)
    best, evidence[state] = evidence[state], 0
    if best < max(evidence.max(), (strict.row_test.evidence * used).max(), bench.state_gate) + TIE:
        return {}
    sigma[state] = FREE
    freed = fit(layout, problem, strict.state, strict.columns_pu)
    is_large = abs(freed.state[state]) > _LEAST_TOLERANCES * layout.sigma[state]
    is_all = freed.cost < chdtri(freedom, _CHANCE)
    return {Cause("impedance", element): float(freed.state[state])} if is_large and is_all else {}
