"""Where to draw each vertex of a graph, so that distances on the page follow those along its edges."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

_ROUNDS = 120
_TRIES, _TRIED_UP_TO = 16, 150  # a small graph is laid out several times, and the clearest kept
_CROWDED = 0.3  # of an edge's length


def graph_of(count: int, ends: np.ndarray) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(count, count))


def areas(graph: sparse.csr_matrix, count: int) -> tuple[list[int], np.ndarray]:
    """`count` centres, each the furthest from those before it, and for each vertex the nearest's number."""
    graph = graph + graph.T
    centres: list[int] = []
    area, hops = np.zeros(graph.shape[0], int), np.full(graph.shape[0], np.inf)
    for number in range(count):
        centres.append(int(hops.argmax()))
        from_centre = csgraph.dijkstra(graph, indices=centres[-1], unweighted=True, limit=hops.max())
        area[from_centre < hops] = number
        hops = np.minimum(hops, from_centre)
    return centres, area


def lay_out(count: int, ends: np.ndarray, leftmost: int) -> np.ndarray:
    """A row of x and y for each vertex, in lengths of an edge, wider than high. Always the same."""
    if count == 1:
        return np.zeros((1, 2))
    hops = csgraph.shortest_path(graph_of(count, ends), directed=False, unweighted=True)
    hops[np.isinf(hops)] = 0.6 * hops[np.isfinite(hops)].max() + 2  # islands lie beside the rest
    start, rng = _classical_scaling(hops), np.random.default_rng(0)
    # Even the first try is shaken, or two leaves of one vertex would stay on top of each other.
    shakes = np.linspace(0.1, hops.max() / 2, _TRIES if count <= _TRIED_UP_TO else 1)
    tries = [_relax(start + shake * rng.standard_normal(start.shape), hops) for shake in shakes]
    points = min(tries, key=lambda points: _clutter(points, ends)) if len(tries) > 1 else tries[0]
    points = points @ linalg.svd(points, full_matrices=False)[2].T
    return points * np.where(points[leftmost] > 0, -1, 1)


def _classical_scaling(hops: np.ndarray) -> np.ndarray:
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = linalg.eigh(-centred / 2)
    return vectors[:, -2:] * np.sqrt(abs(values[-2:]))


def _relax(points: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Stress majorisation: minimise the sum over pairs of (distance / hops - 1)^2. The mean ends at zero."""
    per_hop = np.divide(1, hops, where=hops > 0, out=np.zeros_like(hops))
    inverse = linalg.inv(np.diag((per_hop**2).sum(axis=1)) - per_hop**2 + 1 / len(hops))
    for _ in range(_ROUNDS):
        pull = per_hop / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points


def _clutter(points: np.ndarray, ends: np.ndarray) -> float:
    """Crossings, and vertices that lie on an edge that is not theirs."""
    vertices = points @ [1, 1j]
    start, end = vertices[ends.T]
    along = (vertices - start[:, None]) / (end - start)[:, None]  # each edge runs from 0 to 1
    side = np.sign(along.imag.round(9))
    parts = side[:, ends[:, 0]] * side[:, ends[:, 1]] < 0
    off_edge = abs(along - along.real.clip(0, 1)) * abs(end - start)[:, None]
    return (parts & parts.T).sum() / 2 + (off_edge < _CROWDED).sum()
