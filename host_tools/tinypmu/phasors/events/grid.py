"""Hands the valid measurements of one PMU, under one configuration, to the watches on the grid."""

import math

import numpy as np

from tinypmu.phasors.block import Block, Channels, wrapped_deg
from tinypmu.phasors.events.event import Emit, PmuEvent
from tinypmu.phasors.events.motion import SHARE, TIME, MotionWatch
from tinypmu.phasors.events.thresholds import Thresholds
from tinypmu.phasors.events.voltage import VoltageWatch
from tinypmu.report import STAT_BY_ARRIVAL
from tinypmu_edge import status

_BREAK_S = 5.0  # without a measurement, after which grid events end
_LEAST_SHARE = 0.3  # of the voltage before; with less, angle and frequency mean little
_WILD_HZ = 12.0  # from nominal: a dead input, not a grid


class GridWatch:
    def __init__(
        self, pmu: int, channels: Channels, period_s: float, thresholds: Thresholds, emit: Emit
    ) -> None:
        self._pmu, self._channels, self._period_s = pmu, channels, period_s
        self._thresholds, self._emit = thresholds, emit
        self._names = channels.voltages
        self._voltages = np.array([channels.phasors.index(name) for name in self._names], int)
        self._voltage = VoltageWatch(pmu, self._names, period_s, thresholds, emit)
        self._motion: MotionWatch | None = None
        self._nominal_hz: float | None = channels.nominal_hz
        self._break_s = max(_BREAK_S, 3 * period_s)
        self._last_s = self._sound_s = math.inf

    def suits(self, channels: Channels, period_s: float) -> bool:
        return period_s == self._period_s and (channels is self._channels or channels == self._channels)

    def take(self, block: Block, now_s: float) -> None:
        time_s = block.time_s
        if len(block) > 1 and time_s[-1] - time_s[0] > self._break_s:
            step_s = np.diff(time_s)
            if step_s.max() > self._break_s:
                row = int(step_s.argmax()) + 1
                self.take(block[:row], time_s[row - 1])
                self.take(block[row:], now_s)
                return
        if (time_s[0] if len(block) else now_s) - self._last_s > self._break_s:
            self.close()
        if len(block):
            self._last_s = time_s[-1]
            self._measure(block)

    def _measure(self, block: Block) -> None:
        time_s, count = block.time_s, len(block)
        share, angle_deg, channel = np.ones(count), np.zeros(count), ""
        if self._names:
            voltages = block.phasors[:, self._voltages]
            main_share = self._voltage.take(time_s, voltages)
            if main_share is None or self._voltage.main is None:
                return
            main = voltages[:, self._voltage.main]
            share, channel = main_share, self._names[self._voltage.main]
            angle_deg = np.arctan2(main.imag, main.real) * (180 / math.pi)
        if self._motion is None:
            if self._nominal_hz is None and (is_known := np.abs(block.freq_hz - 55) < 15).any():
                self._nominal_hz = 50 if np.median(block.freq_hz[is_known]) < 55 else 60
            self._motion = MotionWatch(
                self._pmu, self._period_s, self._nominal_hz, self._thresholds, self._emit
            )

        slip_hz = block.freq_hz - (self._nominal_hz or math.nan)
        is_timed = block.stat & (status.SYNC_LOST | STAT_BY_ARRIVAL) == 0
        columns = np.array([time_s, slip_hz, block.rocof_hz_s, angle_deg, share, is_timed])
        if not (
            math.isfinite(columns.sum()) and share.min() > _LEAST_SHARE and abs(slip_hz).max() < _WILD_HZ
        ):
            columns = _sound(columns, has_angle=bool(self._names))
        if (columns[TIME, 0] if columns.size else time_s[-1]) - self._sound_s > self._break_s:
            self._motion.close()
        if columns.size:
            self._sound_s = columns[TIME, -1]
            self._motion.take(columns, channel)

    def in_progress(self) -> list[PmuEvent | None]:
        return self._voltage.in_progress() + (self._motion.in_progress() if self._motion else [])

    def close(self) -> None:
        self._voltage.close()
        if self._motion:
            self._motion.close()


def _sound(columns: np.ndarray, has_angle: bool) -> np.ndarray:
    """Leave out reports without a voltage. Work out the frequency and ROCOF of a source that gives none."""
    columns = columns[:, (columns[SHARE] > _LEAST_SHARE) & np.isfinite(columns[SHARE])]
    time_s, slip_hz, rocof_hz_s, angle_deg, *_ = columns
    if len(time_s) > 1:
        if has_angle and np.isnan(slip_hz).all():
            turning_hz = wrapped_deg(np.diff(angle_deg)) / (360 * np.diff(time_s))
            slip_hz[:] = np.interp(time_s, (time_s[1:] + time_s[:-1]) / 2, turning_hz)
        if np.isnan(rocof_hz_s).all():
            rocof_hz_s[:] = np.gradient(slip_hz, time_s - time_s[0])
    return columns[:, np.isfinite(columns).all(axis=0) & (np.abs(slip_hz) < _WILD_HZ)]
