"""Put a stretch's samples on its even grid, as the firmware's ADC would have delivered them.

Samples that lie on the grid pass unchanged, and absent ones become lost samples. Only where the
recorder's pace really wandered are values interpolated, and never across a loss. Rates beyond the
firmware's are averaged down, and those below it are interpolated up.
"""

import math
from collections.abc import Iterator

import numpy as np

from tinypmu.waveforms.recording import MAX_RATE_HZ, MIN_RATE_HZ, Samples
from tinypmu.waveforms.stretches import Stretch
from tinypmu.waveforms.upsample import upsampled
from tinypmu_edge.kernels.track import CLIPPED

_OVERLAP = 8
_BLOCK_ROWS = 2**14
_FAINTEST_GAMMA = 0.1  # dividing by less would only spread noise


def resample(stretch: Stretch, blocks: Iterator[Samples]) -> tuple[float, float, Iterator[Samples]]:
    """From the stretch's rows: the first sample's time, the rate, and the samples.

    A lost sample has value 0 and gamma 0; a clipped one keeps its gamma.
    """
    start_s, rate_hz = stretch.grid()
    factor = math.ceil(rate_hz / (MAX_RATE_HZ + 0.5))
    even = _on_grid(stretch, blocks)
    if rate_hz < MIN_RATE_HZ - 0.5:
        factor = math.ceil(MIN_RATE_HZ / rate_hz)
        return start_s, rate_hz * factor, upsampled(even, rate_hz, factor)
    if factor == 1:
        return start_s, rate_hz, even
    return start_s + (factor - 1) / 2 / rate_hz, rate_hz / factor, _averaged(even, factor)


def _averaged(blocks: Iterator[Samples], factor: int) -> Iterator[Samples]:
    rest = None
    for block in blocks:
        block = rest.then(block) if rest else block
        count = len(block.time_s) // factor
        rest = block.rows(slice(count * factor, None))
        if count:
            whole = block.rows(slice(count * factor))
            yield Samples(*(part.reshape(count, factor, *part.shape[1:]).mean(axis=1) for part in whole))


def _on_grid(stretch: Stretch, blocks: Iterator[Samples]) -> Iterator[Samples]:
    start_s, rate_hz = stretch.grid()
    done = 0
    held = next(blocks, None)
    while held is not None:
        later = next(blocks, None)
        position = (held.time_s - start_s) * rate_hz
        # Keep clear of the last rows, where a spline would lack their successors.
        edge = position[-1] if later is None else position[-min(_OVERLAP, len(position))] - 1
        stop = math.floor(edge + 0.5) + 1
        place = _copy if _is_on_grid(position, rate_hz * stretch.resolution_s, rate_hz) else _interpolate
        for first in range(done, stop, _BLOCK_ROWS):
            points = np.arange(first, min(first + _BLOCK_ROWS, stop))
            values, gamma = (np.zeros((len(points), held.values.shape[1])) for _ in range(2))
            place(held, position, points, values, gamma)
            yield Samples(start_s + points / rate_hz, values, gamma)
        done = max(done, stop)
        held = None if later is None else held.rows(slice(-2 * _OVERLAP, None)).then(later)


def _is_on_grid(position: np.ndarray, resolution: float, rate_hz: float) -> bool:
    """Whether rounding alone explains the offsets: they are small, and favour neither side."""
    nearest = np.rint(position)
    offset = position - nearest
    return bool(
        np.abs(offset).max() <= min(resolution, 0.45)
        and abs(offset.mean()) <= max(0.05 * resolution, 0.5e-6 * rate_hz)
        and np.diff(nearest).all()
    )


def _copy(
    held: Samples, position: np.ndarray, points: np.ndarray, values: np.ndarray, gamma: np.ndarray
) -> None:
    index = np.rint(position).astype(np.int64) - points[0]
    rows = slice(*np.searchsorted(index, [0, len(points)]))
    present = ~np.isnan(held.values[rows])
    values[index[rows]] = np.where(present, held.values[rows], 0.0)
    gamma[index[rows]] = np.where(present, held.gamma[rows], np.minimum(held.gamma[rows], 0.0))


def _interpolate(
    held: Samples, position: np.ndarray, points: np.ndarray, values: np.ndarray, gamma: np.ndarray
) -> None:
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    distinct = np.diff(position, prepend=-np.inf) > 1e-3
    for channel in range(values.shape[1]):
        clipped = held.gamma[:, channel] < 0
        gamma[np.isin(points, np.rint(position[clipped])), channel] = CLIPPED
        good = distinct & ~np.isnan(held.values[:, channel]) & (held.gamma[:, channel] >= _FAINTEST_GAMMA)
        if good.sum() < 4:
            continue
        knots, knot_gamma = position[good], held.gamma[good, channel]
        after = np.searchsorted(knots, points).clip(1, len(knots) - 1)
        nearest = after - (points - knots[after - 1] < knots[after] - points)
        distance = np.abs(points - knots[nearest])
        known = (distance <= 0.5) | ((distance < 0.75) & (knots[after] - knots[after - 1] < 1.5))
        gamma[known, channel] = knot_gamma[nearest[known]]
        spline = CubicSpline(knots, held.values[good, channel] / knot_gamma)
        values[known, channel] = spline(points[known]) * gamma[known, channel]
