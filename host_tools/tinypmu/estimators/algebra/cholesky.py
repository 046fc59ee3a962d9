"""Normal equations on a fixed pattern: factorise, solve, and find the inverse's entries on that pattern.

scipy has neither a sparse Cholesky factorisation nor a selected inverse, and without the second every
standard deviation costs a whole solve. A matrix is a flat array of its lower triangle; `slots` says where.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from tinypmu.estimators.algebra.compiled import compiled

_ROUNDING = 1e-15
_SMALL_BLOCK = 80


class SparseCholesky:
    """L D L^H of real or complex matrices whose entries lie at (rows, columns) and on the diagonal."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        # A graph's Laplacian factorises without cancellation, so SuperLU gives both the order and the fill.
        links = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        links = ((links + links.T) != 0).astype(float)
        laplacian = sparse.csc_array(sparse.diags_array(links.sum(axis=0) + 1e-6) - links)
        lu = splu(laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        lower = sparse.csc_array(lu.L).sorted_indices()
        self.rank = lu.perm_c.astype(np.int64)
        """When each variable is eliminated. Entry (i, j) is stored if rank[i] >= rank[j]."""
        self._order = np.argsort(self.rank).astype(np.uint32)
        self._starts, self._rows = lower.indptr.astype(np.uint32), lower.indices.astype(np.uint32)
        self._keys = np.repeat(np.arange(size), np.diff(lower.indptr)) * size + lower.indices
        self.slot_count = lower.nnz
        self.diagonal = lower.indptr[self.rank]

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        first, second = self.rank[rows], self.rank[columns]
        return np.searchsorted(
            self._keys, np.minimum(first, second) * len(self.rank) + np.maximum(first, second)
        )

    def factorise(self, matrix: np.ndarray) -> np.ndarray:
        """Overwrites `matrix` with its factor."""
        self.factorise_singular(matrix, _ROUNDING)
        return matrix

    def factorise_singular(self, matrix: np.ndarray, tolerance: float) -> np.ndarray:
        """Likewise. Returns which variables had to be pinned, as their pivots vanished."""
        return _factorise(self._starts, self._rows, matrix, tolerance)[self.rank]

    def solve(self, factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        return _solve(self._starts, self._rows, self._order, factor, right)

    def invert(self, factor: np.ndarray) -> np.ndarray:
        return _invert(self._starts, self._rows, factor)

    def add_block(self, matrix: np.ndarray, states: np.ndarray, block: np.ndarray) -> None:
        matrix[self.slots(states[:, None], states)] += block

    def block(self, matrix: np.ndarray, states: np.ndarray) -> np.ndarray:
        return matrix[self.slots(states[:, None], states)]


class DenseCholesky:
    """The same for a full real matrix."""

    def __init__(self, size: int) -> None:
        self.rank = np.arange(size)
        self.slot_count = size * size
        self.diagonal = self.rank * (size + 1)
        self._shape = size, size

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.minimum(rows, columns) * len(self.rank) + np.maximum(rows, columns)

    def factorise(self, matrix: np.ndarray) -> np.ndarray:
        return _dense_factor(matrix.reshape(self._shape))

    def solve(self, factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(factor, right, lower=True)[0]

    def invert(self, factor: np.ndarray) -> np.ndarray:
        return _dense_inverse(factor).ravel()

    def add_block(self, matrix: np.ndarray, states: np.ndarray, block: np.ndarray) -> None:
        matrix.reshape(self._shape)[self._where(states)] += block

    def block(self, matrix: np.ndarray, states: np.ndarray) -> np.ndarray:
        return matrix.reshape(self._shape)[self._where(states)]

    def _where(self, states: np.ndarray) -> tuple:
        return () if len(states) == len(self.rank) else np.ix_(states, states)


def inverse(covariance: np.ndarray) -> np.ndarray:
    """Of a real matrix that is positive definite but for rounding."""
    return _dense_inverse(_dense_factor(covariance)) if len(covariance) else covariance


def _dense_factor(matrix: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    for excess in np.logspace(-14, 0, 8) if failed else ():
        factor, failed = lapack.dpotrf(matrix.T + excess * np.diag(abs(matrix.diagonal())), lower=True)
        if not failed:
            break
    return factor


def _dense_inverse(factor: np.ndarray) -> np.ndarray:
    return _mirror(lapack.dlauum(_triangular_inverse(factor), lower=True, overwrite_c=True)[0].T)


def _triangular_inverse(lower: np.ndarray) -> np.ndarray:
    """By halves, which is twice as fast as OpenBLAS's own at a few hundred rows."""
    if len(lower) <= _SMALL_BLOCK:
        return lapack.dtrtri(lower, lower=True)[0]
    half, result = len(lower) // 2, np.zeros_like(lower, order="F")
    result[:half, :half] = top = _triangular_inverse(lower[:half, :half])
    result[half:, half:] = bottom = _triangular_inverse(lower[half:, half:])
    corner = blas.dtrmm(1.0, top, lower[half:, :half], side=1, lower=True)
    result[half:, :half] = blas.dtrmm(-1.0, bottom, corner, lower=True, overwrite_b=True)
    return result


def entry_pairs(indptr: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every ordered pair of entries that share a row of a CSR matrix: the row, the first, the second."""
    lengths = np.diff(indptr).astype(np.int64)
    row = np.repeat(np.arange(len(lengths)), lengths**2)
    within = np.arange(len(row)) - (np.cumsum(lengths**2) - lengths**2)[row]
    return row, indptr[row] + within // lengths[row], indptr[row] + within % lengths[row]


@compiled
def _mirror(upper: np.ndarray) -> np.ndarray:
    for row in range(len(upper)):
        for column in range(row):
            upper[row, column] = upper[column, row]
    return upper


@compiled
def _factorise(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, tolerance: float) -> np.ndarray:
    """Leaves 1/D on the diagonal."""
    size = len(starts) - 1
    pinned, original = np.zeros(size, np.bool_), np.empty(size)
    for column in range(size):
        original[column] = values[starts[column]].real
    for column in range(size):
        top, end = np.int64(starts[column]), np.int64(starts[column + 1])
        pivot = values[top].real
        if pivot <= tolerance * original[column]:
            pinned[column] = True
            pivot = original[column] if original[column] > 0 else 1.0
        values[top] = 1 / pivot
        for entry in range(top + 1, end):
            scale = np.conj(values[entry]) * (1 / pivot)
            target = np.int64(starts[rows[entry]])
            for below in range(entry, end):
                while rows[target] != rows[below]:
                    target += 1
                values[target] -= values[below] * scale
            values[entry] = np.conj(scale)
    return pinned


@compiled
def _solve(
    starts: np.ndarray, rows: np.ndarray, order: np.ndarray, factor: np.ndarray, right: np.ndarray
) -> np.ndarray:
    size, one = len(order), np.uint32(1)
    work, solution = np.empty_like(right), np.empty_like(right)
    for column in range(size):
        work[column] = right[order[column]]
    for column in range(size):
        known = work[column]
        for entry in range(starts[column] + one, starts[column + 1]):
            work[rows[entry]] -= factor[entry] * known
    for column in range(size - 1, -1, -1):
        total = work[column] * factor[starts[column]].real
        for entry in range(starts[column] + one, starts[column + 1]):
            total -= np.conj(factor[entry]) * work[rows[entry]]
        work[column] = solution[order[column]] = total
    return solution


@compiled
def _invert(starts: np.ndarray, rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Takahashi's recurrence, from the last column back."""
    result = np.zeros_like(factor)
    for column in range(len(starts) - 2, -1, -1):
        top, end = np.int64(starts[column]), np.int64(starts[column + 1])
        for entry in range(top + 1, end):
            source = np.int64(starts[rows[entry]])
            result[entry] -= result[source] * factor[entry]
            for below in range(entry + 1, end):
                while rows[source] != rows[below]:
                    source += 1
                result[below] -= result[source] * factor[entry]
                result[entry] -= np.conj(result[source]) * factor[below]
        result[top] = factor[top]
        for entry in range(top + 1, end):
            result[top] -= (np.conj(factor[entry]) * result[entry]).real
    return result
