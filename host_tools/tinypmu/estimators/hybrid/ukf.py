"""The hybrid's first stage: an unscented Kalman filter on the buses that the PMUs alone observe."""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from tinypmu.estimators.algebra.phasor_filter import PhasorFilter, correct, observed_buses, square_root
from tinypmu.estimators.allowance import Allowance
from tinypmu.estimators.measurements import Frame, MeasurementModel

FALSE_ALARM = 1e-9
_SPREAD = math.sqrt(3)
_HOLT_LEVEL, _HOLT_TREND = 0.8, 0.5
_BRIDGED_FRAMES = 10  # Holt's prediction multiplies a deviation by 1.2 a frame, so it cannot coast long
_COMMON_SIGMA_RAD = 0.01  # so large that each frame sets the common angle anew
_LIVE_PU = 0.05


class Tracked(NamedTuple):
    buses: np.ndarray
    voltage_pu: np.ndarray
    root: np.ndarray
    """Of the covariance of the real parts, followed by the imaginary parts."""
    coasting: np.ndarray
    """The buses among them that this frame did not observe."""
    is_consistent: bool = True


class Tracker:
    """The state is (magnitudes, angles), in a frame that turns with the grid."""

    def __init__(
        self,
        model: MeasurementModel,
        step_sigma_pu: float,
        magnitude_sigma: np.ndarray,
        angle_sigma_rad: float,
    ) -> None:
        """`magnitude_sigma` is by row, as a share of the reading."""
        self._model, self._h = model, model.h.toarray()
        self._step_sigma_pu, self._allowance = step_sigma_pu, Allowance(model, is_weighted=True)
        self._magnitude_sigma, self._angle_sigma_rad = magnitude_sigma, angle_sigma_rad
        self._observed = lru_cache(maxsize=256)(self._find_observed)
        self._buses = self._unseen_frames = np.array([], int)
        self._time_s = self._turn_rad = self._drift_rad_s = 0.0

    def step(self, frame: Frame, usable: np.ndarray) -> Tracked:
        self._turn_rad += self._drift_rad_s * (frame.time_s - self._time_s)
        self._time_s = frame.time_s
        if math.isfinite(frame.freq_hz):
            self._drift_rad_s = 2 * math.pi * (frame.freq_hz - self._model.site.nominal_hz)
        observed, rows = self._observed(usable.tobytes())
        phasors_pu = frame.phasors_pu[rows]
        shares = [self._magnitude_sigma[rows], np.full(len(rows), self._angle_sigma_rad)]
        sigma_pu = np.hypot(self._model.sigma_pu[rows], abs(phasors_pu) * np.array(shares))
        if not (self._allowance.is_needed and len(rows)):
            return self._track(observed, rows, phasors_pu, sigma_pu)
        spread = self._allowance.spread(frame.phasors_pu, np.isin(np.arange(len(usable)), rows))
        tracked = self._track(observed, rows, phasors_pu, np.hypot(sigma_pu, spread.row_pu[rows]))
        if not len(tracked.buses):
            return tracked
        turn = cmath.exp(1j * cmath.phase(np.vdot(spread.voltage_pu[tracked.buses], tracked.voltage_pu)))
        moves_pu = stacked(turn * spread.moves_pu[tracked.buses])
        return tracked._replace(root=square_root(np.hstack([tracked.root, moves_pu])))

    def _track(
        self, observed: np.ndarray, rows: np.ndarray, phasors_pu: np.ndarray, sigma_pu: np.ndarray
    ) -> Tracked:
        if len(self._buses) and observed[self._buses].sum() == observed.sum():
            self._unseen_frames = (self._unseen_frames + 1) * ~observed[self._buses]
            if self._unseen_frames.max() <= _BRIDGED_FRAMES and self._follow(rows, phasors_pu, sigma_pu):
                return self._tracked()
        return self._restart(np.flatnonzero(observed), rows, phasors_pu, sigma_pu.max(axis=0))

    def _find_observed(self, present: bytes) -> tuple[np.ndarray, np.ndarray]:
        """By bus, whether it is observed; and the rows that involve no other bus."""
        rows = np.flatnonzero(np.frombuffer(present, bool))
        while True:
            observed = observed_buses(self._h[rows], self._model.sigma_pu[rows])
            within = ~self._h[rows][:, ~observed].any(axis=1)
            if within.all():
                return observed, rows
            rows = rows[within]

    def _restart(
        self, buses: np.ndarray, rows: np.ndarray, phasors_pu: np.ndarray, sigma_pu: np.ndarray
    ) -> Tracked:
        """From this frame alone: at the start, after a jump, and when other buses are observed."""
        fit = PhasorFilter(self._model.grid.start_pu[buses])
        misfit = fit.update(self._h[np.ix_(rows, buses)], phasors_pu, sigma_pu) if len(buses) else 0.0
        magnitude_pu, angle_rad = abs(fit.voltage_pu), np.angle(fit.voltage_pu)
        # A dead bus has no angle to follow.
        self._buses = buses if (magnitude_pu > _LIVE_PU).all() else buses[:0]
        if len(self._buses):
            self._turn_rad, self._unseen_frames = 0.0, np.zeros(len(buses), int)
            self._state = self._level = np.concatenate([magnitude_pu, angle_rad])
            self._trend = np.zeros(len(self._state))
            self._root = _real(fit.root * np.exp(-1j * angle_rad)[:, None])
            self._root[len(buses) :] /= magnitude_pu[:, None]
        is_consistent = misfit <= chdtri(2 * len(rows) or 1, FALSE_ALARM)
        return Tracked(buses, fit.voltage_pu, _real(fit.root), buses[:0], is_consistent)

    def _follow(self, rows: np.ndarray, phasors_pu: np.ndarray, sigma_pu: np.ndarray) -> bool:
        """One prediction and update. False if the frame is too far from the prediction."""
        predicted = state = self._level + self._trend
        noise = self._step_sigma_pu * np.eye(len(state))
        root = square_root(np.hstack([_HOLT_LEVEL * (1 + _HOLT_TREND) * self._root, noise]))
        if len(rows):
            offsets = _SPREAD * np.hstack([np.zeros((len(root), 1)), root, -root])
            magnitudes, angles = np.split(predicted[:, None] + offsets, 2)
            points = self._h[np.ix_(rows, self._buses)] @ (magnitudes * np.exp(1j * angles))
            voltages = self._model.is_voltage[rows] | ~self._model.is_voltage[rows].any()
            self._turn_rad = cmath.phase(np.vdot(points[voltages, 0], phasors_pu[voltages]))
            # Along and across each measured phasor, where its errors are independent.
            points *= np.exp(1j * (self._turn_rad - np.angle(phasors_pu)))[:, None]
            centre, (above, below) = points[:, :1], np.split(points[:, 1:], 2, axis=1)
            slope = np.hstack([above - below, 2j * _SPREAD * _COMMON_SIGMA_RAD * centre]) / (2 * _SPREAD)
            curvature = stacked(above + below - 2 * centre) / (2 * _SPREAD)
            spread = square_root(np.hstack([curvature, np.diag(sigma_pu.ravel())]))
            seen = stacked(np.hstack([slope, abs(phasors_pu)[:, None] - centre]))
            seen = solve_triangular(spread, seen, lower=True, check_finite=False)
            common = np.repeat([0, _COMMON_SIGMA_RAD], len(self._buses))
            change, root, misfit = correct(np.column_stack([root, common]), seen[:, :-1], seen[:, -1])
            if misfit > chdtri(2 * len(rows), FALSE_ALARM):
                return False
            state, root = predicted + change, square_root(root)
        level = _HOLT_LEVEL * state + (1 - _HOLT_LEVEL) * predicted
        self._trend = _HOLT_TREND * (level - self._level) + (1 - _HOLT_TREND) * self._trend
        self._state, self._level, self._root = state, level, root
        return True

    def _tracked(self) -> Tracked:
        (magnitude_pu, angle_rad), (along, across) = np.split(self._state, 2), np.split(self._root, 2)
        direction = np.exp(1j * (angle_rad + self._turn_rad))
        root = stacked(direction[:, None] * (along + 1j * magnitude_pu[:, None] * across))
        return Tracked(self._buses, magnitude_pu * direction, root, self._buses[self._unseen_frames > 0])


def stacked(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def _real(root: np.ndarray) -> np.ndarray:
    return stacked(np.hstack([root, 1j * root]))
