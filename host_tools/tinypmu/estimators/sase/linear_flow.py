"""The power flow linearised at a forecast: how uncertain loads make the voltages uncertain."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tinypmu.errors import UserError
from tinypmu.estimators.algebra.dense import check_size
from tinypmu.estimators.allowance import impedance_errors
from tinypmu.grid import Grid
from tinypmu.grid.forecast import LoadForecast

_UNBALANCE = 0.25  # of the deviation that a source's phases share


class LinearFlow:
    """(magnitudes, angles) = those of `voltage_pu` + `spread` @ independent errors of unit variance.

    The slack buses keep their angles; with them the Jacobian would be singular. They and the generators
    that hold a voltage have an uncertain set point instead of an uncertain reactive power. A bus that
    injects nothing adds no error, so the loads' covariance is singular too, and is never inverted.
    """

    def __init__(
        self,
        grid: Grid,
        forecasts: Iterable[LoadForecast],
        load_sigma_percent: float,
        source_sigma_pu: float,
        pq_correlation: float = 0.0,
        impedance_tolerance: float = 0.0,
    ) -> None:
        check_size(grid, "sase")
        count = len(grid.buses)
        load_pu, percent = grid.load_pu.copy(), np.full(count, float(load_sigma_percent))
        for bus, bus_load_pu, bus_percent in forecasts:
            load_pu[bus] = bus_load_pu
            percent[bus] = load_sigma_percent if bus_percent is None else bus_percent
        self.voltage_pu = grid.power_flow(grid.generation_pu - load_pu)
        self.connected = (grid.ybus.diagonal() != 0) & grid.is_live
        free_angles = np.setdiff1d(np.flatnonzero(self.connected), grid.slack)
        free_magnitudes = np.setdiff1d(free_angles, grid.pv)
        unknown = np.concatenate([free_magnitudes, count + free_angles])
        balanced = np.concatenate([free_angles, count + free_magnitudes])

        sigma_p, sigma_q = (
            sparse.diags_array(np.hypot(part(load_pu), part(grid.generation_pu)) * percent / 100)
            for part in (np.real, np.imag)
        )
        powers = sparse.block_array(
            [[sigma_p, None], [sigma_q * pq_correlation, sigma_q * np.sqrt(1 - pq_correlation**2)]]
        ).toarray()[balanced]
        # A wrong impedance acts as a wrong injection at each of its ends.
        lines_pu = grid.branches.gather @ impedance_errors(grid, self.voltage_pu, impedance_tolerance)
        lines_pu = self.voltage_pu[:, None] * lines_pu[:, abs(lines_pu).sum(axis=0) > 0].toarray().conj()
        powers = np.hstack([powers, np.vstack([lines_pu.real, lines_pu.imag])[balanced]])
        jacobian = _jacobian(grid.ybus, self.voltage_pu)[balanced]
        set_points = source_sigma_pu * _set_point_errors(grid)
        causes = np.hstack([-jacobian @ set_points, powers[:, powers.any(axis=0)]])
        self.spread = np.zeros((2 * count, causes.shape[1]))
        self.spread[:, : set_points.shape[1]] = set_points
        try:
            self.spread[unknown] = splu(sparse.csc_array(jacobian[:, unknown])).solve(causes)
        except RuntimeError as error:
            raise UserError(
                f"part of {grid.name} has no source; connect it or give it a slack bus"
            ) from error


def _set_point_errors(grid: Grid) -> np.ndarray:
    """By column: how one independent error moves the magnitudes and angles that the power flow holds."""
    count = len(grid.buses)
    unit = sparse.eye_array(2 * count, format="csc")
    if not grid.has_phases:
        return unit[:, np.concatenate([grid.slack, grid.pv])].toarray()
    unbalance = _UNBALANCE * unit[:, np.concatenate([grid.slack, count + grid.slack])].toarray()
    return np.column_stack([unit[:, grid.slack].sum(axis=1), unbalance])


def _jacobian(ybus: sparse.csr_array, voltage_pu: np.ndarray) -> sparse.csr_array:
    """Of the injections (p, q) by the voltages (magnitude, angle)."""
    voltage = sparse.diags_array(voltage_pu)
    own = sparse.diags_array(voltage_pu * (ybus @ voltage_pu).conj())
    mutual = voltage @ (ybus @ voltage).conj()
    by_magnitude, by_angle = (own + mutual) @ sparse.diags_array(1 / abs(voltage_pu)), 1j * (own - mutual)
    return sparse.block_array(
        [[by_magnitude.real, by_angle.real], [by_magnitude.imag, by_angle.imag]], format="csr"
    )
