"""Timestamps that are whole seconds off look like a clock error of just what the grid turns in that time."""

import cmath
import math
from collections import deque

import numpy as np

from tinypmu.estimators.joint.causes import Cause
from tinypmu.estimators.joint.trial import Trial

_LATE_S = np.array([1, -1, 2, -2, 3, -3, 4, -4, 5, -5])  # the aligner sets aside what is further off
_TURN_SIGMA_RAD = 1.5e-3
_FIT_SIGMAS = 3.5
_DISTINCT_SIGMAS = 14
_SMOOTHING = 0.3


class WholeSeconds:
    def __init__(self) -> None:
        self._times_s: deque[float] = deque()
        self._angles_rad: deque[float] = deque()
        self._misfits: dict[int, np.ndarray] = {}
        self.late_s: dict[int, int] = {}
        """By position of the PMU: by how much its timestamps are late."""

    def follow(self, trial: Trial, time_s: float, reported_rad_s: float) -> None:
        times_s, angles_rad = self._times_s, self._angles_rad
        if times_s and not 0 < time_s - times_s[-1] <= 1:
            times_s.clear()
            angles_rad.clear()
        angles_rad.append(angles_rad[-1] + cmath.phase(trial.bench.motion.turn) if times_s else 0.0)
        times_s.append(time_s)
        while time_s - times_s[0] > _LATE_S.max() + 1:
            times_s.popleft()
            angles_rad.popleft()
        pmus = [cause.place for cause in trial.causes if cause.kind == "drifting"]
        self._misfits = {pmu: self._misfits.get(pmu, np.zeros(len(_LATE_S))) for pmu in pmus}
        self.late_s = {pmu: late_s for pmu, late_s in self.late_s.items() if pmu in pmus}
        for pmu, misfits in self._misfits.items():
            if np.isfinite(misfits).any():
                self._test(trial, pmu, misfits, reported_rad_s)

    def _test(self, trial: Trial, pmu: int, misfits: np.ndarray, reported_rad_s: float) -> None:
        spans_s = np.minimum(abs(_LATE_S), self._times_s[-1] - self._times_s[0])
        if spans_s[0] > 0.5:
            earlier_rad = np.interp(self._times_s[-1] - spans_s, self._times_s, self._angles_rad)
            rates_rad_s = (self._angles_rad[-1] - earlier_rad) / spans_s
        elif math.isfinite(reported_rad_s):
            rates_rad_s = np.full(len(_LATE_S), reported_rad_s)
        else:
            return
        offset_rad, sigma_rad = (each[trial.bench.layout.offsets][pmu] for each in trial.found)
        sigma_rad = math.hypot(sigma_rad, _TURN_SIGMA_RAD)
        misses_rad = np.angle(np.exp(1j * (offset_rad + _LATE_S * rates_rad_s)))
        # A stamp that is early belongs to a time of which the grid has yet to tell.
        misses = misses_rad / sigma_rad / np.where(_LATE_S < 0, 1.5, 1)
        if spans_s[0] > 0.5:
            misfits += _SMOOTHING * (misses - np.where(np.isfinite(misfits), misfits, 0))
            misfits[abs(misfits) > _FIT_SIGMAS] = np.inf
        fits = np.isfinite(misfits) & (abs(misses) < _FIT_SIGMAS)
        if pmu in self.late_s:
            if not np.isfinite(misfits[self.late_s[pmu] == _LATE_S]).all():
                del self.late_s[pmu]
        elif fits.any() and abs(rates_rad_s[fits.argmax()]) > _DISTINCT_SIGMAS * sigma_rad:
            self.late_s[pmu] = int(_LATE_S[fits.argmax()])

    @property
    def causes(self) -> set[Cause]:
        return {Cause("drifting", pmu) for pmu in self.late_s}
