"""One frame's most probable voltages, clock offsets and branch errors, each error with a prior of its own.

A sensor's error is in one row only, so it is part of that row's variance. A branch's errors are states,
as its two ends share them. The state holds each bus's real and imaginary part, each PMU's offset in
radians, then five for each element. The model is linear but for the offsets and the transformers' ratios.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tinypmu.estimators.algebra.cholesky import SparseCholesky, entry_pairs
from tinypmu.estimators.tolerant import kernels
from tinypmu.estimators.tolerant.kernels import ANGLE, CHARGING, SIZE, TAP
from tinypmu.estimators.tolerant.network import Network

HELD = 1e-5
"""The deviation of a state that is taken as known. Zero would leave nothing to test it by."""
_DAMPING = 1e-4  # holds what nothing measures where it is, and biases nothing else
_LINEAR_RAD = 0.01
_LONGEST_STEP_RAD = 0.7
_MAX_FACTORISATIONS = 12
_MAX_REWEIGHTINGS = 3
_MAX_REFINEMENTS = 4
_SETTLED = 1e-5
_STALE_SHARE = 0.15  # of a row's deviation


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


@dataclass
class Fit:
    fitter: "TolerantFitter"
    problem: Problem
    state: np.ndarray
    columns_pu: np.ndarray
    """By port: the series and shunt currents that the element's errors scale."""
    jacobian: np.ndarray
    factor: np.ndarray
    residual_pu: np.ndarray
    added_pu: np.ndarray
    """By row: what the impedances' errors account for."""
    cost: float
    """Chi-square."""

    @property
    def voltage_pu(self) -> np.ndarray:
        return self.state[self.fitter.voltages].view(complex)

    @property
    def turned_pu(self) -> np.ndarray:
        return self.fitter.turned_back(self.problem.phasors_pu, self.state)

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.fitter.cholesky.invert(self.factor)

    @cached_property
    def variance(self) -> np.ndarray:
        """By state."""
        return abs(self.covariance[self.fitter.cholesky.diagonal])

    @property
    def part_covariance(self) -> np.ndarray:
        """Three rows, by bus: the variances of the real and the imaginary part, and their covariance."""
        parts = self.variance[self.fitter.voltages]
        return np.array([parts[::2], parts[1::2], self.covariance[self.fitter.part_slots]])

    @cached_property
    def row_test(self) -> tuple[np.ndarray, np.ndarray]:
        """By row, used or not: chi-square (two degrees) for an error of its own, and its redundancy."""
        fitter, problem = self.fitter, self.problem
        return kernels.row_test(
            fitter.starts,
            self.jacobian,
            self.covariance,
            fitter.slots,
            1 / problem.variance,
            problem.used,
            self.residual_pu,
        )

    @cached_property
    def state_test(self) -> tuple[np.ndarray, np.ndarray]:
        """By state: chi-square (one degree) for an error that its prior does not allow, and that error."""
        sigma = self.problem.sigma
        moved = self.state - self.problem.centre
        # The added term is a prior of a tenth, so that a state which nothing checks gives no evidence.
        learnt = np.maximum(1 - self.variance / sigma**2, 0) + np.minimum(100 * sigma**2, 1e-4)
        return (moved / sigma) ** 2 / learnt, moved / learnt


class TolerantFitter:
    def __init__(self, network: Network) -> None:
        self.network = network
        parts, first_element = 2 * network.buses, 2 * network.buses + network.pmus
        self.size = first_element + 5 * network.elements
        self.voltages, self.offsets = slice(0, parts), slice(parts, first_element)
        self.elements = slice(first_element, self.size)

        has_state = np.ones((len(network.port_row), 5), bool)
        has_state[:, CHARGING] = network.charging_pu > 0
        has_state[:, TAP:] = network.is_transformer[network.port_element, None]
        port_states = first_element + 5 * network.port_element[:, None] + np.arange(5)
        port_keys = network.port_row[:, None] * self.size + port_states
        term_keys = network.term_row * self.size + 2 * network.term_bus
        clock_keys = np.arange(network.channels) * self.size + parts + network.model.row_pmu
        keys = np.unique(np.r_[term_keys, term_keys + 1, clock_keys, port_keys[has_state]])
        self.starts = np.searchsorted(keys, np.arange(network.rows + 1) * self.size)
        self._columns = keys % self.size
        self._clock_entries = np.searchsorted(keys, clock_keys)
        self._layout = (
            *(network.term_row, network.term_bus, np.searchsorted(keys, term_keys), network.term_port),
            *(network.term_is_shunt, network.term_turns, network.port_row, network.port_element),
            *(np.where(has_state, np.searchsorted(keys, port_keys), -1), network.rows),
        )
        _, first, second = entry_pairs(self.starts)
        pairs = self._columns[np.array([first, second])[:, first <= second]]
        bus_parts = np.arange(parts).reshape(-1, 2).T
        self.cholesky = SparseCholesky(self.size, *np.hstack([pairs, bus_parts]))
        self.slots, self.part_slots = self.cholesky.slots(*pairs), self.cholesky.slots(*bus_parts)
        ratios = np.unique(port_states[:, TAP:][has_state[:, TAP:]])
        self._curved = np.r_[parts:first_element, ratios]
        self.is_curved = np.isin(np.arange(self.size), self._curved)
        """By state: it is an offset or a ratio."""

        self.sigma = np.full(self.size, HELD)
        """By state: the prior that the site file's tolerances give, with every clock right."""
        self.sigma[self.voltages] = np.inf
        tolerance, by_element = network.model.site.impedance_tolerance, self.by_element(self.sigma)
        by_element[:, [SIZE, CHARGING]] = max(tolerance, HELD)
        by_element[:, ANGLE] = np.maximum(tolerance * network.lossiness, HELD)

    def by_element(self, by_state: np.ndarray) -> np.ndarray:
        """A view."""
        return by_state[self.elements].reshape(-1, 5)

    def state_of(self, element: int, which: int) -> int:
        return self.elements.start + 5 * element + which

    def fit(
        self, problem: Problem, start: np.ndarray, columns_pu: np.ndarray | None = None, follow: bool = True
    ) -> Fit:
        """If they `follow` the fit, `columns_pu` are a first guess of the ports' currents."""
        cholesky, state = self.cholesky, start.copy()
        if columns_pu is None:
            columns_pu = np.zeros((2, len(self.network.port_row)), complex)
        weights, precision = problem.used / problem.variance, problem.sigma**-2.0
        jacobian, scratch = np.empty((2, len(self._columns)), complex)
        reweightings = _MAX_REWEIGHTINGS * follow
        for _ in range(_MAX_FACTORISATIONS):
            residual_pu, added_pu, currents_pu = self._evaluate(problem, state, columns_pu, jacobian)
            matrix = kernels.normal_matrix(self.starts, jacobian, weights, self.slots, cholesky.slot_count)
            matrix[cholesky.diagonal] += precision + _DAMPING
            factor = cholesky.factorise(matrix)
            for _ in range(_MAX_REFINEMENTS):
                # Refinements keep this Jacobian: with a newer one against the old factor, they diverge.
                descent = precision * (problem.centre - state)
                kernels.add_pull(self.starts, self._columns, jacobian, weights * residual_pu, descent)
                step = cholesky.solve(factor, descent)
                largest_rad = abs(step[self._curved]).max()
                state += step / max(largest_rad / _LONGEST_STEP_RAD, 1)
                residual_pu, added_pu, currents_pu = self._evaluate(problem, state, columns_pu, scratch)
                if largest_rad > _LINEAR_RAD or abs(step).max() < _SETTLED:
                    break
            if largest_rad > _LINEAR_RAD:
                continue
            if not reweightings:
                break
            errors = self.by_element(state)[self.network.port_element]
            currents_pu[0] += (errors[:, SIZE] + 1j * errors[:, ANGLE]) * columns_pu[0]
            is_stale = self._is_stale(problem, columns_pu, currents_pu)
            columns_pu, reweightings = currents_pu, reweightings - 1
            if not is_stale:
                break
        cost = weights @ abs(residual_pu) ** 2 + precision @ (state - problem.centre) ** 2
        return Fit(self, problem, state, columns_pu, jacobian, factor, residual_pu, added_pu, float(cost))

    def _evaluate(
        self, problem: Problem, state: np.ndarray, columns_pu: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        network = self.network
        voltage_pu, errors = state[self.voltages].view(complex), self.by_element(state)
        network_pu, added_pu, currents_pu = kernels.evaluate(
            voltage_pu, errors, problem.terms_pu, columns_pu, self._layout, jacobian
        )
        turned_pu = self.turned_back(problem.phasors_pu, state)
        jacobian[self._clock_entries] = 1j * turned_pu[: network.channels]
        return turned_pu - problem.bias_pu - network_pu - added_pu, added_pu, currents_pu

    def turned_back(self, phasors_pu: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Without the clocks' offsets."""
        return phasors_pu * np.exp(-1j * state[self.offsets])[self.network.row_pmu]

    def _is_stale(self, problem: Problem, old_pu: np.ndarray, new_pu: np.ndarray) -> bool:
        """Whether the currents have moved so far that some row was given the wrong weight."""
        network = self.network
        priors = self.by_element(problem.sigma)[network.port_element][:, [SIZE, CHARGING]].T ** 2
        moved, whole = (
            np.bincount(network.port_row, (priors * abs(each) ** 2).sum(axis=0), network.rows)
            for each in (new_pu - old_pu, new_pu)
        )
        return bool((problem.used * moved > _STALE_SHARE**2 * (whole + 4 * problem.variance)).any())

    def weighted_adjoint(self, fit: Fit) -> sparse.csr_array:
        """Times a change of the phasors, its real part is what to solve the fit's factor for."""
        weights = np.repeat(fit.problem.used / fit.problem.variance, np.diff(self.starts))
        shape = self.size, self.network.rows
        return sparse.csr_array(
            sparse.csc_array((fit.jacobian.conj() * weights, self._columns, self.starts), shape)
        )

    def row_variance(self, sizes_pu: np.ndarray, noise_scale: float = 1.0) -> np.ndarray:
        """Of rows that read `sizes_pu`, from their noise and their sensors."""
        network = self.network
        return (
            noise_scale * network.noise_pu**2
            + (network.gain_sigma * sizes_pu) ** 2
            + network.shunt_sigma_pu**2
        )
