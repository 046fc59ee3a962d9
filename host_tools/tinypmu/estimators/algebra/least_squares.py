"""Sparse complex least squares on any subset of a fixed set of rows, and what that subset observes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from tinypmu.estimators.algebra.cholesky import SparseCholesky, entry_pairs

_REMEMBERED_SUBSETS = 32
_VANISHED_PIVOT = 1e-11
_NULL_COMPONENT = 1e-7
_LEAST_REDUNDANCY = 1e-6
_FINEST_VOLTAGE_PU = 1e-9
_SOLVED_PU = 1e-9
_MAX_REFINEMENTS = 6


def row_weights(h: sparse.csr_array, sigma_pu: np.ndarray) -> np.ndarray:
    """1 / sigma^2. The current in a closed switch would pin its two voltages finer than doubles can hold."""
    return np.maximum(sigma_pu, _FINEST_VOLTAGE_PU * abs(h).sum(axis=1)) ** -2.0


@dataclass(frozen=True, slots=True)
class Observability:
    unobservable: np.ndarray
    """By bus."""
    pinned: np.ndarray
    """By bus: the fewest of those that must be given a value to fix all the others."""


@dataclass(slots=True)
class Solver:
    """For one subset of the rows."""

    h: sparse.csr_array
    weighted_adjoint: sparse.csr_array
    cholesky: SparseCholesky
    factor: np.ndarray
    sigma_pu: np.ndarray
    """Of each bus's real or imaginary part; NaN if it is unobservable."""
    unobservable: np.ndarray
    """Positions. The solution there fits the rows, but means nothing."""
    refinements: int = 0

    def __call__(self, phasors_pu: np.ndarray) -> np.ndarray:
        voltage_pu = self.cholesky.solve(self.factor, self.weighted_adjoint @ phasors_pu)
        for _ in range(self.refinements):
            residual_pu = phasors_pu - self.h @ voltage_pu
            voltage_pu += self.cholesky.solve(self.factor, self.weighted_adjoint @ residual_pu)
        return voltage_pu


class LeastSquares:
    def __init__(self, h: sparse.csr_array, sigma_pu: np.ndarray) -> None:
        self.h, self.weights = h, row_weights(h, sigma_pu)
        row, first, second = entry_pairs(h.indptr)
        self._cholesky = cholesky = SparseCholesky(h.shape[1], h.indices[first], h.indices[second])
        stored = cholesky.rank[h.indices[first]] >= cholesky.rank[h.indices[second]]
        row, first, second = row[stored], first[stored], second[stored]
        self._gain_by_weight = sparse.csr_array(
            (
                h.data[first].conj() * h.data[second],
                (cholesky.slots(h.indices[first], h.indices[second]), row),
            ),
            shape=(cholesky.slot_count, h.shape[0]),
        )
        self._adjoint = sparse.csr_array(h.conj().T)
        self._unit_weights = np.maximum(abs(h).sum(axis=1), 1e-100) ** -2.0
        self._probe = np.exp(2j * np.pi * np.random.default_rng(0).random(h.shape[1]))
        self._observability = lru_cache(_REMEMBERED_SUBSETS)(self._analyse)
        self._solver = lru_cache(_REMEMBERED_SUBSETS)(self._factorise)

    def observability(self, present: np.ndarray) -> Observability:
        return self._observability(present.tobytes())

    def solver(self, present: np.ndarray) -> Solver:
        return self._solver(present.tobytes())

    def critical(self, present: np.ndarray) -> np.ndarray:
        """By row: it is present, and no other row could contradict it."""
        cholesky, weights = self._cholesky, self._unit_weights * present
        factor = self._gain_by_weight @ weights
        cholesky.factorise_singular(factor, _VANISHED_PIVOT)
        inverse = 2 * cholesky.invert(factor).conj()
        inverse[cholesky.diagonal] /= 2
        return weights * (inverse @ self._gain_by_weight).real > 1 - _LEAST_REDUNDANCY

    def _analyse(self, subset: bytes) -> Observability:
        """Numerical, on rows of equal size: a bus is unobservable if it moves when the pinned ones do."""
        factor = self._gain_by_weight @ (self._unit_weights * np.frombuffer(subset, bool))
        diagonal = factor[self._cholesky.diagonal].real
        pinned = self._cholesky.factorise_singular(factor, _VANISHED_PIVOT)
        moved = self._cholesky.solve(factor, pinned * np.where(diagonal > 0, diagonal, 1) * self._probe)
        return Observability(pinned | (abs(moved) > _NULL_COMPONENT), pinned)

    def _factorise(self, subset: bytes) -> Solver:
        cholesky, seen = self._cholesky, self._observability(subset)
        weights = self.weights * np.frombuffer(subset, bool)
        gain = self._gain_by_weight @ weights
        # Each pin is a critical measurement, so it cannot disturb an observable bus.
        pins = cholesky.diagonal[seen.pinned]
        gain[pins] = 2 * gain[pins] + 1
        factor = cholesky.factorise(gain)
        variance = np.where(seen.unobservable, np.nan, cholesky.invert(factor)[cholesky.diagonal].real)
        adjoint = self._adjoint.copy()
        adjoint.data *= weights[adjoint.indices]
        solver = Solver(
            self.h, adjoint, cholesky, factor, np.sqrt(variance), np.flatnonzero(seen.unobservable)
        )
        # Normal equations square the condition number; refine as often as a known answer needs.
        known_pu = 1 + 0.1 * self._probe
        phasors_pu = self.h @ known_pu
        while solver.refinements < _MAX_REFINEMENTS:
            if abs(solver(phasors_pu) - known_pu)[~seen.unobservable].max(initial=0) < _SOLVED_PU:
                break
            solver.refinements += 1
        return solver
