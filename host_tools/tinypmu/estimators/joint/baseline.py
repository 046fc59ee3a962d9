"""The errors that the sensors and the grid file have shown so far.

They are constant, so a frame less the baseline's errors is wrong only in proportion to how far the flows
have moved since. That shows a drifting clock or a tap step long before it leaves the tolerances.
"""

from dataclasses import replace

import numpy as np

from tinypmu.estimators.joint.causes import FREE
from tinypmu.estimators.tolerant.fit import Fit
from tinypmu.estimators.tolerant.kernels import SIZE
from tinypmu.estimators.tolerant.normal import Problem

_MEMORY_S = 30.0
_LEAST_FRAMES = 10
_WANDER = 0.1  # the share of a sensor's tolerance that is not constant


class Baseline:
    """Kept at the angle of its first frame."""

    def __init__(self, level: Fit, bus_groups: np.ndarray, joined: np.ndarray) -> None:
        self._layout, self._network = level.layout, level.layout.network
        self.joined = joined
        self._row_groups = bus_groups[self._network.row_bus]
        self._bias_pu, self._columns_pu = level.residual_pu + level.added_pu, level.columns_pu.copy()
        self._phasors_pu, self.voltage_pu = level.turned_pu, level.voltage_pu.copy()
        self._frames, self._absent_s = level.problem.used.astype(float), np.zeros(self._network.rows)
        self.sigma = np.sqrt(level.variance)
        """By state: how well it was known at the start. Nothing measured from it is known better."""

    @property
    def rows(self) -> np.ndarray:
        return self._frames > 0

    def average(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The phasors without the clocks' offsets, the ports' currents, and by row of how many frames."""
        return self._phasors_pu, self._columns_pu, self._frames

    def _turns(self, level: Fit) -> np.ndarray:
        """By row. Each island turns at its own frequency."""
        leads = (level.voltage_pu * self.voltage_pu.conj())[self._network.row_bus] * level.problem.used
        real, imaginary = (np.bincount(self._row_groups, part) for part in (leads.real, leads.imag))
        return np.exp(1j * np.arctan2(imaginary, real))[self._row_groups]

    def problem(
        self,
        level: Fit,
        used: np.ndarray,
        noise_variance: np.ndarray,
        more_variance: np.ndarray,
        tolerance_scale: float,
    ) -> tuple[Problem, np.ndarray]:
        """The frame of `level` less the baseline's errors, and the ports' currents less the baseline's."""
        layout, network, turns = self._layout, self._network, self._turns(level)
        moved_pu = abs(level.turned_pu - turns * self._phasors_pu)
        variance = (
            tolerance_scale * network.gain_sigma**2 * (moved_pu**2 + (_WANDER * abs(self._phasors_pu)) ** 2)
        )
        variance += noise_variance * (1 + 1 / np.maximum(self._frames, 1)) + more_variance
        variance += (_WANDER * network.shunt_sigma_pu) ** 2
        sigma = level.problem.sigma.copy()
        # An impedance that is set free may have changed, so all its current counts.
        is_constant = layout.by_element(sigma)[network.port_element, SIZE] < FREE
        columns_pu = level.columns_pu - is_constant * turns[network.port_row] * self._columns_pu
        sigma[layout.offsets] = np.hypot(sigma[layout.offsets], self.sigma[layout.offsets])
        problem = replace(
            level.problem,
            used=used & self.rows,
            variance=variance,
            sigma=sigma,
            bias_pu=turns * self._bias_pu,
        )
        return problem, columns_pu

    def absorb(self, level: Fit, change: Fit, elapsed_s: float) -> None:
        used, back, ports = change.problem.used, self._turns(level).conj(), self._network.port_row
        self._absent_s = np.where(used, 0, self._absent_s + elapsed_s)
        most_frames = max(_MEMORY_S / max(elapsed_s, 1e-3), _LEAST_FRAMES)
        self._frames = np.minimum(self._frames + used, most_frames) * (self._absent_s < _MEMORY_S)
        share = used / np.maximum(self._frames, 1)
        self._bias_pu += share * back * (change.residual_pu + change.added_pu)
        self._phasors_pu += share * (back * change.turned_pu - self._phasors_pu)
        self._columns_pu += share[ports] * (back[ports] * level.columns_pu - self._columns_pu)
