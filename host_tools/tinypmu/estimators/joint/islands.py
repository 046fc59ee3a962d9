"""Groups of PMUs that share no bus with the others. Each has only its own clocks to tell its angle."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

VAGUE_RAD = 0.02
"""A common angle that is less certain than this is too far from linear to estimate."""


def components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(links, directed=False)[1]


class Adrift(NamedTuple):
    """Of the groups whose clocks are all vague."""

    anchors: np.ndarray
    """The best PMU of each, to which its angles are tied."""
    pmu_rad: np.ndarray
    bus_rad: np.ndarray
    """How uncertain that leaves each offset and each angle; zero in the other groups."""


def adrift(of_pmu: np.ndarray, of_bus: np.ndarray, heard: np.ndarray, sigma_rad: np.ndarray) -> Adrift:
    """The first two arguments label each PMU and each bus with its group."""
    precision = np.bincount(of_pmu, heard / sigma_rad**2, len(of_pmu) + len(of_bus))
    vague = (precision > 0) & (precision < VAGUE_RAD**-2)
    common_rad = vague / np.sqrt(np.maximum(precision, 1e-9))
    ranked = np.argsort(np.where(heard, sigma_rad, np.inf), kind="stable")
    ranked = ranked[vague[of_pmu[ranked]]]
    anchors = ranked[np.unique(of_pmu[ranked], return_index=True)[1]]
    return Adrift(anchors, common_rad[of_pmu], common_rad[of_bus])
