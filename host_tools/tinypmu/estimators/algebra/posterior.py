"""The most probable voltages and clock offsets, given one frame and a Gaussian prior.

Phasors turned back by their PMU's offset equal h @ voltages plus noise. That is exact for any offset and
linear in the voltages, so Gauss-Newton needs one factorisation unless an offset moves far.
A state vector holds each bus's real and imaginary part, each PMU's offset in radians, then any others.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tinypmu.estimators.algebra.cholesky import DenseCholesky, SparseCholesky, entry_pairs

UNKNOWN_OFFSET_RAD = 1.0
_DAMPING = 1e-4  # holds what nothing measures where it is, and biases nothing else
_LINEAR_RAD = 0.02
_MAX_FACTORISATIONS = 20
_MAX_REFINEMENTS = 4
_SETTLED = 1e-5


@dataclass(slots=True)
class Prior:
    mean: np.ndarray
    """Of `states`; a first guess for the others."""
    states: np.ndarray
    information: np.ndarray
    """The inverse covariance of `states`."""
    offset_precision: np.ndarray
    offset_centre_rad: np.ndarray
    """By PMU: further information about its offset."""


@dataclass(slots=True)
class Posterior:
    mean: np.ndarray
    covariance: np.ndarray
    """In the layout of the fitter's `cholesky`."""
    prior: Prior
    cost: float
    """Chi-square, with two degrees of freedom for each row if every state has a prior."""


class Fitter:
    """Priors may correlate any of the `linked` states. If that is all of them, the algebra is dense."""

    def __init__(self, h: sparse.csr_array, row_pmu: np.ndarray, size: int, linked: np.ndarray) -> None:
        self._h, self._row_pmu = h, row_pmu
        self._adjoint = sparse.csr_array(h.conj().T)
        (rows, buses), pmus = h.shape, row_pmu[-1] + 1
        self.voltages, self.offsets = slice(0, 2 * buses), slice(2 * buses, 2 * buses + pmus)
        clocks = sparse.csr_array((np.ones(rows), (np.arange(rows), row_pmu)), shape=(rows, pmus))
        jacobian = sparse.hstack([sparse.kron(h, [[1, 1j]], format="csr"), clocks], format="csr")
        self._entries, columns = jacobian.data, jacobian.indices
        self._clock_entries = np.flatnonzero(columns >= 2 * buses)

        row, first, second = entry_pairs(jacobian.indptr)
        once = first <= second
        self._pair_row, self._first, self._second = row[once], first[once], second[once]
        pairs = np.array([columns[self._first], columns[self._second]])
        parts = np.arange(2 * buses).reshape(-1, 2).T
        self.cholesky: DenseCholesky | SparseCholesky = DenseCholesky(size)
        if len(linked) < size:
            clique = np.reshape(np.meshgrid(linked, linked), (2, -1))
            self.cholesky = SparseCholesky(size, *np.hstack([pairs, parts, clique]))
        self._slots, self._part_slots = self.cholesky.slots(*pairs), self.cholesky.slots(*parts)

    def fit(self, prior: Prior, phasors_pu: np.ndarray, weights: np.ndarray) -> Posterior:
        """A row with no weight takes no part."""
        cholesky, state = self.cholesky, prior.mean.copy()
        entries = self._entries.copy()
        turned_pu, residual_pu = self._residual(state, phasors_pu)
        for _ in range(_MAX_FACTORISATIONS):
            # Refinements keep this Jacobian too: with a newer one against the old factor, they diverge.
            about_pu = turned_pu
            entries[self._clock_entries] = 1j * about_pu
            terms = (entries[self._first].conj() * entries[self._second]).real * weights[self._pair_row]
            matrix = np.bincount(self._slots, terms, cholesky.slot_count)
            cholesky.add_block(matrix, prior.states, prior.information)
            matrix[cholesky.diagonal] += _DAMPING
            matrix[cholesky.diagonal[self.offsets]] += prior.offset_precision
            factor = cholesky.factorise(matrix)
            for _ in range(_MAX_REFINEMENTS):
                step = cholesky.solve(factor, self._descent(prior, state, about_pu, weights * residual_pu))
                largest_rad = abs(step[self.offsets]).max()
                state += step / max(largest_rad, 1)
                turned_pu, residual_pu = self._residual(state, phasors_pu)
                if largest_rad > _LINEAR_RAD or abs(step).max() < _SETTLED:
                    break
            if not largest_rad > _LINEAR_RAD:
                break
        moved = (state - prior.mean)[prior.states]
        cost = weights @ abs(residual_pu) ** 2 + moved @ prior.information @ moved
        cost += prior.offset_precision @ (state[self.offsets] - prior.offset_centre_rad) ** 2
        return Posterior(state, cholesky.invert(factor), prior, cost)

    def _residual(self, state: np.ndarray, phasors_pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turned_pu = phasors_pu * np.exp(-1j * state[self.offsets])[self._row_pmu]
        return turned_pu, turned_pu - self._h @ state[self.voltages].view(complex)

    def _descent(
        self, prior: Prior, state: np.ndarray, turned_pu: np.ndarray, pull: np.ndarray
    ) -> np.ndarray:
        descent = np.zeros(len(state))
        descent[self.voltages] = (self._adjoint @ pull).view(float)
        descent[self.offsets] = self._torque(turned_pu, pull)
        descent[self.offsets] += prior.offset_precision * (prior.offset_centre_rad - state[self.offsets])
        descent[prior.states] += prior.information @ (prior.mean - state)[prior.states]
        return descent

    def _torque(self, turned_pu: np.ndarray, pull: np.ndarray) -> np.ndarray:
        return np.bincount(self._row_pmu, (turned_pu.conj() * pull).imag)

    def part_covariance(self, posterior: Posterior) -> np.ndarray:
        """Three rows, by bus: the variances of the real and the imaginary part, and their covariance."""
        variances = posterior.covariance[self.cholesky.diagonal[self.voltages]]
        return np.array([variances[::2], variances[1::2], posterior.covariance[self._part_slots]])


def polar_sigmas(voltage_pu: np.ndarray, part_covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The deviations of magnitude and angle. A dead bus gets one radian, which is to say an unknown angle."""
    real, imaginary, mixed = part_covariance
    twice = 2 * np.angle(voltage_pu)
    mean, along = (real + imaginary) / 2, (real - imaginary) / 2 * np.cos(twice) + mixed * np.sin(twice)
    across_pu = np.sqrt(abs(mean - along))
    return np.sqrt(abs(mean + along)), across_pu / np.maximum(abs(voltage_pu), across_pu)
