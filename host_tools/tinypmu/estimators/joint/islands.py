"""Groups of PMUs that share no bus with the others. Each has only its own clocks to tell its angle."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tinypmu.estimators.measurements import MeasurementModel

VAGUE_RAD = 0.02
"""A common angle that is less certain than this is too far from linear to estimate."""


class Islands:
    def __init__(self, model: MeasurementModel) -> None:
        self._rows, self._buses = model.h.nonzero()
        self._row_pmu, self._pmus = model.row_pmu, len(model.pmu_ids)
        self._size = self._pmus + len(model.grid.buses)
        self._labels = lru_cache(32)(self._label)

    def _label(self, used: bytes) -> np.ndarray:
        chosen = np.frombuffer(used, bool)[self._rows]
        ends = self._row_pmu[self._rows[chosen]], self._pmus + self._buses[chosen]
        links = sparse.csr_array((np.ones(chosen.sum()), ends), shape=(self._size, self._size))
        return connected_components(links, directed=False)[1]

    def adrift(self, used: np.ndarray, sigma_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the islands whose clocks are all vague: the best PMU of each, to which its angles are tied;
        and how uncertain that leaves them, by PMU and by bus (zero elsewhere).
        """
        if sigma_rad.max() <= VAGUE_RAD:
            return np.array([], int), np.zeros(self._pmus), np.zeros(self._size - self._pmus)
        labels = self._labels(used.tobytes())
        heard = np.bincount(self._row_pmu, used) > 0
        precision = np.bincount(labels[: self._pmus], heard / sigma_rad**2, self._size)
        vague = (precision > 0) & (precision < VAGUE_RAD**-2)
        common_rad = (vague / np.sqrt(np.maximum(precision, 1e-9)))[labels]
        ranked = np.argsort(sigma_rad, kind="stable")
        ranked = ranked[vague[labels[ranked]]]
        anchors = ranked[np.unique(labels[ranked], return_index=True)[1]]
        return anchors, common_rad[: self._pmus], common_rad[self._pmus :]
