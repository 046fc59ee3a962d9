"""A problem's normal equations, factorised about one state. They serve later frames while little moves."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tinypmu.estimators.tolerant import kernels
from tinypmu.estimators.tolerant.layout import Layout

_DAMPING = 1e-4  # holds what nothing measures where it is, and biases nothing else
_ALIKE = 0.15  # the share by which a deviation or a phasor may have moved
_ALIKE_SIGMAS = 8
_UNNOTICED = 20.0  # in chi-square


@dataclass(slots=True)
class Problem:
    phasors_pu: np.ndarray
    used: np.ndarray
    variance: np.ndarray
    """By row: of the real and of the imaginary part."""
    terms_pu: np.ndarray
    centre: np.ndarray
    sigma: np.ndarray
    """By state: its prior. Infinite for the voltages."""
    bias_pu: np.ndarray | float = 0.0
    """By row: what is known of its error."""


class RowTest(NamedTuple):
    """By row, used or not."""

    evidence: np.ndarray
    """Chi-square (two degrees) for an error of its own."""
    redundancy: np.ndarray
    """From 0 to 2."""
    error_pu: np.ndarray
    """If all the other rows are right."""


class Normal:
    def __init__(
        self,
        layout: Layout,
        problem: Problem,
        columns_pu: np.ndarray,
        turned_pu: np.ndarray,
        jacobian: np.ndarray,
    ) -> None:
        self._layout, self.problem, self._jacobian = layout, problem, jacobian
        self.columns_pu, self.turned_pu = columns_pu, turned_pu
        self.weights, self.precision = problem.used / problem.variance, problem.sigma**-2.0
        cholesky = layout.cholesky
        matrix = kernels.normal_matrix(
            layout.starts, jacobian, self.weights, layout.slots, cholesky.slot_count
        )
        matrix[cholesky.diagonal] += self.precision + _DAMPING
        self._factor = cholesky.factorise(matrix)

    def is_near(self, turned_pu: np.ndarray) -> bool:
        return not np.count_nonzero(abs(turned_pu - self.turned_pu) > self._reach_pu)

    @cached_property
    def _reach_pu(self) -> np.ndarray:
        return _ALIKE * abs(self.turned_pu) + _ALIKE_SIGMAS * self._layout.network.noise_pu

    def serves(self, problem: Problem) -> bool:
        own, loose = self.problem, slice(self._layout.offsets.start, None)
        return (
            problem.terms_pu is own.terms_pu
            and np.array_equal(problem.used, own.used)
            and bool((abs(problem.variance - own.variance) < 2 * _ALIKE * own.variance).all())
            and bool((abs(problem.sigma[loose] - own.sigma[loose]) < _ALIKE * own.sigma[loose]).all())
        )

    def step(self, residual_pu: np.ndarray, to_centre: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
        """Gauss-Newton's, and the chi-square that it gains. `to_centre` is from the state to its prior."""
        layout, descent = self._layout, self.precision * to_centre
        kernels.add_pull(layout.starts, layout.columns, self._jacobian, self.weights * residual_pu, descent)
        step = layout.cholesky.solve(self._factor, descent)
        return step, step @ descent

    def response(self, change_pu: np.ndarray) -> np.ndarray:
        """How the voltages would move if the phasors did."""
        return self.step(change_pu)[0][self._layout.voltages].view(complex)

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._layout.cholesky.invert(self._factor)

    @cached_property
    def variance(self) -> np.ndarray:
        """By state."""
        return abs(self._covariance[self._layout.cholesky.diagonal])

    @cached_property
    def part_covariance(self) -> np.ndarray:
        """Three rows, by bus: the variances of the real and the imaginary part, and their covariance."""
        parts = self.variance[self._layout.voltages]
        return np.array([parts[::2], parts[1::2], self._covariance[self._layout.part_slots]])

    @cached_property
    def learnt(self) -> np.ndarray:
        """By state: the share of its prior variance that the rows remove."""
        # The added term is a prior of a tenth, so that a state which nothing checks gives no evidence.
        return np.maximum(1 - self.variance * self.precision, 0) + np.minimum(
            100 * self.problem.sigma**2, 1e-4
        )

    @cached_property
    def _row_spread(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        layout, problem = self._layout, self.problem
        weights = 1 / problem.variance
        return kernels.row_spread(
            layout.starts, self._jacobian, self._covariance, layout.slots, weights, problem.used
        )

    def row_test(self, residual_pu: np.ndarray) -> RowTest:
        redundancy, gain, mirror_gain = self._row_spread
        error_pu = gain * residual_pu + mirror_gain * residual_pu.conj()
        return RowTest((error_pu * residual_pu.conj()).real / self.problem.variance, redundancy, error_pu)

    def reversal_sway(self, rows: np.ndarray) -> np.ndarray:
        """By bus: how far it would move if one of these rows were reversed, where that could go unnoticed."""
        layout = self._layout
        rows_and_pairs = layout.starts, layout.columns, self._jacobian, self._covariance, layout.slots
        errors_pu = -2 * self.turned_pu * rows
        return kernels.unnoticed_sway(
            *rows_and_pairs, self.weights, errors_pu, _UNNOTICED, layout.network.buses
        )
