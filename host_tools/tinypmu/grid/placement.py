"""Where PMUs must go for every bus to be observable."""

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, milp

from tinypmu.errors import UserError
from tinypmu.grid import Grid
from tinypmu.grid.balanced import nodes_by_bus

_TIME_LIMIT_S = 120.0


def minimal_placement(grid: Grid) -> list[str]:
    """The fewest buses, if each PMU measures its bus's voltage and the current in all its branches.

    No bus is taken to inject nothing. A bus without any branch in service needs no PMU.
    """
    buses = nodes_by_bus(grid)
    sees = [
        (seen, candidate)
        for candidate, nodes in enumerate(buses.values())
        for seen in _seen_from(grid, nodes)
    ]
    cover = sparse.csr_array((np.ones(len(sees)), np.transpose(sees)))
    connected = np.array([bool(ends) for ends in grid.ends])
    # Of equally few, prefer those that see the most, which leaves more to check one another.
    reach = cover.sum(axis=0)
    cost = 1 - reach / (reach.sum() + 1)
    result = milp(
        cost,
        constraints=LinearConstraint(cover, lb=connected),
        integrality=np.ones(len(buses)),
        bounds=(0, 1),
        options={"time_limit": _TIME_LIMIT_S, "mip_rel_gap": 0.1 / len(buses)},
    )
    if result.x is None:
        raise UserError(f"no placement for {grid.name} was found in {_TIME_LIMIT_S:g} s; try a smaller grid")
    return [bus for bus, chosen in zip(buses, result.x > 0.5, strict=True) if chosen]


def _seen_from(grid: Grid, nodes: list[int]) -> list[int]:
    neighbours = sorted({far for node in nodes for far in grid.ends[node]} - set(nodes))
    if grid.has_phases and neighbours:
        # No zero-sequence voltage is seen through a delta winding.
        rows = [row for node in nodes for circuits in grid.ends[node].values() for row in circuits]
        across = grid.y_ends[rows][:, neighbours].toarray()
        hidden = null_space(across / np.maximum(abs(across).max(axis=1, keepdims=True), 1e-100), rcond=1e-5)
        neighbours = [far for far, parts in zip(neighbours, hidden, strict=True) if np.allclose(parts, 0)]
    return nodes + neighbours
