"""From the nodes of a three-phase feeder to its buses."""

import numpy as np
from scipy import sparse

from tinypmu.grid.branches import Branches
from tinypmu.grid.model import Grid


def nodes_by_bus(grid: Grid) -> dict[str, list[int]]:
    """The positions of each bus's nodes: 632 has 632.1 to 632.3. On a balanced grid each bus has one."""
    buses: dict[str, list[int]] = {}
    for position, name in enumerate(grid.buses):
        buses.setdefault(name.rpartition(".")[0] if grid.has_phases else name, []).append(position)
    return buses


def balanced_equivalent(feeder: Grid) -> Grid:
    """One bus for all its nodes, whose voltages keep the ratios that they have in the feeder's power flow.

    At the feeder's own loads, it gives each bus the mean of its phase voltages turned onto phase 1.
    Unlike a positive-sequence network, this holds on laterals and behind regulators with unequal taps.
    """
    buses = nodes_by_bus(feeder)
    node_pu = feeder.power_flow()
    phase = np.array([int(name.rpartition(".")[2]) for name in feeder.buses])
    on_phase_1 = node_pu * np.exp(2j * np.pi / 3 * (phase - 1))
    owner = np.zeros(len(phase), int)
    bus_pu = np.zeros(len(buses), complex)
    for bus, nodes in enumerate(buses.values()):
        owner[nodes] = bus
        phases = on_phase_1[[node for node in nodes if phase[node] <= 3] or nodes]  # not a neutral
        bus_pu[bus] = abs(phases).mean() * np.exp(1j * np.angle(phases.sum()))
    ratio = node_pu / bus_pu[owner]
    spread = sparse.csr_array((ratio, (np.arange(len(owner)), owner)))

    def gather(node_powers_pu: np.ndarray) -> np.ndarray:
        return (spread != 0).T @ node_powers_pu / 3

    return Grid.of_branches(
        _merged(feeder.branches, owner, ratio, spread),
        name=f"{feeder.name} (balanced)",
        buses=tuple(buses),
        ybus=sparse.csr_array(spread.conj().T @ feeder.ybus @ spread / 3),
        base_mva=feeder.base_mva,
        base_kv=feeder.base_kv[[nodes[0] for nodes in buses.values()]],
        load_pu=gather(feeder.load_pu),
        generation_pu=gather(feeder.generation_pu),
        slack=np.unique(owner[feeder.slack]),
        pv=np.array([], int),
        start_pu=bus_pu,
        nominal_hz=feeder.nominal_hz,
        equipped=tuple(np.unique(owner[list(feeder.equipped)]).tolist()),
    )


def _merged(conductors: Branches, owner: np.ndarray, ratio: np.ndarray, spread: sparse.csr_array) -> Branches:
    """Conductors between the same two buses merge, whichever way round they were drawn."""
    near, far = owner[conductors.end_bus], owner[conductors.far_bus]
    count = len(conductors)
    starts = np.flatnonzero(near < far)
    conductor, ends = starts % count, (starts + count) % (2 * count)
    keys = np.array([near[starts], far[starts], conductors.closed[conductor]])
    (from_bus, to_bus, closed), branch = np.unique(keys, axis=1, return_inverse=True)
    shunts = sparse.vstack([conductors.shunt_from, conductors.shunt_to], format="csr")

    def merged(rows: np.ndarray, admittances: sparse.csr_array) -> sparse.csr_array:
        shares = ratio[conductors.end_bus[rows]].conj() / 3 * ~conductors.repeats[rows]
        weights = sparse.csr_array((shares, (branch.ravel(), rows)), shape=(len(closed), 2 * count))
        return sparse.csr_array(weights @ admittances @ spread)

    return Branches.plain(
        from_bus,
        to_bus,
        merged(starts, conductors.y_ends),
        merged(ends, conductors.y_ends),
        shunt_from=merged(starts, shunts),
        shunt_to=merged(ends, shunts),
        closed=closed.astype(bool),
        is_transformer=np.bincount(branch.ravel(), conductors.is_transformer[conductor]) > 0,
    )
