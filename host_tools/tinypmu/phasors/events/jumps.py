"""Steps in an angle that also turns, swings and is noisy."""

from typing import NamedTuple

import numpy as np

from tinypmu.phasors.block import wrapped_deg

LEAST_STRIDE = 0.2
"""Of a jump, the share that at least one report takes: a window spreads it over several."""
_STANDS_OUT = 4.0  # times the usual stride nearby, which a swing or noise does not
_SIDE_LOBE = 0.4  # a class M window rings by less than this
_UNKNOWN_HZ = 0.03  # how far the frequency may have strayed, unseen, between two reports


class Jump(NamedTuple):
    row: int
    """Of the first report past its middle."""
    size_deg: float
    doubt_deg: float


def running_median(values: np.ndarray, reach: int) -> np.ndarray:
    """Over `reach` values on each side. It drops pulses up to that long, and keeps steps and ramps."""
    reach = min(reach, len(values) - 1)
    padded = np.concatenate([values[reach:0:-1], values, values[-2 : -reach - 2 : -1]])
    windows = padded[np.arange(len(values))[:, None] + np.arange(2 * reach + 1)]
    return np.sort(windows, axis=1)[:, reach]


def find_jumps(
    time_s: np.ndarray, angle_deg: np.ndarray, slip_hz: float, reach: int, least_deg: float
) -> list[Jump]:
    """The jumps that some report shows by `least_deg`. `slip_hz` is roughly the distance from nominal."""
    span_s = np.diff(time_s)
    turning_hz = slip_hz + wrapped_deg(np.diff(angle_deg) - 360 * slip_hz * span_s) / (360 * span_s)
    drift_hz = running_median(turning_hz, reach)
    stride = wrapped_deg(360 * (turning_hz - drift_hz) * span_s)
    size, bend = np.abs(stride), np.abs(np.diff(turning_hz, prepend=turning_hz[0])) * 360 * span_s.min()

    peaks: list[int] = []
    for row in sorted(np.flatnonzero(size >= least_deg).tolist(), key=lambda row: -size[row]):
        is_peak = size[row] == size[max(row - 1, 0) : row + 2].max()
        is_peak &= size[row] > _SIDE_LOBE * size[max(row - reach, 0) : row + reach + 1].max()
        if is_peak and all(abs(row - other) > 2 for other in peaks):
            sides = slice(max(row - 2 * reach - 1, 0), max(row - 1, 0)), slice(row + 2, row + 2 * reach + 2)
            usual = max(_middle(values[side]) for values in (size, bend) for side in sides)
            peaks += [row] if size[row] > _STANDS_OUT * usual else []
    peaks.sort()

    jumps = []
    for number, row in enumerate(peaks):
        first = (peaks[number - 1] + row) // 2 + 1 if number else 0
        last = (row + peaks[number + 1]) // 2 if number + 1 < len(peaks) else len(stride) - 1
        rows = np.arange(max(first, row - reach), min(last, row + reach) + 1)
        floor = max(0.01 * size[row], 3 * _middle(size[max(row - 2 * reach, 0) : row + 2 * reach]))
        moved = rows[(size[rows] > floor) | (np.abs(rows - row) <= 1)]
        # A frequency that changes just then leaves it open how far the angle should have turned.
        change_hz = abs(drift_hz[max(row - 2, 0)] - drift_hz[min(row + 2, len(stride) - 1)])
        doubt_deg = 360 * (span_s[row] * (_UNKNOWN_HZ + change_hz / 2) + 1.5 * span_s.min() * change_hz)
        jumps.append(Jump(row + 1, float(stride[moved[0] : moved[-1] + 1].sum()), doubt_deg))
    return jumps


def _middle(values: np.ndarray) -> float:
    return np.sort(values)[(len(values) - 1) // 2] if len(values) else 0.0
