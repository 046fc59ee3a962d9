"""Where PMUs must go for every bus to be observable, or for every channel and line to be checked.

Each PMU measures its bus's voltage and the current in all its branches.
"""

from collections.abc import Iterable, Iterator
from itertools import count

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from tinypmu.errors import UserError
from tinypmu.grid import Grid
from tinypmu.grid.balanced import nodes_by_bus

_TIME_LIMIT_S = 120.0
_FRESH_SEARCHES = 8  # after so many, the PMUs chosen stay and others are added
_WEAKEST_COUPLING = 1e-5
_NULL_COMPONENT = 1e-8


def minimal_placement(grid: Grid, redundant: bool = False, zero_injection: Iterable[int] = ()) -> list[str]:
    """The fewest real, live buses whose PMUs observe every live bus.

    `zero_injection` has the positions of the buses that inject nothing. If `redundant`, every line is
    measured and every bus is seen in two ways, so that any one channel or line can be checked.
    That rests on no zero injection, which leaves those to be checked too.
    """
    wanted = grid.is_live & np.array([bool(ends) for ends in grid.ends]) & (grid.is_unloaded | ~grid.is_added)
    buses = {
        name: nodes
        for name, nodes in nodes_by_bus(grid).items()
        if wanted[nodes].any() and not grid.is_added[nodes].any()
    }
    if not buses:
        raise UserError(
            f"{grid.name} has no live bus with a branch in service; check its switches and source"
        )
    own = _columns(buses.values(), len(grid.buses))
    sees = _columns((_seen_from(grid, nodes) for nodes in buses.values()), len(grid.buses))
    # Of equally few, prefer those that see the most, which leaves more to check one another.
    reach = sees.sum(axis=0)
    cost = 1 - reach / (reach.sum() + 1)
    if redundant:
        chosen = _redundant(grid, cost, own, sees, wanted)
    else:
        is_zero = (
            grid.is_added & grid.is_unloaded | np.isin(np.arange(len(wanted)), list(zero_injection))
        ) & wanted
        chosen = _observing(grid, cost, own, sees, wanted, np.flatnonzero(is_zero))
    return [bus for bus, is_chosen in zip(buses, chosen, strict=True) if is_chosen]


def _columns(members: Iterable[list[int]], rows: int) -> sparse.csr_array:
    """A column for each list, with ones in its rows."""
    lists = list(members)
    columns = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
    at = np.array([row for each in lists for row in each], int)
    return sparse.csr_array((np.ones(len(at)), (at, columns)), (rows, len(lists)))


def _cheapest(
    grid: Grid, cost: np.ndarray, constraints: list[LinearConstraint], least: np.ndarray | float = 0.0
) -> np.ndarray:
    result = milp(
        cost,
        constraints=constraints,
        integrality=cost > 0,
        bounds=(least, 1),
        options={"time_limit": _TIME_LIMIT_S, "mip_rel_gap": 0.1 / np.count_nonzero(cost)},
    )
    if result.x is None:
        raise UserError(f"no placement for {grid.name} was found in {_TIME_LIMIT_S:g} s; try a smaller grid")
    return (result.x > 0.5) & (cost > 0)


def _redundant(
    grid: Grid, cost: np.ndarray, own: sparse.csr_array, sees: sparse.csr_array, wanted: np.ndarray
) -> np.ndarray:
    """A bus has a PMU, or two neighbours' PMUs see it. A branch has a PMU at one end at least."""
    at_ends = sparse.csr_array(own[grid.from_bus] + own[grid.to_bus])
    # If either of an unloaded bus's two branches opens, both carry nothing. Only its voltage tells which.
    is_passage = grid.is_unloaded & np.array([len(ends) == 2 for ends in grid.ends])
    constraints = [
        LinearConstraint(own, lb=is_passage & wanted & ~grid.is_added),
        LinearConstraint(sees + own, lb=2 * (wanted & ~grid.is_added)),
        LinearConstraint(at_ends, lb=at_ends.sum(axis=1) > 0),
    ]
    return _cheapest(grid, cost, constraints)


def _observing(
    grid: Grid,
    cost: np.ndarray,
    own: sparse.csr_array,
    sees: sparse.csr_array,
    wanted: np.ndarray,
    zero: np.ndarray,
) -> np.ndarray:
    """Each zero injection is one more equation, which may be spent on that bus or on one neighbour."""
    around = [[bus, *grid.ends[bus]] for bus in zero.tolist()]
    spent_on = _columns(([node] for nodes in around for node in nodes), len(wanted))
    spent_by = _columns(([at] for at, nodes in enumerate(around) for _ in nodes), len(zero))
    buses, spare = len(cost), np.zeros(spent_on.shape[1])
    constraints = [
        LinearConstraint(sparse.hstack([sees, spent_on]), lb=wanted),
        LinearConstraint(sparse.hstack([sparse.csr_array((len(zero), buses)), spent_by]), ub=1),
    ]
    least = np.zeros(buses + len(spare))
    for search in count():
        chosen = _cheapest(grid, np.concatenate([cost, spare]), constraints, least)
        unseen = wanted & (sees @ chosen[:buses] == 0)
        # Counting equations misses those that depend on one another, as across a delta winding or a switch.
        cuts = [
            (own[[*hidden, *(far for node in hidden for far in grid.ends[node])]].sum(axis=0) > 0)
            & ~chosen[:buses]
            for hidden in _undetermined(grid, unseen, zero)
        ]
        if not (cuts := [np.concatenate([cut, spare]) for cut in cuts if cut.any()]):
            break
        constraints.append(LinearConstraint(sparse.csr_array(np.array(cuts)), lb=1))
        if search >= _FRESH_SEARCHES:
            least = chosen.astype(float)
    return chosen[:buses]


def _undetermined(grid: Grid, unseen: np.ndarray, zero: np.ndarray) -> Iterator[list[int]]:
    """Each group of the unseen buses that the zero injections do not fix."""
    nodes, rows = np.flatnonzero(unseen), grid.ybus[zero]
    equations = sparse.csr_array(sparse.diags_array(1 / abs(rows).sum(axis=1)) @ rows)[:, nodes]
    groups, group = connected_components(abs(equations).T @ abs(equations), directed=False)
    for members in (np.flatnonzero(group == each) for each in range(groups)):
        block = equations[:, members]
        _, values, directions = np.linalg.svd(block[np.flatnonzero(np.diff(block.indptr))].toarray())
        free = directions[np.count_nonzero(values > _WEAKEST_COUPLING) :]
        if len(free):
            yield nodes[members[abs(free).max(axis=0) > _NULL_COMPONENT]].tolist()


def _seen_from(grid: Grid, nodes: list[int]) -> list[int]:
    neighbours = sorted({far for node in nodes for far in grid.ends[node]} - set(nodes))
    if grid.has_phases and neighbours:
        # No zero-sequence voltage is seen through a delta winding.
        rows = [row for node in nodes for circuits in grid.ends[node].values() for row in circuits]
        across = grid.y_ends[rows][:, neighbours].toarray()
        largest = np.maximum(abs(across).max(axis=1, keepdims=True), 1e-100)
        hidden = null_space(across / largest, rcond=_WEAKEST_COUPLING)
        neighbours = [far for far, parts in zip(neighbours, hidden, strict=True) if np.allclose(parts, 0)]
    return nodes + neighbours
