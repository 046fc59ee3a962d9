"""SASE's Kalman gains. They depend on which frames arrive but not on their values, so they are stored."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from tinypmu.estimators.sase.linear_flow import LinearFlow

UNKNOWN_ANGLE_RAD = math.pi / math.sqrt(3)  # the deviation of an angle that could be anything
_COASTING_ERROR_RAD_S = 2 * math.pi * 0.02  # of the last known frequency, while no PMU reports
_SKEW_WANDER = 0.003  # of the skew's prior deviation, per second: 0.1 ppm for a plain crystal
_STORED_BYTES = 64 * 2**20


class Step(NamedTuple):
    """All that a frame's gain depends on, besides the frames before it."""

    elapsed_s: float
    since_pulse_s: float
    pulses: int
    """Whole seconds crossed since the frame before."""
    forgets_loads: bool
    fresh_offsets_rad: tuple[float | None, ...]
    """By PMU: the deviation with which its clock starts anew, or None where it runs on."""
    present: tuple[bool, ...]
    """By voltage channel."""


@dataclass(slots=True)
class Gain:
    transition: np.ndarray
    h: np.ndarray
    gain: np.ndarray
    weight: np.ndarray
    """The inverse of the innovation's covariance."""
    covariance: np.ndarray
    sigma: np.ndarray
    """Of each bus's magnitude, then of each angle."""
    following: dict[Step, "Gain"] = field(default_factory=dict)


class Gains:
    """The state is (loads, skews, offsets, common angle), with the clocks in radians.

    Only the combinations of load errors that the PMUs can see are states, two per channel at most.
    The others keep their prior. The sensors' errors count among the loads, and fade with them.
    This is exact, and makes the filter's size independent of the grid's.
    """

    def __init__(
        self,
        flow: LinearFlow,
        buses: np.ndarray,
        pmus: np.ndarray,
        sigma_pu: np.ndarray,
        *,
        sensor_sigma: np.ndarray,
        pmu_count: int,
        skew_sigma_rad_s: float,
        load_memory_s: float,
        free_angle: bool,
    ) -> None:
        self._skew_sigma_rad_s, self._load_memory_s = skew_sigma_rad_s, load_memory_s
        self._free_angle = free_angle
        count = len(flow.voltage_pu)
        rows = np.concatenate([buses, count + buses])
        seen = flow.spread @ np.linalg.qr(flow.spread[rows].T)[0]
        self._unseen_variance = np.maximum((flow.spread**2).sum(axis=1) - (seen**2).sum(axis=1), 0)
        sensors = np.diag(np.concatenate([sensor_sigma * abs(flow.voltage_pu[buses]), sensor_sigma]))
        sensors = sensors[:, sensors.any(axis=0)]

        self.loads = np.arange(seen.shape[1] + sensors.shape[1])
        self.skews = len(self.loads) + np.arange(pmu_count)
        self.offsets = self.skews + pmu_count
        self.size = len(self.loads) + 2 * pmu_count + 1
        self.to_buses = np.zeros((2 * count, self.size))
        """From the state to the change of each bus's magnitude and angle."""
        self.to_buses[:, : seen.shape[1]] = seen
        self.to_buses[count:, -1] = 1

        self._h, self._h_per_second = self.to_buses[rows], np.zeros((len(rows), self.size))
        self._h[:, seen.shape[1] : len(self.loads)] = sensors
        angle_rows = len(buses) + np.arange(len(buses))
        self._h[angle_rows, self.offsets[pmus]] = 1
        self._h_per_second[angle_rows, self.skews[pmus]] = 1
        self._noise = np.concatenate([sigma_pu, sigma_pu / abs(flow.voltage_pu[buses])]) ** 2
        self._after_reset: dict[Step, Gain] = {}
        self._room_bytes = _STORED_BYTES

    def next(self, last: Gain | None, step: Step) -> Gain:
        """The gain for a step after `last`, which is None at the start."""
        resets = step.forgets_loads and None not in step.fresh_offsets_rad and any(step.present)
        stored = self._after_reset if resets or last is None else last.following
        if resets:
            step = step._replace(elapsed_s=0.0, pulses=0)
        if step in stored:
            return stored[step]
        gain = self._compute(None if resets else last, step)
        if resets or last is not None:
            stored[step] = gain
        self._room_bytes -= 5 * gain.covariance.nbytes + gain.sigma.nbytes
        if self._room_bytes < 0:
            self._forget()
        return gain

    def _forget(self) -> None:
        # One by one: dropping a long chain at once would recurse as deep as it is long.
        pending = [self._after_reset]
        while pending:
            stored = pending.pop()
            pending += [gain.following for gain in stored.values()]
            stored.clear()
        self._room_bytes = _STORED_BYTES

    def _compute(self, last: Gain | None, step: Step) -> Gain:
        before = np.zeros((self.size, self.size)) if last is None else last.covariance
        transition, noise = self._dynamics(step, math.sqrt(before[-1, -1]) if last else UNKNOWN_ANGLE_RAD)
        prior = transition @ before @ transition.T + np.diag(noise)
        rows = np.tile(step.present, 2)
        h = (self._h + step.since_pulse_s * self._h_per_second)[rows]
        weight = np.linalg.inv(h @ prior @ h.T + np.diag(self._noise[rows]))
        gain = prior @ h.T @ weight
        kept = np.eye(self.size) - gain @ h
        covariance = kept @ prior @ kept.T + gain * self._noise[rows] @ gain.T
        variance = ((self.to_buses @ covariance) * self.to_buses).sum(axis=1) + self._unseen_variance
        return Gain(transition, h, gain, weight, covariance, np.sqrt(np.maximum(variance, 0)))

    def _dynamics(self, step: Step, angle_sigma_rad: float) -> tuple[np.ndarray, np.ndarray]:
        """The transition, and the variance added to each state."""
        transition, noise = np.eye(self.size), np.zeros(self.size)
        # Loads fade back to the forecast, so that their uncertainty never outgrows it.
        kept = math.exp(-step.elapsed_s / self._load_memory_s) if self._load_memory_s else 1.0
        kept *= not step.forgets_loads
        transition[self.loads, self.loads], noise[self.loads] = kept, 1 - kept**2
        for skew, offset, fresh_rad in zip(self.skews, self.offsets, step.fresh_offsets_rad, strict=True):
            if fresh_rad is None:
                transition[offset, skew] = step.pulses
                noise[skew] = (_SKEW_WANDER * self._skew_sigma_rad_s) ** 2 * step.elapsed_s
            else:
                transition[[skew, offset]] = 0
                noise[[skew, offset]] = self._skew_sigma_rad_s**2, fresh_rad**2
        # The common angle is found anew in each frame, so the grid's frequency may do anything.
        transition[-1] = 0
        if self._free_angle:
            coasted_rad = angle_sigma_rad + _COASTING_ERROR_RAD_S * step.elapsed_s
            noise[-1] = min(math.inf if any(step.present) else coasted_rad, UNKNOWN_ANGLE_RAD) ** 2
        return transition, noise

    def inherit(self, old: "Gains", last: Gain, state: np.ndarray) -> tuple[Gain, np.ndarray]:
        """Take over the clocks from the gains of an earlier forecast; the loads start from the new one."""
        clocks = slice(len(old.loads), None)
        covariance = block_diag(np.eye(len(self.loads)), last.covariance[clocks, clocks])
        inherited = Gain(last.transition, last.h, last.gain, last.weight, covariance, last.sigma)
        return inherited, np.concatenate([np.zeros(len(self.loads)), state[clocks]])
