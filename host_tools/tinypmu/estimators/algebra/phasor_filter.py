"""A Kalman filter over complex bus voltages, in square-root form.

A closed switch has a million times a line's admittance, and an unseen bus a million times the deviation
of a measured one. Covariances would square those ratios and lose every digit; their roots do not.
"""

import math

import numpy as np
from scipy.linalg import qr, solve_triangular

from tinypmu.estimators.measurements import Frame, MeasurementModel

VAGUE_PU = 1e3
"""The deviation of a voltage about which nothing is known."""
UNOBSERVABLE_PU = 0.5
"""An estimate with a larger deviation says nothing."""
_HIGHEST_VOLTAGE_PU, _HIGHEST_CURRENT_PU = 3, 1e4


class PhasorFilter:
    """`root` times its conjugate transpose is the covariance of the real parts, and of the imaginary."""

    def __init__(self, guess_pu: np.ndarray) -> None:
        self.voltage_pu = guess_pu.astype(complex)
        self.root = VAGUE_PU * np.eye(len(guess_pu), dtype=complex)

    @property
    def sigma_pu(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def widen(self, each_pu: float, common: float = 0.0) -> None:
        """Add process noise: to each voltage on its own, and a factor that multiplies them all."""
        each = each_pu * np.eye(len(self.root))
        self.root = square_root(np.column_stack([common * self.voltage_pu, self.root, each]))

    def update(self, h: np.ndarray, phasors_pu: np.ndarray, sigma_pu: np.ndarray) -> float:
        """Take in phasors = h @ voltages + noise. Return the misfit: chi-square, two degrees a phasor."""
        innovation = (phasors_pu - h @ self.voltage_pu) / sigma_pu
        change, self.root, misfit = correct(self.root, h @ self.root / sigma_pu[:, None], innovation)
        self.voltage_pu = self.voltage_pu + change
        return misfit


def square_root(wide: np.ndarray) -> np.ndarray:
    """A triangular root of the same covariance as a root with more columns than rows."""
    return qr(wide.T, mode="r", check_finite=False)[0][: len(wide)].T


def correct(
    root: np.ndarray, response: np.ndarray, innovation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The Kalman update: the state's change, its new root and the misfit.

    `response` is that of the measurements to each column of `root`. Their noise has unit variance.
    """
    size = root.shape[1]
    stacked = np.vstack([np.column_stack([response, innovation]), np.eye(size + 1)])
    stacked[-1, -1] = 0
    upper = qr(stacked, mode="r", check_finite=False)[0]
    root = solve_triangular(upper[:size, :size], root.T, trans="T", check_finite=False).T
    return root @ upper[:size, size], root, float(abs(upper[size, size]) ** 2)


def observed_buses(h: np.ndarray, sigma_pu: np.ndarray) -> np.ndarray:
    """By bus: whether these rows determine its voltage without help from the past."""
    fit = PhasorFilter(np.zeros(h.shape[1]))
    fit.update(h, np.zeros(len(h)), sigma_pu)
    return fit.sigma_pu < UNOBSERVABLE_PU


def usable_rows(model: MeasurementModel, frame: Frame) -> tuple[np.ndarray, dict[int, str]]:
    """The rows for a method that has no clock model, and the PMUs' flags.

    A PMU that admits to a bad clock is left out, unless all do, as on a bench without GPS.
    """
    limit_pu = np.where(model.is_voltage, _HIGHEST_VOLTAGE_PU, _HIGHEST_CURRENT_PU)
    implausible = abs(frame.phasors_pu) > limit_pu
    flags = frame.flags | {model.pmu_ids[pmu]: "implausible" for pmu in model.row_pmu[implausible]}
    rows = frame.present & ~implausible
    error_rad = frame.time_sigma_us[model.row_pmu] * 2e-6 * math.pi * model.site.nominal_hz
    timely = rows & (frame.synchronised[model.row_pmu] | (error_rad <= model.sigma_pu))
    return timely if timely.any() else rows, flags
