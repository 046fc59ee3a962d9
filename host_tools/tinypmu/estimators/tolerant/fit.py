"""One frame's most probable voltages, clock offsets and branch errors, each error with a prior of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tinypmu.estimators.tolerant.kernels import ANGLE, CHARGING, SIZE
from tinypmu.estimators.tolerant.layout import Layout
from tinypmu.estimators.tolerant.normal import Normal, Problem, RowTest

_LINEAR_RAD = 0.01
_LONGEST_STEP_RAD = 0.7
_MAX_FACTORISATIONS = 12
_MAX_REWEIGHTINGS = 3
_MAX_REFINEMENTS = 4
_SETTLED = 0.5  # in chi-square; the next step would gain far less
_STALE_SHARE = 0.25  # of a row's deviation


@dataclass
class Fit:
    layout: Layout
    problem: Problem
    normal: Normal
    state: np.ndarray
    columns_pu: np.ndarray
    """By port: the series and shunt currents that the element's errors scale."""
    turned_pu: np.ndarray
    residual_pu: np.ndarray
    added_pu: np.ndarray
    """By row: what the impedances' errors account for."""

    @property
    def voltage_pu(self) -> np.ndarray:
        return self.state[self.layout.voltages].view(complex)

    @property
    def variance(self) -> np.ndarray:
        """By state."""
        return self.normal.variance

    @cached_property
    def cost(self) -> float:
        """Chi-square."""
        moved = self.state - self.problem.centre
        return float(self.normal.weights @ abs(self.residual_pu) ** 2 + self.normal.precision @ moved**2)

    @cached_property
    def row_test(self) -> RowTest:
        return self.normal.row_test(self.residual_pu)

    @cached_property
    def state_test(self) -> tuple[np.ndarray, np.ndarray]:
        """By state: chi-square (one degree) for an error that its prior does not allow, and that error."""
        moved = self.state - self.problem.centre
        errors = moved / self.normal.learnt
        return self.normal.precision * moved * errors, errors


def fit(
    layout: Layout,
    problem: Problem,
    start: np.ndarray,
    columns_pu: np.ndarray | None = None,
    follow: bool = True,
    earlier: Normal | None = None,
) -> Fit:
    """If they `follow` the fit, `columns_pu` are a first guess. `earlier` is used if it still serves."""
    state, reweightings = start.copy(), _MAX_REWEIGHTINGS * follow
    if columns_pu is None:
        columns_pu = np.zeros((2, len(layout.network.port_row)), complex)
    turned_pu = layout.turned_back(problem.phasors_pu, state)
    if earlier and not (
        earlier.serves(problem)
        and earlier.is_near(turned_pu)
        and (follow or not _is_stale(layout, earlier, columns_pu))
    ):
        earlier = None
    for _ in range(_MAX_FACTORISATIONS):
        about_pu = earlier.columns_pu if earlier else columns_pu
        network_pu, added_pu, currents_pu, jacobian = layout.evaluate(
            state, problem.terms_pu, about_pu, turned_pu
        )
        normal, earlier = earlier or Normal(layout, problem, about_pu, turned_pu, jacobian), None
        for _ in range(_MAX_REFINEMENTS):
            # Refinements keep the Jacobian: with a newer one against the old factor, they diverge.
            step, gain = normal.step(
                turned_pu - problem.bias_pu - network_pu - added_pu, problem.centre - state
            )
            largest_rad = abs(step[layout.curved]).max()
            state += step / max(largest_rad / _LONGEST_STEP_RAD, 1)
            turned_pu = layout.turned_back(problem.phasors_pu, state)
            network_pu, added_pu, currents_pu, _ = layout.evaluate(
                state, problem.terms_pu, about_pu, turned_pu
            )
            if largest_rad > _LINEAR_RAD or (is_settled := gain < _SETTLED):
                break
        if largest_rad > _LINEAR_RAD or not (is_settled or normal.problem is problem):
            continue
        if not reweightings:
            break
        errors = layout.by_element(state)[layout.network.port_element]
        currents_pu[0] += (errors[:, SIZE] + 1j * errors[:, ANGLE]) * about_pu[0]
        columns_pu, reweightings = currents_pu, reweightings - 1
        if not _is_stale(layout, normal, columns_pu):
            break
    residual_pu = turned_pu - problem.bias_pu - network_pu - added_pu
    return Fit(layout, problem, normal, state, columns_pu, turned_pu, residual_pu, added_pu)


def _is_stale(layout: Layout, normal: Normal, columns_pu: np.ndarray) -> bool:
    """Whether the currents have moved so far that some row has the wrong weight."""
    network, problem = layout.network, normal.problem
    priors = layout.by_element(problem.sigma)[:, [SIZE, CHARGING]].T[:, network.port_element] ** 2
    moved, whole = (
        np.bincount(network.port_row, (priors * abs(each) ** 2).sum(axis=0), network.rows)
        for each in (columns_pu - normal.columns_pu, columns_pu)
    )
    return bool((problem.used * moved > _STALE_SHARE**2 * (whole / 2 + 4 * problem.variance)).any())
