"""The network model, in per unit.

A balanced grid has one entry per bus. A three-phase feeder has one per node, named like 632.1, and one
branch per conductor; its rows of `y_from` and `y_to` hold the coupling to the other phases.
Voltages are on the line-to-neutral base and a node's power on a third of `base_mva`, so the same
formulas serve both.
"""

import warnings
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tinypmu.errors import UserError
from tinypmu.grid.branches import Branches


class Busbar(NamedTuple):
    """One of several that closed couplers join into one bus."""

    name: str
    bus: int
    injects: bool


@dataclass(frozen=True, eq=False)
class Grid:
    name: str
    buses: tuple[str, ...]
    ybus: sparse.csr_array
    """Currents injected into the network = ybus @ voltages."""
    from_bus: np.ndarray
    to_bus: np.ndarray
    """The positions in `buses` of the ends of each branch in service."""
    y_from: sparse.csr_array
    y_to: sparse.csr_array
    """Currents into each branch at that end = y @ voltages."""
    base_mva: float
    base_kv: np.ndarray
    """Line to line; NaN where the grid's file gives none."""
    load_pu: np.ndarray
    generation_pu: np.ndarray
    """Complex power at each bus."""
    slack: np.ndarray
    """Positions of the buses whose voltage the power flow holds."""
    pv: np.ndarray
    """Positions of the buses whose magnitude it holds."""
    start_pu: np.ndarray
    """Complex voltages: the set points at those buses, a first guess elsewhere."""
    has_phases: bool = False
    """Whether the entries are the nodes of a three-phase feeder."""
    aliases: dict[str, int] = field(default_factory=dict)
    """Other names for positions in `buses`."""
    listed_branches: Branches | None = None
    """Read `branches` instead."""
    equipped: tuple[int, ...] = ()
    """Positions at which the file has a load, generator or DC line, though it may be idle."""
    added: dict[int, int | None] = field(default_factory=dict)
    """Positions that are no real bus, such as star points. A line's open end has the bus that it is at."""
    busbars: dict[str, Busbar] = field(default_factory=dict)
    """By each of their names, in lower case."""
    nominal_hz: float | None = None
    """If the file says."""

    @classmethod
    def of_branches(cls, branches: Branches, **others: Any) -> "Grid":
        return cls(**_branch_fields(branches.closed_first()), **others)

    @cached_property
    def branches(self) -> Branches:
        """The open ones too. The closed ones keep their order, and in a grid as it was read come first."""
        if self.listed_branches is None:
            return Branches.plain(self.from_bus, self.to_bus, self.y_from, self.y_to)
        return self.listed_branches

    def with_branches(self, closed: np.ndarray | None = None, impedance: np.ndarray | None = None) -> "Grid":
        """After switching, or with each series impedance multiplied by a factor. Both follow `branches`."""
        changed = self.branches.changed(closed, impedance)
        ybus = sparse.csr_array(self.ybus + (changed.ybus() - self.branches.ybus()))
        ybus.data[abs(ybus.data) < 1e-13 * abs(self.ybus).max()] = 0  # what rounding left of an open branch
        ybus.eliminate_zeros()
        return replace(self, ybus=ybus, **_branch_fields(changed))

    @cached_property
    def is_added(self) -> np.ndarray:
        return np.isin(np.arange(len(self.buses)), list(self.added))

    @cached_property
    def is_unloaded(self) -> np.ndarray:
        """By bus: the file has no load, generator or source there."""
        unloaded = (self.load_pu == 0) & (self.generation_pu == 0)
        unloaded[[*self.equipped, *self.slack, *self.pv]] = False
        return unloaded

    @cached_property
    def island(self) -> np.ndarray:
        """By bus: a number that it shares with those to which closed branches join it."""
        joins = sparse.coo_array((np.ones(len(self.from_bus)), (self.from_bus, self.to_bus)), self.ybus.shape)
        return connected_components(joins, directed=False)[1]

    @cached_property
    def is_live(self) -> np.ndarray:
        """By bus: its island has a source or a regulating generator, if the file has any."""
        fed = self.island[[*self.slack, *self.pv]]
        return np.isin(self.island, fed if len(fed) else self.island)

    @property
    def base_va(self) -> float:
        """One per unit of an entry's power: of one phase at a node, of all three at a balanced bus."""
        return self.base_mva * 1e6 / (3 if self.has_phases else 1)

    @cached_property
    def _positions(self) -> dict[str, int]:
        # OpenDSS ignores case; an exact match wins for the formats that do not.
        exact = self.aliases | {bus: position for position, bus in enumerate(self.buses)}
        return {bus.lower(): position for bus, position in exact.items()} | exact

    def find(self, bus: str | int) -> int | None:
        """The position of a bus in every array, by the grid file's own number or name."""
        return self._positions.get(str(bus), self._positions.get(str(bus).lower()))

    def index(self, bus: str | int) -> int:
        """As `find`, for a bus that must exist."""
        position = self.find(bus)
        if position is None:
            if self.find(f"{bus}.1") is not None:
                raise UserError(f"bus {bus} of {self.name} has phases; name them, as in {bus}.1")
            if self.find(f"name:{bus}") is not None:
                raise UserError(f'{self.name} has no bus with index {bus}; for the name, write "name:{bus}"')
            some = ", ".join(self.buses if len(self.buses) < 7 else [*self.buses[:4], "...", self.buses[-1]])
            raise UserError(f"{self.name} has no bus {bus}; its buses are {some}")
        return position

    @cached_property
    def y_ends(self) -> sparse.csr_array:
        """`y_from` above `y_to`: one row for each end of each branch."""
        return sparse.csr_array(sparse.vstack([self.y_from, self.y_to]))

    @cached_property
    def ends(self) -> list[dict[int, list[int]]]:
        """`ends[near][far]`: the rows of `y_ends` for the current from near to far, one per circuit."""
        ends: list[dict[int, list[int]]] = [defaultdict(list) for _ in self.buses]
        for branch, (start, end) in enumerate(zip(self.from_bus.tolist(), self.to_bus.tolist(), strict=True)):
            ends[start][end].append(branch)
            ends[end][start].append(branch + len(self.from_bus))
        return [dict(neighbours) for neighbours in ends]

    @property
    def injection_pu(self) -> np.ndarray:
        return self.generation_pu - self.load_pu

    def power_flow(
        self, injection_pu: np.ndarray | None = None, start_pu: np.ndarray | None = None
    ) -> np.ndarray:
        """Complex bus voltages for the given injections (loads negative), by default the grid's own."""
        from pypower.newtonpf import newtonpf
        from pypower.ppoption import ppoption

        injection_pu = self.injection_pu if injection_pu is None else injection_pu
        start = np.array(self.start_pu if start_pu is None else start_pu, complex)
        start[self.slack] = self.start_pu[self.slack]
        start[self.pv] *= abs(self.start_pu[self.pv]) / abs(start[self.pv])
        held = np.concatenate([self.slack, self.pv])
        pq = np.setdiff1d(np.flatnonzero(self.ybus.diagonal() * self.is_live), held)
        # Rounding leaves a mismatch in proportion to the largest admittance.
        tolerance_pu = max(1e-10, 1e-14 * abs(self.ybus).max())
        options = ppoption(VERBOSE=0, PF_TOL=tolerance_pu, PF_MAX_IT=30)
        with warnings.catch_warnings(action="ignore"):
            voltage_pu, converged, _ = newtonpf(
                sparse.csr_matrix(self.ybus), injection_pu, start, self.slack, self.pv, pq, options
            )
        if not converged:
            raise UserError(f"the power flow of {self.name} does not converge; check its loads and units")
        return voltage_pu


def _branch_fields(branches: Branches) -> dict[str, Any]:
    closed = branches.take(np.flatnonzero(branches.closed))
    names = ("from_bus", "to_bus", "y_from", "y_to")
    return {name: getattr(closed, name) for name in names} | {"listed_branches": branches}
