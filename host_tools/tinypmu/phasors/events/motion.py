"""Events in how the phasor turns: angle jumps, frequency and ROCOF excursions, and oscillations.

A PMU shows an angle jump as a pulse of frequency, and a step of frequency as a pulse of ROCOF. Running
medians drop those pulses and leave the start of a true excursion where it is.
"""

import math

import numpy as np

from tinypmu.phasors.block import wrapped_deg
from tinypmu.phasors.events.event import Emit, PmuEvent
from tinypmu.phasors.events.excursion import Excursion, Instants, instants_of, longest_hole_s
from tinypmu.phasors.events.jumps import LEAST_STRIDE, Jump, find_jumps, running_median
from tinypmu.phasors.events.oscillation import OscillationWatch
from tinypmu.phasors.events.thresholds import Thresholds

TIME, SLIP, ROCOF, ANGLE, SHARE, SYNCHRONISED = range(6)
"""The rows of what `MotionWatch` takes. Slip is frequency less nominal; share is of the voltage before."""

_REACH_S = 0.16
_CONTEXT = 4  # reaches that are needed on each side of a report to judge it
_LEAST_STRIDE_DEG = 1.0  # smaller jumps than the threshold still upset the frequency
_VOLTAGE_STEP = 0.03  # from one report to the next
_SAGGED = 0.05
_FIRST_JUMP_BONUS = 1.25  # of a jump and the jump back, the first gives the value


class MotionWatch:
    def __init__(
        self, pmu: int, period_s: float, nominal_hz: float | None, thresholds: Thresholds, emit: Emit
    ) -> None:
        self._period_s, self._nominal_hz, self._limits = period_s, nominal_hz, thresholds
        # A class M window rings for five reports. Below 10 frames/s there is no class M.
        self._reach = max(6, round(_REACH_S / period_s)) if period_s < 0.11 else 2
        self._least_stride_deg = min(LEAST_STRIDE * thresholds.angle_jump_deg, _LEAST_STRIDE_DEG)
        self._frequency = Excursion(pmu, "frequency", "Hz", 5.0, emit)
        self._rocof = Excursion(pmu, "rocof", "Hz/s", 2.0, emit)
        self._jump = Excursion(pmu, "angle_jump", "degrees", 0.5, emit)
        self._oscillation = OscillationWatch(pmu, period_s, thresholds, emit)
        self._columns = np.empty((6, 0))
        self._judged = 0
        self._channel = ""

    def take(self, columns: np.ndarray, channel: str) -> None:
        """`channel` names the voltage whose angle and share these are."""
        if self._channel != channel:
            self.close()
            self._channel = channel
        self._columns = np.concatenate([self._columns, columns], axis=1)
        context = _CONTEXT * self._reach
        if (until := self._columns.shape[1] - context) > self._judged:
            self._judge(slice(self._judged, until))
            self._columns, self._judged = self._columns[:, max(until - context, 0) :], min(until, context)

    def _judge(self, rows: slice) -> None:
        time_s, slip_hz, rocof_hz_s, angle_deg, share, _ = self._columns
        limits, reach = self._limits, self._reach
        stride_deg, share_step = wrapped_deg(angle_deg[1:] - angle_deg[:-1]), np.abs(share[1:] - share[:-1])
        may_jump = stride_deg.max() - stride_deg.min() >= self._least_stride_deg
        jumps = self._find_jumps() if may_jump else []

        steps = [jump.row for jump in jumps]
        if share_step.max() > _VOLTAGE_STEP:
            is_sudden = share_step > np.maximum(_VOLTAGE_STEP, 4 * np.median(share_step))
            steps += (np.flatnonzero(is_sudden) + 1).tolist()
        is_calm = np.ones(len(time_s), bool)
        for row in steps:  # some PMUs filter their frequency further, and so are late
            is_calm[max(row - reach, 0) : row + reach + reach // 2] = False

        if jumps or self._jump.start_s is not None:
            self._follow_jumps(rows, jumps)
        if self._nominal_hz and self._may_pass(self._frequency, slip_hz, limits.frequency_hz):
            size, extreme = np.abs(running_median(slip_hz, reach)), running_median(slip_hz, 1)
            proof = np.abs(extreme) * is_calm / limits.frequency_hz
            self._follow(self._frequency, rows, size / limits.frequency_hz, self._nominal_hz + extreme, proof)
        if self._may_pass(self._rocof, rocof_hz_s, limits.rocof_hz_s):
            # The mean is the quieter of the two, and the median the one that ignores a pulse.
            median = running_median(rocof_hz_s, reach)
            side = min(reach, math.ceil(_REACH_S / self._period_s))
            mean = np.convolve(rocof_hz_s, np.full(2 * side + 1, 1 / (2 * side + 1)))[side:-side]
            value = np.where(np.abs(mean) < np.abs(median), mean, median)
            proof = np.abs(value) * is_calm / limits.rocof_hz_s
            is_away = np.abs(slip_hz) >= limits.frequency_hz  # the way back belongs to the way out
            self._follow(self._rocof, rows, np.abs(median) / limits.rocof_hz_s, value, proof, is_away)

        calm = self._columns[:, rows][:, is_calm[rows]] if steps else self._columns[:, rows]
        if calm.shape[1]:
            self._oscillation.take(calm[TIME], calm[SLIP], calm[SHARE], self._channel)

    def _may_pass(self, excursion: Excursion, values: np.ndarray, threshold: float) -> bool:
        return excursion.start_s is not None or int(np.count_nonzero(abs(values) >= threshold)) > self._reach

    def _instants(self, rows: slice) -> Instants:
        time_s = self._columns[TIME]
        before_s = time_s[rows.start - 1] if rows.start else -math.inf
        return instants_of(time_s[rows], before_s, self._period_s)

    def _follow(
        self,
        excursion: Excursion,
        rows: slice,
        size: np.ndarray,
        value: np.ndarray,
        proof: np.ndarray,
        is_unsettled: np.ndarray | bool = False,
    ) -> None:
        unrest, channel = np.maximum(size, is_unsettled), [""] * len(size)
        excursion.follow(self._instants(rows), size[rows], value[rows], channel, unrest[rows], proof[rows])

    def _find_jumps(self) -> list[Jump]:
        time_s, slip_hz, _, angle_deg, *_ = self._columns
        usual_hz = np.sort(slip_hz)[len(slip_hz) // 2]
        return find_jumps(time_s, angle_deg, usual_hz, self._reach, self._least_stride_deg)

    def _follow_jumps(self, rows: slice, jumps: list[Jump]) -> None:
        time_s, *_, share, synchronised = self._columns
        size_deg = np.zeros(len(time_s))
        for row, jump_deg, doubt_deg in jumps:
            near = synchronised[max(row - self._reach, 0) : row + self._reach]
            is_seen = time_s[row] - time_s[row - 1] <= self._period_s + longest_hole_s(self._period_s)
            # A clock that is set, or has lost its source, turns the angle too.
            if is_seen and near.all() and abs(jump_deg) > doubt_deg:
                size_deg[row] = jump_deg
        size_deg, instants = size_deg[rows], self._instants(rows)
        size = np.abs(size_deg) / self._limits.angle_jump_deg
        proof = size.copy()
        if self._jump.start_s is None:
            proof[np.argmax(size >= 1)] *= _FIRST_JUMP_BONUS
        unrest = np.maximum(size, np.abs(share[rows] - 1) > _SAGGED)  # the jump back ends a sag
        self._jump.follow(instants, size, size_deg, [self._channel] * len(size), unrest, proof)

    def in_progress(self) -> list[PmuEvent | None]:
        return [self._frequency.event, self._rocof.event, self._jump.event, self._oscillation.event]

    def close(self) -> None:
        count = self._columns.shape[1]
        if count > max(self._judged, 2):
            self._judge(slice(self._judged, count))
        self._columns, self._judged = self._columns[:, :0], 0
        for each in (self._frequency, self._rocof, self._jump, self._oscillation):
            each.close()
