"""The states, their priors, and how the rows depend on them.

A sensor's error is in one row only, so it is part of that row's variance. A branch's errors are states,
as its two ends share them. The state holds each bus's real and imaginary part, each PMU's offset in
radians, then five for each element. The model is linear but for the offsets and the transformers' ratios.
"""

import numpy as np

from tinypmu.estimators.algebra.cholesky import SparseCholesky, entry_pairs
from tinypmu.estimators.tolerant import kernels
from tinypmu.estimators.tolerant.kernels import ANGLE, CHARGING, SIZE, TAP
from tinypmu.estimators.tolerant.network import Network

HELD = 1e-5
"""The deviation of a state that is taken as known. Zero would leave nothing to test it by."""


class Layout:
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
        self.columns = keys % self.size
        self._clock_entries = np.searchsorted(keys, clock_keys)
        self._kernel_layout = (
            *(network.term_row, network.term_bus, np.searchsorted(keys, term_keys), network.term_port),
            *(network.term_is_shunt, network.term_turns, network.port_row, network.port_element),
            *(np.where(has_state, np.searchsorted(keys, port_keys), -1), network.rows),
        )
        _, first, second = entry_pairs(self.starts)
        pairs = self.columns[np.array([first, second])[:, first <= second]]
        bus_parts = np.arange(parts).reshape(-1, 2).T
        self.cholesky = SparseCholesky(self.size, *np.hstack([pairs, bus_parts]))
        self.slots, self.part_slots = self.cholesky.slots(*pairs), self.cholesky.slots(*bus_parts)
        ratios = np.unique(port_states[:, TAP:][has_state[:, TAP:]])
        self.curved = np.r_[parts:first_element, ratios]
        self.is_curved = np.isin(np.arange(self.size), self.curved)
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

    def evaluate(
        self, state: np.ndarray, terms_pu: np.ndarray, columns_pu: np.ndarray, turned_pu: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What `kernels.evaluate` gives, and the Jacobian."""
        voltage_pu, jacobian = state[self.voltages].view(complex), np.zeros(len(self.columns), complex)
        jacobian[self._clock_entries] = 1j * turned_pu[: self.network.channels]
        errors = self.by_element(state)
        return *kernels.evaluate(
            voltage_pu, errors, terms_pu, columns_pu, self._kernel_layout, jacobian
        ), jacobian

    def turned_back(self, phasors_pu: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Without the clocks' offsets."""
        return phasors_pu * np.exp(-1j * state[self.offsets])[self.network.row_pmu]

    def row_variance(self, sizes_pu: np.ndarray, noise_scale: float = 1.0) -> np.ndarray:
        """Of rows that read `sizes_pu`, from their noise and their sensors."""
        network = self.network
        return (
            noise_scale * network.noise_pu**2
            + (network.gain_sigma * sizes_pu) ** 2
            + network.shunt_sigma_pu**2
        )
