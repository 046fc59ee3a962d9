"""A Kalman filter over the voltages, the clocks and the common frequency, for an exact model.

It averages noise over frames. With tolerances that gains next to nothing, as their errors do not average out.
"""

import cmath

import numpy as np
from scipy.special import chdtri

from tinypmu.estimators.algebra.posterior import UNKNOWN_OFFSET_RAD
from tinypmu.estimators.joint.clocks import ClockStep
from tinypmu.estimators.joint.memory import Memory
from tinypmu.estimators.joint.trial import Trial

_LONGEST_STEP_S = 1.5  # after a longer gap, the voltages are found afresh
_JUMP_CHANCE = 1e-6


class Smoother:
    def __init__(self, trial: Trial, dense: bool, voltage_walk_pu: float, freq_walk_hz: float) -> None:
        network, self.topology = trial.bench.network, trial.sight.topology
        self._memory = Memory(self.topology.h, network.row_pmu, dense, voltage_walk_pu, freq_walk_hz)
        self._known = np.zeros(network.buses, bool)
        self._adrift, self._free = np.zeros((2, network.pmus), bool)
        self._is_new = True

    def step(
        self, trial: Trial, clocks: ClockStep, elapsed_s: float, reported_rad_s: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The voltages, the covariances of their parts, and the offsets."""
        memory, bench, level = self._memory, trial.bench, trial.level
        sigma_rad, network = trial.clock_sigma_rad, bench.network
        anchors, common_rad, _ = trial.sight.adrift(sigma_rad)
        heard = trial.sight.heard
        clocks.restarted |= self._is_new
        if (self._adrift & heard & (common_rad == 0)).any():
            # A good clock has joined them, and what they knew was relative to a bad one.
            clocks.restarted |= self._adrift
            memory.knows_voltages = False
        memory.knows_voltages &= 0 < elapsed_s <= _LONGEST_STEP_S
        known = self._known & memory.knows_voltages
        memory.predict(elapsed_s, clocks, sigma_rad, reported_rad_s, lost=~known)

        turn, free = cmath.exp(1j * memory.phase_rad) / bench.motion.phase, sigma_rad >= UNKNOWN_OFFSET_RAD
        level_rad, variance = level.state[bench.layout.offsets], level.variance[bench.layout.offsets]
        step_rad = np.angle(np.exp(1j * (level_rad - memory.offset_rad)))
        has_stepped = step_rad**2 > bench.state_gate * variance
        freed = free & (clocks.restarted | ~self._free | has_stepped & (common_rad == 0))
        memory.offset_rad[freed] = level_rad[freed]
        memory.voltage_pu[~known] = level.voltage_pu[~known] / turn
        weights = trial.used / (bench.noise_scale * network.noise_pu**2)
        for with_voltages in dict.fromkeys([memory.knows_voltages, False]):
            prior = memory.prior(sigma_rad, freed, anchors, with_voltages)
            posterior = memory.fitter.fit(prior, level.problem.phasors_pu / turn, weights)
            # The screen has passed the frame, so if it contradicts the memory, the grid itself has moved.
            surprise = posterior.cost - level.cost
            if surprise < chdtri(2 * network.buses + network.pmus, _JUMP_CHANCE):
                break
        self._known = ~trial.sight.unobservable
        memory.absorb(posterior, elapsed_s, seen=known & self._known)
        self._adrift, self._free, self._is_new = np.where(heard, common_rad > 0, self._adrift), free, False
        return memory.voltage_pu * turn, memory.fitter.part_covariance(posterior), memory.offset_rad.copy()
