"""Samples from a variable-step solver, such as Simulink's or SPICE's, put on an even grid."""

import math
from collections.abc import Iterator

import numpy as np

from tinypmu.waveforms.recording import MAX_RATE_HZ, Samples

_LEAST_RATE_HZ = 2400
_LONGEST_STEP_S = 1 / 400  # a longer one is a gap
_OVERLAP = 8


def solver_rate_hz(time_s: np.ndarray) -> float | None:
    """A rate to interpolate at, if some steps are far shorter than most. Lost rows only lengthen steps."""
    steps_s = np.diff(time_s)
    steps_s = steps_s[steps_s < _LONGEST_STEP_S]
    if len(steps_s) < 32 or np.median(steps_s) < 10 * steps_s.min():
        return None
    return min(max(round(1 / steps_s.mean(), -2), _LEAST_RATE_HZ), MAX_RATE_HZ)


def evenly(blocks: Iterator[Samples], rate_hz: float) -> Iterator[Samples]:
    """Points within a gap are left out, and those beside a lost value are lost."""
    done = -math.inf
    held = next(blocks, None)
    while held is not None:
        later = next(blocks, None)
        # Knots that crowd around a switching instant would make a spline swing.
        held = held.rows(np.diff(np.floor(held.time_s * rate_hz), prepend=-np.inf) > 0)
        held = held.rows(np.diff(held.time_s * rate_hz, prepend=-np.inf) > 0.2)
        position = held.time_s * rate_hz
        before = np.arange(len(position) - (1 if later is None else _OVERLAP))
        before = before[np.diff(held.time_s)[before] < _LONGEST_STEP_S]
        firsts = np.ceil(position[before])
        counts = (np.ceil(position[before + 1]) - firsts).astype(int)
        points = np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        before, points = np.repeat(before, counts)[points > done], points[points > done]
        if len(points):
            yield Samples(points / rate_hz, _at(held, points / rate_hz, before), held.gamma[before])
            done = points[-1]
        held = None if later is None else held.rows(slice(-2 * _OVERLAP, None)).then(later)


def _at(knots: Samples, time_s: np.ndarray, before: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    values = np.full((len(time_s), knots.values.shape[1]), np.nan)
    for channel, column in enumerate(knots.values.T):
        if (good := ~np.isnan(column)).sum() > 1:
            known = good[before] & good[before + 1]
            values[known, channel] = CubicSpline(knots.time_s[good], column[good])(time_s[known])
    return values
