"""The power flow linearised at a forecast: how uncertain loads make the voltages uncertain."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tinypmu.errors import UserError
from tinypmu.grid import Grid
from tinypmu.recordings.forecast_csv import LoadForecast


class LinearFlow:
    """(magnitudes, angles) = those of `voltage_pu` + `spread` @ independent errors of unit variance.

    The slack buses keep their angles; with them the Jacobian would be singular. A bus that injects
    nothing adds no error, so the loads' covariance is singular too, and is never inverted.
    """

    def __init__(
        self,
        grid: Grid,
        forecasts: Iterable[LoadForecast],
        load_sigma_percent: float,
        source_sigma_pu: float,
        pq_correlation: float = 0.0,
    ) -> None:
        count = len(grid.buses)
        load_pu, percent = grid.load_pu.copy(), np.full(count, float(load_sigma_percent))
        for bus, bus_load_pu, bus_percent in forecasts:
            load_pu[bus] = bus_load_pu
            percent[bus] = load_sigma_percent if bus_percent is None else bus_percent
        self.voltage_pu = grid.power_flow(grid.generation_pu - load_pu)
        self.connected = grid.ybus.diagonal() != 0
        free = np.setdiff1d(np.flatnonzero(self.connected), grid.slack)

        # The power flow settles the reactive power of the generators that hold a voltage.
        generation_pu = grid.generation_pu.copy()
        solved_pu = self.voltage_pu * (grid.ybus @ self.voltage_pu).conj() + load_pu
        generation_pu[grid.pv] = solved_pu[grid.pv]
        sigma_p, sigma_q = (
            sparse.diags_array((np.hypot(part(load_pu), part(generation_pu)) * percent / 100)[free])
            for part in (np.real, np.imag)
        )
        powers = sparse.block_array(
            [[sigma_p, None], [sigma_q * pq_correlation, sigma_q * np.sqrt(1 - pq_correlation**2)]]
        ).toarray()

        unknown = np.concatenate([free, count + free])
        jacobian = _jacobian(grid.ybus, self.voltage_pu)[unknown]
        source = -jacobian[:, grid.slack].toarray() * source_sigma_pu
        causes = np.hstack([source, powers[:, powers.any(axis=0)]])
        self.spread = np.zeros((2 * count, causes.shape[1]))
        self.spread[grid.slack, np.arange(len(grid.slack))] = source_sigma_pu
        try:
            self.spread[unknown] = splu(sparse.csc_array(jacobian[:, unknown])).solve(causes)
        except RuntimeError as error:
            raise UserError(
                f"part of {grid.name} has no source; connect it or give it a slack bus"
            ) from error


def _jacobian(ybus: sparse.csr_array, voltage_pu: np.ndarray) -> sparse.csr_array:
    """Of the injections (p, q) by the voltages (magnitude, angle)."""
    voltage = sparse.diags_array(voltage_pu)
    own = sparse.diags_array(voltage_pu * (ybus @ voltage_pu).conj())
    mutual = voltage @ (ybus @ voltage).conj()
    by_magnitude, by_angle = (own + mutual) @ sparse.diags_array(1 / abs(voltage_pu)), 1j * (own - mutual)
    return sparse.block_array(
        [[by_magnitude.real, by_angle.real], [by_magnitude.imag, by_angle.imag]], format="csr"
    )
