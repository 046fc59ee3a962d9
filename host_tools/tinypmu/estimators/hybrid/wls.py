"""The hybrid's second stage: weighted least squares on SCADA readings and the first stage's voltages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.special import chdtri

from tinypmu.estimators.algebra.phasor_filter import UNOBSERVABLE_PU, VAGUE_PU, correct
from tinypmu.estimators.allowance import impedance_errors
from tinypmu.estimators.hybrid.ukf import FALSE_ALARM, Tracked, stacked
from tinypmu.grid import Grid
from tinypmu.grid.scada import Reading

_TOLERANCE_PU = 1e-6
_LARGEST_STEP_PU = 0.3
_MAX_ITERATIONS = 25
_REFERENCE_SIGMA_PU = 1e-7


class Solution(NamedTuple):
    voltage_pu: np.ndarray
    """NaN at unobservable buses, like the deviations."""
    vm_sigma_pu: np.ndarray
    va_sigma_rad: np.ndarray
    iterations: int
    has_converged: bool
    is_consistent: bool


class Meters:
    """What SCADA readings would be, given the voltages."""

    def __init__(self, grid: Grid, readings: Sequence[Reading]) -> None:
        self._buses = np.array([reading.bus for reading in readings], int)
        rows = [reading.bus if reading.end is None else len(grid.buses) + reading.end for reading in readings]
        self._y = sparse.vstack([grid.ybus, grid.y_ends], format="csr")[np.array(rows, int)]
        branches = grid.branches
        closed_ends = sparse.eye_array(2 * len(branches), format="csr")[np.tile(branches.closed, 2)]
        self._grid = grid
        self._from_ends = sparse.vstack([branches.gather, closed_ends], format="csr")[np.array(rows, int)]
        self._part = np.array([{"vm": 0, "p": 1, "q": -1j}[reading.kind] for reading in readings], complex)
        self.is_voltage = self._part == 0

    def values_pu(self, voltage_pu: np.ndarray) -> np.ndarray:
        own_pu = voltage_pu[self._buses]
        return np.where(
            self.is_voltage, abs(own_pu), (self._part * own_pu * (self._y @ voltage_pu).conj()).real
        )

    def impedance_sigmas_pu(self, voltage_pu: np.ndarray, tolerance: float) -> np.ndarray:
        """How far the tolerance of the branches that they feed may move the powers from `values_pu`."""
        errors_pu = self._from_ends @ impedance_errors(self._grid, voltage_pu, tolerance)
        return np.sqrt(abs(errors_pu).power(2).sum(axis=1)) * abs(voltage_pu[self._buses]) * ~self.is_voltage

    def slopes(self, voltage_pu: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """How they change as the voltages move along each column of `directions`."""
        own_pu, current_pu = voltage_pu[self._buses], self._y @ voltage_pu
        by_own = np.where(self.is_voltage, np.exp(-1j * np.angle(own_pu)), self._part * current_pu.conj())
        by_current = (self._part * own_pu).conj()
        return (by_own[:, None] * directions[self._buses] + by_current[:, None] * (self._y @ directions)).real


class ConstrainedWls:
    """No current enters a zero-injection bus. That is linear in the complex voltages, so the search is
    confined to those that obey it: the same optimum as with Lagrange multipliers, with fewer unknowns.
    """

    def __init__(self, grid: Grid, zero_injection: bool) -> None:
        self._grid = grid
        empty = grid.is_unloaded & (grid.ybus.diagonal() != 0)
        # A file without any load describes only the network, not where nothing is connected.
        constraints = grid.ybus[empty & zero_injection & grid.load_pu.any()].toarray()
        basis = np.eye(len(grid.buses))
        if len(constraints):
            basis = null_space(constraints / np.linalg.norm(constraints, axis=1, keepdims=True))
        self._directions = np.hstack([basis, 1j * basis])

    def solve(
        self, start_pu: np.ndarray, meters: Meters, values_pu: np.ndarray, sigma_pu: np.ndarray, pmus: Tracked
    ) -> Solution:
        """Gauss-Newton. Without `pmus.buses`, the slack bus keeps the angle that it has in `start_pu`."""
        directions = self._directions
        linear, target = self._linear_rows(start_pu, pmus)
        state = (directions.conj().T @ start_pu).real
        # Each step has a vague prior of its own, so that it is defined even if some buses are unobservable.
        vague = VAGUE_PU * np.eye(len(state))
        iterations, step_pu = 0, np.inf
        while step_pu > _TOLERANCE_PU and iterations < _MAX_ITERATIONS:
            voltage_pu = directions @ state
            slopes = np.vstack([linear, meters.slopes(voltage_pu, directions) / sigma_pu[:, None]])
            residual = [target - linear @ state, (values_pu - meters.values_pu(voltage_pu)) / sigma_pu]
            change, root, misfit = correct(vague, slopes * VAGUE_PU, np.concatenate(residual))
            spread = directions @ root
            known = np.linalg.norm(spread, axis=1) < UNOBSERVABLE_PU
            change_pu = abs(directions @ change)
            state += change * _LARGEST_STEP_PU / max(change_pu.max(), _LARGEST_STEP_PU)
            iterations, step_pu = iterations + 1, change_pu[known].max(initial=0)

        voltage_pu = np.where(known, directions @ state, np.nan)
        spread *= np.exp(-1j * np.angle(voltage_pu))[:, None]
        along_pu, across_pu = np.linalg.norm([spread.real, spread.imag], axis=2)
        unknowns = len(state) - ((root / VAGUE_PU) ** 2).sum()
        return Solution(
            voltage_pu,
            vm_sigma_pu=along_pu,
            va_sigma_rad=across_pu / np.maximum(abs(voltage_pu), along_pu),
            iterations=iterations,
            has_converged=step_pu <= _TOLERANCE_PU,
            is_consistent=misfit <= chdtri(max(len(slopes) - unknowns, 1), FALSE_ALARM),
        )

    def _linear_rows(self, start_pu: np.ndarray, pmus: Tracked) -> tuple[np.ndarray, np.ndarray]:
        """The rows that fix the angles and their values, scaled to independent errors of unit variance."""
        if not len(pmus.buses):
            slack = self._grid.slack
            across = (self._directions[slack] * np.exp(-1j * np.angle(start_pu[slack]))[:, None]).imag
            return across / _REFERENCE_SIGMA_PU, np.zeros(len(slack))
        rows = np.linalg.solve(
            pmus.root, stacked(np.column_stack([self._directions[pmus.buses], pmus.voltage_pu]))
        )
        return rows[:, :-1], rows[:, -1]
