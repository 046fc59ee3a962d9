"""From the nodes of a three-phase feeder to its buses."""

import numpy as np
from scipy import sparse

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

    # Conductors between the same two buses merge, whichever way round they were drawn.
    forward = owner[feeder.from_bus] <= owner[feeder.to_bus]
    conductor = np.flatnonzero(owner[feeder.from_bus] != owner[feeder.to_bus])
    end_nodes = np.concatenate([feeder.from_bus, feeder.to_bus])
    starts = conductor + len(forward) * ~forward[conductor]
    ends = conductor + len(forward) * forward[conductor]
    pairs, branch = np.unique(owner[end_nodes[[starts, ends]]], axis=1, return_inverse=True)

    def merged(rows: np.ndarray) -> sparse.csr_array:
        shape = pairs.shape[1], len(end_nodes)
        weights = sparse.csr_array((ratio[end_nodes[rows]].conj() / 3, (branch.ravel(), rows)), shape=shape)
        return sparse.csr_array(weights @ feeder.y_ends @ spread)

    return Grid(
        name=f"{feeder.name} (balanced)",
        buses=tuple(buses),
        ybus=sparse.csr_array(spread.conj().T @ feeder.ybus @ spread / 3),
        from_bus=pairs[0],
        to_bus=pairs[1],
        y_from=merged(starts),
        y_to=merged(ends),
        base_mva=feeder.base_mva,
        base_kv=feeder.base_kv[[nodes[0] for nodes in buses.values()]],
        load_pu=gather(feeder.load_pu),
        generation_pu=gather(feeder.generation_pu),
        slack=np.unique(owner[feeder.slack]),
        pv=np.array([], int),
        start_pu=bus_pu,
    )
