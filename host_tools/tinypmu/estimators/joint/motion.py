"""How the phasors moved from one frame to the next, before any model is asked.

PMUs filter differently, above all classes P and M, so they disagree while the grid moves fast.
"""

import cmath
import math

import numpy as np

from tinypmu.estimators.tolerant.network import Network

_MOVED_SIGMAS = 10
_MOVED_SHARE = 0.005
_FILTER_S = 0.25  # no PMU's window reaches much further from its report
_FILTER_SHARE = 0.15  # of a frame's movement, by which two filters may differ
_FADING_S = 0.4
_LIVE_PU = 0.3


class Motion:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._last_pu = np.zeros(network.rows, complex)
        self.previous_pu = self._last_pu
        """By row: its reading before this frame's."""
        self._step_pu, self._sustained_pu, self._peak_pu = np.zeros((3, network.rows))
        self._still_s = math.inf
        self.turn = self.phase = 1 + 0j
        """Of the whole grid: since the last frame, and since the first."""
        self.restless_s = 0.0
        """For how long several PMUs have been moving; zero on a quiet grid."""
        self.moved = self.is_new = np.zeros(network.rows, bool)
        """By row; the second is that it is heard for the first time."""
        self._heard = np.zeros(network.rows, bool)
        self.before_pu = np.zeros(network.rows)
        """By row: the largest size that it had of late."""

    @property
    def variance(self) -> np.ndarray:
        """By row: what is allowed for differences between filters."""
        return (_FILTER_SHARE * self._sustained_pu) ** 2

    def follow(
        self, phasors_pu: np.ndarray, present: np.ndarray, elapsed_s: float, noise_scale: float
    ) -> np.ndarray:
        """Returns the phasors turned back by `phase`, so that they rest while the grid is steady."""
        network, sizes_pu = self._network, abs(phasors_pu)
        leads = (phasors_pu * self._last_pu.conj())[network.is_voltage] / self.phase
        leads = leads[abs(leads) > _LIVE_PU**2]
        self.turn = 1 + 0j
        if len(leads):
            mean = cmath.exp(1j * cmath.phase(leads.sum()))
            self.turn = mean * cmath.exp(1j * np.sort(np.angle(leads / mean))[len(leads) // 2])
        self.phase *= self.turn / abs(self.phase)
        phasors_pu = phasors_pu / self.phase
        self.previous_pu = self._last_pu
        step_pu = abs(phasors_pu - self._last_pu) * (present & self._heard)
        self.moved = step_pu > _MOVED_SIGMAS * noise_scale**0.5 * network.sigma_pu + _MOVED_SHARE * sizes_pu
        movers = network.model.row_pmu[self.moved[: network.channels]]
        is_moving = elapsed_s <= _FILTER_S and len(movers) > 0 and movers[0] != movers[-1]
        self._still_s = 0.0 if is_moving else self._still_s + elapsed_s
        self.restless_s = self.restless_s + elapsed_s if self._still_s < _FILTER_S else 0.0

        fading = math.exp(-elapsed_s / _FADING_S)
        # One step alone is switching or a fault; what lasts two frames is a swing.
        self._sustained_pu = np.maximum(
            fading * self._sustained_pu, is_moving * np.minimum(step_pu, self._step_pu)
        )
        self.before_pu, self.is_new = self._peak_pu, present & ~self._heard
        self._peak_pu = np.where(
            present, np.maximum(max(fading, 0.7) * self._peak_pu, sizes_pu), self._peak_pu
        )
        self._step_pu = np.where(present, step_pu, self._step_pu)
        self._last_pu = np.where(present, phasors_pu, self._last_pu)
        self._heard |= present
        return phasors_pu
