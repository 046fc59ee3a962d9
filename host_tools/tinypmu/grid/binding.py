"""Which voltage or current of the grid each channel of a site measures."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tinypmu.errors import UserError, listing
from tinypmu.grid.balanced import nodes_by_bus
from tinypmu.grid.model import Grid
from tinypmu.site import Channel, Pmu, Site


@dataclass(frozen=True, eq=False)
class Binding:
    """A row per channel, PMU after PMU."""

    row_bus: np.ndarray
    """The bus at which each row is measured."""
    voltages: sparse.csr_array
    injections: sparse.csr_array
    ends: sparse.csr_array
    """Each picks what a row measures: from the buses' voltages, their injections, or `Branches.y_ends`."""
    shared: list[np.ndarray]
    """Rows that are parts of one bus's injection. The model gives each the mean of its group."""
    notes: list[str]
    """Where the site file can be read in two ways, and which was taken."""

    def h(self, grid: Grid) -> sparse.csr_array:
        """Phasors = h @ voltages, on the grid that was bound or one from its `with_branches`."""
        h = self.voltages + self.injections @ grid.ybus + self.ends @ grid.branches.y_present
        return sparse.csr_array(h, dtype=complex).sorted_indices()


class _Row(NamedTuple):
    pmu: int
    channel: Channel
    bus: int
    ends: list[int]


def bind(site: Site, grid: Grid) -> Binding:
    rows: list[_Row] = []
    circuits = Circuits(grid)
    for pmu in site.pmus:
        try:
            rows += _rows(pmu, grid, circuits)
        except UserError as error:
            raise UserError(f"{site.path}: PMU {pmu.id}: {error}") from error
    row_bus = np.array([row.bus for row in rows], int)
    shared, share = _parts_of_injections(rows, grid), np.ones(len(rows))
    for parts in shared:
        share[parts] = 1 / len(parts)

    def at_buses(kind: str) -> sparse.csr_array:
        chosen = np.flatnonzero([row.channel.kind == kind for row in rows])
        return sparse.csr_array((share[chosen], (chosen, row_bus[chosen])), (len(rows), len(grid.buses)))

    picks = np.array([(at, end) for at, row in enumerate(rows) for end in row.ends], int).reshape(-1, 2)
    ends = sparse.csr_array((np.ones(len(picks)), tuple(picks.T)), (len(rows), 2 * len(grid.branches)))
    notes = [f"{site.path}: {note}" for note in _notes(rows, grid)]
    return Binding(row_bus, at_buses("voltage"), at_buses("injection"), ends, shared, notes)


class Circuits:
    """Finds the ends of branches by the names that a site file gives them."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._nodes = grid, {name.lower(): nodes for name, nodes in nodes_by_bus(grid).items()}
        branches, count = grid.branches, len(grid.branches)
        self._ends: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        # In the order that `circuit` counts: those in service, then those that are open at one end or both.
        open_ends = []
        for end in np.arange(2 * count).reshape(2, -1).T.ravel().tolist():
            near, far = int(branches.end_bus[end]), int(branches.far_bus[end])
            self._ends[near][far].append(end)
            if (real := grid.added.get(far)) is not None:
                open_ends.append((near, real, end))
            if (real := grid.added.get(near)) is not None:
                open_ends.append((real, far, end))
        for near, far, end in open_ends:
            self._ends[near][far].append(end)

    def between(self, bus: str, far_bus: str) -> tuple[list[int], list[int]]:
        """The ends that `circuit` counts, and those of them that are meant when it is not given."""
        grid = self._grid
        far = grid.index(far_bus)
        nodes = self._nodes.get(bus.lower()) if grid.find(bus) is None else None
        nodes = nodes or [grid.index(bus)]
        # The far node's phase says which conductor is meant, unless only another one leads there.
        same_phase = grid.find(f"{bus}.{far_bus.rpartition('.')[2]}") if grid.has_phases else None
        nodes = sorted(nodes, key=lambda node: node != same_phase)
        ends = [end for node in nodes for end in self._ends[node].get(far, ())]
        if not ends and nodes == [far]:
            raise UserError(
                f"buses {bus} and {far_bus} are one in {grid.name}; name a branch that leaves them"
            )
        if not ends:
            reached = {each for node in nodes for each in self._ends[node] if grid.added.get(each) is None}
            neighbours = ", ".join(grid.buses[each] for each in sorted(reached)) or "no other bus"
            raise UserError(f"no branch joins bus {bus} to bus {far_bus}; its branches lead to {neighbours}")
        branches = grid.branches
        usual = [end for end in ends if branches.end_bus[end] == same_phase] or ends
        in_service = [
            end
            for end in usual
            if branches.closed[end % len(branches)]
            and branches.far_bus[end] == far
            and branches.end_bus[end] in nodes
        ]
        return ends, in_service or usual

    def bus_of(self, end: int) -> int:
        bus = int(self._grid.branches.end_bus[end])
        return bus if (real := self._grid.added.get(bus)) is None else real


def _rows(pmu: Pmu, grid: Grid, circuits: Circuits) -> Iterator[_Row]:
    if not pmu.channels:
        raise UserError("bus is missing; say at which bus of the grid it measures")
    unnumbered = Counter(c.far_bus for c in pmu.channels if c.kind == "current" and c.circuit is None)
    taken: Counter[str | None] = Counter()
    for channel in pmu.channels:
        if channel.kind != "current":
            yield _Row(pmu.id, channel, grid.index(channel.bus), [])
            continue
        try:
            counted, usual = circuits.between(channel.bus, str(channel.far_bus))
        except UserError as error:
            raise UserError(f"{channel.name}: {error}") from error
        if channel.circuit is None:
            ends = _unnumbered(channel, grid, usual, unnumbered[channel.far_bus], taken[channel.far_bus])
            taken[channel.far_bus] += 1
        elif not (ends := counted[channel.circuit - 1 : channel.circuit]):
            raise UserError(
                f"{channel.name} names circuit {channel.circuit} to bus {channel.far_bus}; "
                f"only {len(counted)} in service or out of it"
            )
        yield _Row(pmu.id, channel, circuits.bus_of(ends[0]), ends)


def _unnumbered(channel: Channel, grid: Grid, ends: list[int], channels: int, earlier: int) -> list[int]:
    """What a current without `circuit` measures, if it is one of so many `channels` to the same bus."""
    if channels == len(ends):
        return [ends[earlier]]
    branches = grid.branches
    bundles: dict[int, list[int]] = defaultdict(list)
    for end in ends:
        bundles[branches.bundle[end % len(branches)]].append(end)
    first, *others = lines = list(bundles.values())
    if channels == len(lines):
        return lines[earlier]
    if all(
        (branches.y_ends[line].sum(axis=0) == branches.y_ends[first].sum(axis=0)).all() for line in others
    ):
        return first
    far = channel.far_bus if str(channel.far_bus).isdigit() else f'"{channel.far_bus}"'
    raise UserError(
        f"{len(ends)} different branches lead to bus {channel.far_bus}; say which, as in "
        f"{channel.name} = {{ to = {far}, circuit = 1 }}"
    )


def _injections_by_busbar(rows: list[_Row], grid: Grid) -> dict[int, dict[str, list[int]]]:
    """For each bus of coupled busbars: the rows that measure an injection, by busbar."""
    buses: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for at, row in enumerate(rows):
        if row.channel.kind == "injection" and (busbar := grid.busbars.get(row.channel.bus.lower())):
            buses[row.bus][busbar.name].append(at)
    return buses


def _parts_of_injections(rows: list[_Row], grid: Grid) -> list[np.ndarray]:
    groups = []
    for busbars in _injections_by_busbar(rows, grid).values():
        if len(busbars) == 1:
            continue
        if len({len(each) for each in busbars.values()}) > 1:
            raise UserError(
                f"the injections of the coupled busbars {listing(busbars)} add up; "
                "give each of them one injection channel"
            )
        groups += [np.array(parts) for parts in zip(*busbars.values(), strict=True)]
    return groups


def _notes(rows: list[_Row], grid: Grid) -> Iterator[str]:
    named = dict.fromkeys(bus for row in rows for bus in (row.channel.bus, row.channel.far_bus) if bus)
    if twofold := [bus for bus in named if grid.find(f"name:{bus}") not in (None, grid.find(bus))]:
        yield (
            f"bus {listing(twofold)} is taken as the index, though {grid.name} also has it as another bus's "
            f'name; write "name:{twofold[0]}" for the name, or "index:{twofold[0]}" to confirm'
        )
    for row in rows:
        if len(row.ends) > 1:
            yield (
                f"PMU {row.pmu}: {row.channel.name} is taken as the sum of {len(row.ends)} parallel "
                f"circuits; for one of them write {{ to = {row.channel.far_bus}, circuit = 1 }}"
            )
    for bus, measured in _injections_by_busbar(rows, grid).items():
        loaded = {each.name for each in grid.busbars.values() if each.bus == bus and each.injects}
        if others := sorted(loaded - measured.keys()):
            yield (
                f"the injection at bus {listing(measured)} is taken to include that at the coupled busbar "
                f"{listing(others)}; if it does not, measure that too or remove the channel"
            )


def zero_injection_buses(grid: Grid, names: str | Iterable[str] = ()) -> np.ndarray:
    """Positions: the buses named, or with "auto" the unloaded ones, and those that are no real bus."""
    if names == "auto":
        return np.flatnonzero(grid.is_unloaded)
    nodes = {name.lower(): nodes for name, nodes in nodes_by_bus(grid).items()} if grid.has_phases else {}
    named = [node for name in map(str, names) for node in nodes.get(name.lower()) or [grid.index(name)]]
    return np.unique(np.array([*named, *np.flatnonzero(grid.is_added & grid.is_unloaded)], int))
