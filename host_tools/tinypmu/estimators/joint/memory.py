"""What the smoother carries from frame to frame, and how that ages.

The state is the fitter's, then the common frequency, then the skew of each loose clock. Voltages are kept
in a frame that turns with the common phase. On a small grid the covariance spans the whole state. On a
large one it spans the loose clocks alone, which keeps each update sparse.
"""

import cmath
import math

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from tinypmu.estimators.algebra.cholesky import inverse
from tinypmu.estimators.algebra.posterior import UNKNOWN_OFFSET_RAD, Fitter, Posterior, Prior
from tinypmu.estimators.joint.clocks import ClockStep

_MAX_SPARSE_SKEWS = 32
_UNKNOWN_VOLTAGE_PU = 100.0
_FRESH_FREQUENCY_RAD_S = 2 * math.pi * 0.05
_REPORTED_FREQUENCY_RAD_S = 2 * math.pi * 0.05  # a report further from the filter than this is news
_ANCHOR_RAD = 1e-3
_TREND_FADING = 0.9
_TREND_GAIN = 3.0
_UNREST_GAIN = 3.0
_UNREST_RATE = 0.02


class Memory:
    def __init__(
        self,
        h: sparse.csr_array,
        row_pmu: np.ndarray,
        dense: bool,
        voltage_walk_pu: float,
        freq_walk_hz: float,
    ) -> None:
        self._h, self._row_pmu, self.dense = h, row_pmu, dense
        self._voltage_noise, self._frequency_noise = voltage_walk_pu**2, (2 * math.pi * freq_walk_hz) ** 2
        self._parts, self._pmus = 2 * h.shape[1], int(row_pmu[-1]) + 1
        self._frequency = self._parts + self._pmus
        self.mean = np.zeros(self._frequency + 1)
        self.phase_rad = self._unrest = 0.0
        self.knows_voltages = False
        self._skewed = self._linked = np.array([], int)
        self._covariance = np.zeros((0, 0))
        self._trend = np.zeros(self._frequency + 1)
        self._give_skews(self._skewed, np.zeros(self._pmus), np.ones(self._pmus))

    @property
    def voltage_pu(self) -> np.ndarray:
        """A view of the mean, as is `offset_rad`."""
        return self.mean[: self._parts].view(complex)

    @property
    def offset_rad(self) -> np.ndarray:
        return self.mean[self._parts : self._frequency]

    def _give_skews(self, pmus: np.ndarray, skew_prior: np.ndarray, offset_prior: np.ndarray) -> None:
        """Change which clocks have a skew, keeping all that is known of the states that stay."""
        fixed = self._frequency + 1
        # Each state has a name that outlives its position: a skew's is `fixed` plus its PMU.
        old_names, names = (np.r_[:fixed, fixed + each] for each in (self._skewed, pmus))
        mean = np.zeros(fixed + self._pmus)
        mean[old_names] = self.mean
        linked = np.arange(len(names)) if self.dense else np.r_[self._parts + pmus, fixed : len(names)]
        fresh = np.r_[np.ones(self._parts), offset_prior, 1, skew_prior]
        covariance = np.diag(fresh[names[linked]])
        _, old, new = np.intersect1d(old_names[self._linked], names[linked], return_indices=True)
        covariance[np.ix_(new, new)] = self._covariance[np.ix_(old, old)]
        self.mean, self._covariance, self._linked, self._skewed = mean[names], covariance, linked, pmus
        self._clocked = np.arange(self._pmus) if self.dense else pmus
        """The PMUs whose offsets the covariance spans, and where it has them."""
        self._offsets = np.searchsorted(linked, self._parts + self._clocked)
        self.fitter = Fitter(self._h, self._row_pmu, len(names), linked)

    def predict(
        self,
        elapsed_s: float,
        clocks: ClockStep,
        sigma_rad: np.ndarray,
        reported_rad_s: float,
        lost: np.ndarray,
    ) -> None:
        """`reported_rad_s` is the PMUs' own word on the frequency, or NaN; `lost` buses are forgotten."""
        loose = np.flatnonzero(clocks.loose)[: None if self.dense else _MAX_SPARSE_SKEWS]
        if not np.array_equal(loose, self._skewed):
            self._give_skews(loose, clocks.skew_prior, sigma_rad**2)
        covariance, offsets = self._covariance, self.offset_rad
        if len(loose):
            drifting = np.searchsorted(self._linked, self._parts + loose)
            skews = np.arange(-len(loose), 0)
            offsets[loose] += elapsed_s * self.mean[skews]
            covariance[drifting] += elapsed_s * covariance[skews]
            covariance[:, drifting] += elapsed_s * covariance[:, skews]
            covariance[skews, skews] += clocks.skew_noise[loose]
        offsets -= 2 * math.pi * np.round(offsets / (2 * math.pi))
        covariance[self._offsets, self._offsets] += clocks.offset_noise[self._clocked]
        offsets[clocks.restarted] = 0
        restarted_skews = np.flatnonzero(clocks.restarted[loose]) - len(loose)
        self.mean[restarted_skews] = 0
        _forget(covariance, restarted_skews, clocks.skew_prior[loose][restarted_skews])
        restarted = clocks.restarted[self._clocked]
        _forget(covariance, self._offsets[restarted], sigma_rad[self._clocked][restarted] ** 2)

        news_rad_s = reported_rad_s - self.mean[self._frequency]
        if abs(news_rad_s) > _REPORTED_FREQUENCY_RAD_S * self.knows_voltages:
            self.mean[self._frequency] = reported_rad_s
            self._forget_frequency()
        self.phase_rad = math.remainder(self.phase_rad + elapsed_s * self.mean[self._frequency], 2 * math.pi)
        if self.knows_voltages:
            self._age_voltages(elapsed_s)
            _forget(covariance, np.flatnonzero(np.repeat(lost, 2)), _UNKNOWN_VOLTAGE_PU**2)

    def _forget_frequency(self) -> None:
        if self.dense:
            _forget(self._covariance, np.array([self._frequency]), _FRESH_FREQUENCY_RAD_S**2)

    def _age_voltages(self, elapsed_s: float) -> None:
        covariance, frequency = self._covariance, self._frequency
        # A swing reverses, so what it teaches about the frequency must outlast the trend.
        self._unrest += ((_UNREST_GAIN * self._trend[frequency]) ** 2 - self._unrest) * _UNREST_RATE
        covariance[frequency, frequency] += self._frequency_noise * elapsed_s + self._unrest
        turn, trend = np.zeros((2, len(covariance)))
        turn[: self._parts] = (1j * elapsed_s * self.voltage_pu).view(float)
        coupling = covariance[frequency] + 0.5 * covariance[frequency, frequency] * turn
        # Corrections that keep one direction are a swing or a ramp, and the filter must not lag behind it.
        trend[: frequency + 1] = _TREND_GAIN * self._trend
        left, right = np.array([turn, coupling, trend]), np.array([coupling, turn, trend])
        blas.dgemm(1.0, left.T, right, 1.0, covariance.T, overwrite_c=True)
        np.einsum("ii->i", covariance)[: self._parts] += self._voltage_noise * elapsed_s

    def prior(
        self, sigma_rad: np.ndarray, freed: np.ndarray, anchors: np.ndarray, with_voltages: bool
    ) -> Prior:
        """No offset is less certain than `sigma_rad`, but those `freed` are unknown and `anchors` held."""
        states, covariance = self._linked, self._covariance
        if freed.any():
            covariance = covariance.copy()
            _forget(covariance, self._offsets[freed[self._clocked]], UNKNOWN_OFFSET_RAD**2)
        precision = np.where(freed, UNKNOWN_OFFSET_RAD, sigma_rad) ** -2.0
        precision[self._clocked] -= 1 / covariance[self._offsets, self._offsets]
        if self.dense and not with_voltages:
            states, covariance = states[self._parts :], covariance[self._parts :, self._parts :]
        centre_rad = self.offset_rad * (freed | (sigma_rad >= UNKNOWN_OFFSET_RAD))
        precision[anchors], centre_rad[anchors] = _ANCHOR_RAD**-2, self.mean[self._parts + anchors]
        return Prior(self.mean, states, inverse(covariance), np.maximum(precision, 0), centre_rad)

    def absorb(self, posterior: Posterior, elapsed_s: float, seen: np.ndarray) -> None:
        """`seen` are the buses that both this frame and the memory know."""
        before, self.mean = self.mean, posterior.mean
        self._covariance = self.fitter.cholesky.block(posterior.covariance, self._linked)
        if not self.dense:
            return
        correction = (self.mean - before)[: self._frequency + 1]
        correction[self.fitter.offsets] = 0
        correction[: self._parts] *= np.repeat(seen, 2)
        self._trend = _TREND_FADING * self._trend + (1 - _TREND_FADING) * correction
        if len(posterior.prior.states) < len(self.mean):
            self._trend[:] = 0
            self._forget_frequency()
            if self.knows_voltages:
                old_pu, new_pu = (state[: self._parts].view(complex)[seen] for state in (before, self.mean))
                # Out of step by more than the filter can pull in; a mere jump is undone by the next frame.
                slip_rad_s = cmath.phase(np.vdot(old_pu, new_pu)) / elapsed_s
                if abs(slip_rad_s) > 3 * _FRESH_FREQUENCY_RAD_S:
                    self.mean[self._frequency] += slip_rad_s
        self.knows_voltages = True


def _forget(covariance: np.ndarray, states: np.ndarray, variance: np.ndarray | float) -> None:
    covariance[states] = 0
    covariance[:, states] = 0
    covariance[states, states] = variance
