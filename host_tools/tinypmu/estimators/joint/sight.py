"""What a set of rows can see and can check, on the grid as it is switched."""

from functools import cached_property, lru_cache

import numpy as np

from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.joint.islands import VAGUE_RAD, Adrift, adrift, components
from tinypmu.estimators.tolerant.network import Network


class Topology:
    def __init__(self, network: Network, joined: np.ndarray) -> None:
        self.network, self.joined, self.h = network, joined, network.h(joined)
        self._sight = lru_cache(32)(lambda used: Sight(self, np.frombuffer(used, bool)))

    def sight(self, used: np.ndarray) -> "Sight":
        return self._sight(used.tobytes())

    @cached_property
    def least_squares(self) -> LeastSquares:
        return LeastSquares(self.h, self.network.noise_pu)

    @cached_property
    def islands(self) -> np.ndarray:
        """By bus: a label that the buses joined by closed branches share."""
        network = self.network
        branches, known = network.model.grid.branches, network.branch_element >= 0
        closed = branches.closed.copy()
        closed[known] = self.joined[network.branch_element[known]].all(axis=1)
        return components(network.buses, branches.from_bus[closed], branches.to_bus[closed])

    @cached_property
    def is_cut_off(self) -> np.ndarray:
        """By bus: switching has parted it from every source and generator."""
        grid = self.network.model.grid
        sources = np.r_[grid.slack, grid.pv, np.flatnonzero(grid.generation_pu)].astype(int)
        return grid.is_live & ~np.isin(self.islands, self.islands[sources]) & bool(len(sources))


class Sight:
    def __init__(self, topology: Topology, used: np.ndarray) -> None:
        self.topology, self._used = topology, used

    @cached_property
    def unobservable(self) -> np.ndarray:
        """By bus."""
        return self.topology.least_squares.observability(self._used).unobservable

    @cached_property
    def critical(self) -> np.ndarray:
        """By row."""
        return self.topology.least_squares.critical(self._used)

    @cached_property
    def unchecked(self) -> np.ndarray:
        """By bus: it is observable only thanks to rows that nothing could contradict."""
        without = self.topology.least_squares.observability(self._used & ~self.critical)
        return without.unobservable & ~self.unobservable

    @cached_property
    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """By PMU and by bus: a label that is shared as far as rows tie their angles together."""
        network, (rows, buses) = self.topology.network, self.topology.h.nonzero()
        owner = np.r_[network.model.row_pmu, network.pmus + network.zero_buses][rows]
        chosen = self._used[rows]
        labels = components(network.pmus + network.buses, owner[chosen], network.pmus + buses[chosen])
        return labels[: network.pmus], labels[network.pmus :]

    def adrift(self, sigma_rad: np.ndarray) -> Adrift:
        network = self.topology.network
        if sigma_rad.max() <= VAGUE_RAD:
            return Adrift(np.array([], int), np.zeros(network.pmus), np.zeros(network.buses))
        return adrift(*self.groups, self.heard, sigma_rad)

    @cached_property
    def heard(self) -> np.ndarray:
        """By PMU."""
        network = self.topology.network
        return np.bincount(network.model.row_pmu, self._used[: network.channels]) > 0
