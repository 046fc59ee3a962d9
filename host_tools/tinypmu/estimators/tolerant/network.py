"""The rows of the measurement model, taken apart by the line or transformer that each term comes from.

The rows are the channels, then one for each zero injection, which always reads zero. An element is a line
or transformer with all its conductors; only those that some row depends on are numbered. A port is the
part of one row that flows into one element. Side 0 of an element is its from end.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from tinypmu.errors import UserError
from tinypmu.estimators.algebra.least_squares import row_weights
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid.binding import zero_injection_buses

# Class 0.5 allows 0.5 % and 20 minutes. Errors spread evenly within those limits have about this deviation.
_SIGMA_PER_CLASS = 0.0032 / 0.5
_ZERO_INJECTION_SIGMA_PU = 1e-4


class Network:
    def __init__(self, model: MeasurementModel) -> None:
        self.model, site, grid, binding = model, model.site, model.grid, model.binding
        try:
            self.zero_buses = zero_injection_buses(grid, site.zero_injection)
        except UserError as error:
            raise UserError(f"{site.path}: zero_injection: {error}") from error
        self.buses, self.pmus, self.channels = len(grid.buses), len(site.pmus), len(model.channels)
        zeros = len(self.zero_buses)
        self.rows = self.channels + zeros
        self.row_bus = np.r_[model.row_bus, self.zero_buses]
        self.row_pmu = np.r_[model.row_pmu, np.full(zeros, self.pmus - 1)]
        """Any will do for a zero injection, as no clock turns a zero."""
        self.is_voltage = self.padded(model.is_voltage)
        classes = [site.accuracy_class if p.accuracy_class is None else p.accuracy_class for p in site.pmus]
        self.gain_sigma = self.padded(_SIGMA_PER_CLASS * np.array(classes)[model.row_pmu])
        """By row: the deviation of its sensor's ratio, and of its phase in radians."""
        self.is_exact = not (self.gain_sigma.any() or site.impedance_tolerance)

        def with_zeros(matrix: sparse.csr_array, below: sparse.csr_array | None = None) -> sparse.csr_array:
            below = sparse.csr_array((zeros, matrix.shape[1])) if below is None else below
            return sparse.csr_array(sparse.vstack([matrix, below]))

        branches = grid.branches
        injections = with_zeros(
            binding.injections, sparse.eye_array(self.buses, format="csr")[self.zero_buses]
        )
        ends = np.flatnonzero(~branches.repeats)
        gather = sparse.csr_array(
            (np.ones(len(ends)), (branches.end_bus[ends], ends)), branches.y_ends.shape[::-1]
        )
        shunts = sparse.csr_array(grid.ybus - branches.ybus())
        shunts.data[abs(shunts.data) < 1e-13 * abs(grid.ybus).max()] = 0  # what rounding left
        shunts.eliminate_zeros()
        self._take_apart(
            with_zeros(binding.ends) + injections @ gather, with_zeros(binding.voltages) + injections @ shunts
        )
        self.is_current = self.padded(np.diff(binding.ends.indptr) > 0)
        self.shunt_sigma_pu = site.impedance_tolerance * abs((injections @ shunts).sum(axis=1))
        """By row: what the capacitors and reactors at its bus leave in doubt."""
        self.sigma_pu = np.r_[model.sigma_pu, np.full(zeros, _ZERO_INJECTION_SIGMA_PU)]
        self.noise_pu = row_weights(self.h(np.ones_like(self.joined)), self.sigma_pu) ** -0.5
        """By row: `sigma_pu`, but no finer than the arithmetic can follow."""

    def _take_apart(self, row_ends: sparse.csr_array, fixed: sparse.csr_array) -> None:
        branches, picks, others = self.model.grid.branches, row_ends.tocoo(), fixed.tocoo()
        count = len(branches)
        numbers, first, pick_element = np.unique(
            branches.element[picks.col % count], return_index=True, return_inverse=True
        )
        self.elements, pick_side = len(numbers), picks.col // count
        self.branch = picks.col[first] % count
        """By element: one of its conductors, in `Grid.branches`."""
        self.branch_element = np.where(
            np.isin(branches.element, numbers), np.searchsorted(numbers, branches.element), -1
        )
        self.is_transformer = branches.is_transformer[self.branch]
        self.joined = np.repeat(branches.closed[self.branch, None], 2, axis=1)
        """By element and side: whether the grid file has it connected."""
        keys, first, pick_port = np.unique(
            picks.row.astype(np.int64) * self.elements + pick_element, return_index=True, return_inverse=True
        )
        self.port_row, self.port_element = np.divmod(keys, max(self.elements, 1))
        self.port_side = pick_side[first]

        shunt = sparse.csr_array(sparse.vstack([branches.shunt_from, branches.shunt_to]))
        series = sparse.csr_array(branches.y_ends - shunt)
        parts = [matrix[picks.col].tocoo() for matrix in (series, shunt)]
        pick = np.concatenate([part.row for part in parts])
        # The terms of elements come first, then those of voltages and of the buses' own shunts.
        self.term_port = pick_port[pick]
        self.term_is_shunt = np.arange(len(pick)) >= parts[0].nnz
        self.term_row = np.r_[picks.row[pick], others.row].astype(np.int64)
        self.term_bus = np.r_[parts[0].col, parts[1].col, others.col].astype(np.int64)
        self._term_pu = np.r_[np.r_[parts[0].data, parts[1].data] * picks.data[pick], others.data].astype(
            complex
        )
        self._term_element, self._term_side = pick_element[pick], pick_side[pick]
        from_nodes = self.branch_element * self.buses + branches.from_bus
        bus_is_from = np.isin(self._term_element * self.buses + self.term_bus[: len(pick)], from_nodes)
        behind_tap = self.is_transformer[self._term_element]
        self.term_turns = np.array([bus_is_from & behind_tap, (self._term_side == 0) & behind_tap], np.int8)
        """Whether a transformer's ratio divides the term's voltage, and whether it divides its current."""

        own_pu = series[self.branch, branches.from_bus[self.branch]] if self.elements else np.zeros(0)
        self.lossiness = abs(np.sin(2 * np.angle(own_pu))) / 2
        """By element: R X / |Z|^2, by which an error in R or X alone turns the impedance."""
        self.charging_pu = np.bincount(
            self.term_port, abs(self._term_pu[: len(pick)]) * self.term_is_shunt, len(keys)
        )
        """By port, at 1 pu."""
        self.row_charging_pu = np.bincount(self.port_row, self.charging_pu, self.rows)

    def padded(self, by_channel: np.ndarray, value: bool = False) -> np.ndarray:
        """From channels to rows."""
        if self.rows == self.channels:
            return by_channel
        return np.concatenate([by_channel, np.full(self.rows - self.channels, value)])

    def terms(self, joined: np.ndarray) -> np.ndarray:
        """Each term's admittance. A line that is open at one end draws all its charging at the other."""
        here, there = (joined[self._term_element, side] for side in (self._term_side, 1 - self._term_side))
        terms_pu = self._term_pu.copy()
        terms_pu[: len(here)] *= np.where(self.term_is_shunt, here * (2 - there), here & there)
        return terms_pu

    def h(self, joined: np.ndarray) -> sparse.csr_array:
        h = sparse.csr_array((self.terms(joined), (self.term_row, self.term_bus)), (self.rows, self.buses))
        h.eliminate_zeros()
        return h

    @cached_property
    def element_rows(self) -> list[np.ndarray]:
        order = np.argsort(self.port_element, kind="stable")
        return np.split(self.port_row[order], np.cumsum(np.bincount(self.port_element))[:-1])

    def idle_ratio(self, element: int, voltage_pu: np.ndarray) -> complex:
        """The ratio, over the file's, at which a transformer would carry nothing between these voltages."""
        port = np.argmax(self.port_element == element)
        terms = np.flatnonzero((self.term_port == port) & ~self.term_is_shunt)
        currents_pu, is_from = (
            self._term_pu[terms] * voltage_pu[self.term_bus[terms]],
            self.term_turns[0, terms] > 0,
        )
        return -complex(currents_pu[is_from].sum()) / (complex(currents_pu[~is_from].sum()) or 1)

    def conductors(self, element: int) -> list[tuple[int, int]]:
        """The positions of the buses at the ends of each."""
        branches, own = self.model.grid.branches, self.branch_element == element
        return list(zip(branches.from_bus[own].tolist(), branches.to_bus[own].tolist(), strict=True))
