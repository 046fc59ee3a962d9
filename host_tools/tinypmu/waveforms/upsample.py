"""Band-limited interpolation of a slow record, up to a rate that the firmware takes.

Each new point is the least-squares (Wiener) estimate from the samples around it, of a signal that
is mostly the grid's sine, with a little of everything up to 0.4 of the sample rate. Unlike a fixed
filter, that also holds at a record's ends and beside a lost sample.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tinypmu.waveforms.recording import Samples

_REACH = 6  # samples on either side
_LAGS = np.arange(1 - _REACH, _REACH + 1)
_FAINTEST_GAMMA = 0.1  # dividing by less would only spread noise


def upsampled(blocks: Iterator[Samples], rate_hz: float, factor: int) -> Iterator[Samples]:
    """Even samples, each followed by `factor` - 1 new ones. Those next to a lost sample are lost."""
    held = None
    for block in blocks:
        held = (held or _lost(block, _REACH - 1)).then(block)
        if len(held.time_s) >= len(_LAGS):
            yield _filled(held, rate_hz, factor)
            held = held.rows(slice(1 - len(_LAGS), None))
    if held:
        yield _filled(held.then(_lost(held, _REACH)), rate_hz, factor).rows(slice(1 - factor))


def _lost(like: Samples, count: int) -> Samples:
    nothing = np.zeros((count, like.values.shape[1]))
    return Samples(np.zeros(count), nothing, nothing)


def _filled(samples: Samples, rate_hz: float, factor: int) -> Samples:
    """For the rows that have all their neighbours."""
    own, following = slice(_REACH - 1, -_REACH), slice(_REACH, 1 - _REACH)
    known = samples.gamma >= _FAINTEST_GAMMA
    whole = np.where(known, samples.values / samples.gamma.clip(_FAINTEST_GAMMA), 0.0)
    around = sliding_window_view(whole, len(_LAGS), axis=0)
    patterns = sliding_window_view(known, len(_LAGS), axis=0) @ (1 << np.arange(len(_LAGS)))
    distinct, which = np.unique(patterns, return_inverse=True)
    weights = np.array([_weights(int(pattern), rate_hz, factor) for pattern in distinct])
    between = np.einsum("rcl,rcpl->rpc", around, weights[which.reshape(patterns.shape)])
    share = np.minimum(samples.gamma[own], samples.gamma[following])
    share = np.where(share < _FAINTEST_GAMMA, share.clip(max=0), share)[:, None].repeat(factor - 1, axis=1)
    values = np.concatenate([samples.values[own, None], between * share.clip(0)], axis=1)
    gamma = np.concatenate([samples.gamma[own, None], share], axis=1)
    time_s = samples.time_s[own, None] + np.arange(factor) / (factor * rate_hz)
    return Samples(time_s.ravel(), values.reshape(time_s.size, -1), gamma.reshape(time_s.size, -1))


@lru_cache(maxsize=2 ** len(_LAGS))
def _weights(pattern: int, rate_hz: float, factor: int) -> np.ndarray:
    """A row for each new point. Bit n of `pattern` says whether neighbour n is known."""
    known = (pattern >> np.arange(len(_LAGS)) & 1).astype(bool)
    lags, points = _LAGS[known], np.arange(1, factor) / factor
    among = _covariance(lags[:, None] - lags, rate_hz) + 1e-7 * np.eye(len(lags))
    weights = np.zeros((factor - 1, len(_LAGS)))
    weights[:, known] = np.linalg.solve(among, _covariance(lags[:, None] - points, rate_hz)).T
    return weights


def _covariance(lags: np.ndarray, rate_hz: float) -> np.ndarray:
    """Of the grid's sine, from 42 to 68 Hz; of a DC offset; and of harmonics and transients."""
    lags_s = lags / rate_hz
    return np.sinc(26 * lags_s) * np.cos(2 * np.pi * 55 * lags_s) + 0.1 + 1e-3 * np.sinc(0.8 * lags)
