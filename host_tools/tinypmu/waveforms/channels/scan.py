"""A first look at every channel: the sine that fits it best, three cycles at a time."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from tinypmu.waveforms.recording import Channel, Samples

_WINDOW_S = 0.06  # relays store only a few cycles before a fault
_THINNED_HZ = 10_000
_LEAST_ROWS = 12
_MOST_ROWS = 1024
_FREQUENCIES_HZ = np.arange(38, 72.1, 0.25)
_LEAST_PURITY = 0.1  # a harmonic distortion of 300 %
_FIRST_WINDOWS = 32  # each is fitted; after them every 16th, and any in which a channel grows
_ENOUGH_WINDOWS, _ENOUGH_ROWS = 320, 200_000


class Scan:
    """Arrays have a row per window and a column per channel.

    Only the start of a long recording is read: 20 s, or on until a channel is live.
    """

    def __init__(self, channels: Sequence[Channel], blocks: Iterable[Samples]) -> None:
        self._columns = {channel: column for column, channel in enumerate(channels)}
        self._floors = np.array([channel.noise_floor for channel in channels])
        self._rows, self.start_s = 0, 0.0
        self._sampled = np.zeros(len(channels), bool)
        fits, times_s, highest, any_live = [], [], np.zeros(len(channels)), False
        for number, window in enumerate(self._windows(blocks)):
            level = _level(window.values)
            is_regular = number < _FIRST_WINDOWS or (number % 16 == 0 and number <= _ENOUGH_WINDOWS)
            if is_regular or (level > 2 * highest).any():
                highest = np.maximum(highest, level)
                fits.append(_fit(window))
                times_s.append(float(window.time_s[[0, -1]].mean()))
                any_live |= bool(self._is_sine(fits[-1], 0.8).any())
            if any_live and (number >= _ENOUGH_WINDOWS or self._rows > _ENOUGH_ROWS):
                break
        self.time_s = np.array(times_s or [0.0])
        fit = np.stack(fits or [np.zeros((7, len(channels)))], axis=1)
        self._phasors = fit[0] + 1j * fit[1]
        self._frequency_hz, self._purity, self._offsets, self._rms, repetition = fit[2:]
        # Noise may fit a sine loosely in one window, but not in two that follow each other.
        # A rectifier's current is mostly harmonics, but unlike noise it repeats from cycle to cycle.
        is_distorted = self._is_sine(fit, _LEAST_PURITY) & (repetition > 0.8)
        loosely = np.pad(self._is_sine(fit, 0.5) | is_distorted, ((1, 1), (0, 0)))
        self._live = self._is_sine(fit, 0.8) | (loosely[1:-1] & (loosely[:-2] | loosely[2:]))

    def has_samples(self, channel: Channel) -> bool:
        return bool(self._sampled[self._columns[channel]])

    def phasors(self, channels: Sequence[Channel]) -> np.ndarray:
        """RMS, at each window's middle; 0 where a channel holds no sine of the grid."""
        return self._of(self._phasors, channels) * self._of(self._live, channels)

    def size(self, channels: Sequence[Channel]) -> float:
        """The greatest RMS that any of them reaches."""
        return float(np.abs(self.phasors(channels)).max(initial=0))

    def best_window(self, channels: Sequence[Channel]) -> int:
        """The first in which they are about as live as they get: before any fault."""
        sizes = np.abs(self.phasors(channels))
        counts = (sizes > 0.3 * sizes.max(axis=0)).sum(axis=1)
        purity = np.where(sizes > 0, self._of(self._purity, channels), 1).min(axis=1) * (
            counts == counts.max()
        )
        return int(np.argmax(purity >= purity.max() - 0.02))

    def frequency_hz(self, channels: Sequence[Channel]) -> float | None:
        live = self._of(self._live, channels)
        return float(np.median(self._of(self._frequency_hz, channels)[live])) if live.any() else None

    def purity(self, channels: Sequence[Channel]) -> np.ndarray:
        """The share of the varying part's power that the sine explains."""
        return self._of(self._purity, channels)

    def offsets(self, channels: Sequence[Channel]) -> np.ndarray:
        return self._of(self._offsets, channels)

    def rms(self, channels: Sequence[Channel]) -> np.ndarray:
        """Of all that a channel holds, sine or not."""
        return self._of(self._rms, channels)

    def noise(self, channels: Sequence[Channel]) -> float:
        """Where none of them holds a sine: the usual RMS of what varies in the quietest. Otherwise 0."""
        varying = np.sqrt((self.rms(channels) ** 2 - self.offsets(channels) ** 2).clip(0))
        return 0.0 if self.size(channels) else float(np.median(varying, axis=0).min())

    def _of(self, array: np.ndarray, channels: Sequence[Channel]) -> np.ndarray:
        return array[:, [self._columns[channel] for channel in channels]]

    def _is_sine(self, fit: np.ndarray, least_purity: float) -> np.ndarray:
        real, imaginary, frequency_hz, purity, offsets = fit[:5]
        in_band = (frequency_hz > _FREQUENCIES_HZ[0]) & (frequency_hz < _FREQUENCIES_HZ[-1])
        # Ripple on a battery's voltage, or on a computed magnitude, is a sine too.
        floors = np.maximum(self._floors, 0.01 * np.abs(offsets))
        return in_band & (purity > least_purity) & (np.hypot(real, imaginary) > floors)

    def _windows(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        pending, is_first = None, True
        for samples in blocks:
            self._sampled |= ~np.isnan(samples.values).all(axis=0)
            self._rows += len(samples.time_s) * (not is_first)
            samples = samples.rows(np.diff(np.floor(samples.time_s * _THINNED_HZ), prepend=np.inf) != 0)
            if pending:
                samples = pending.then(samples)
            else:
                self.start_s = float(samples.time_s[0])
            spans = np.floor((samples.time_s - samples.time_s[0]) / _WINDOW_S + 1e-6)
            cuts = [0, *(np.flatnonzero(np.diff(spans)) + 1)]
            for first, stop in pairwise(cuts):
                if _is_enough(samples.time_s[first:stop], _WINDOW_S / 2):
                    is_first = False
                    yield samples.rows(slice(first, min(stop, first + _MOST_ROWS)))
            pending = samples.rows(slice(max(cuts[-1], len(spans) - _MOST_ROWS), None))
        if pending and _is_enough(pending.time_s, 0.015 if is_first else 0.04):
            yield pending


def _is_enough(time_s: np.ndarray, least_s: float) -> bool:
    return len(time_s) >= _LEAST_ROWS and np.ptp(time_s) >= least_s


def _level(values: np.ndarray) -> np.ndarray:
    """The mean deviation, which unlike the RMS is little moved by a spike."""
    counts = (~np.isnan(values)).sum(axis=0).clip(1)
    return np.nansum(np.abs(values - np.nansum(values, axis=0) / counts), axis=0) / counts


def _fit(window: Samples) -> np.ndarray:
    """Least squares of a sine and a level, each channel at its own best frequency.

    The rows are: the phasor's real and imaginary parts, frequency, purity, offset, RMS and repetition.
    """
    good = ~np.isnan(window.values) & (window.gamma > 0)
    good &= good.sum(axis=0) >= _LEAST_ROWS
    counts, gamma = good.sum(axis=0).clip(1), np.where(good, window.gamma, 0.0)
    values = np.where(good, window.values, 0.0)
    mean, rms = values.sum(axis=0) / counts, np.sqrt((values**2).sum(axis=0) / counts)
    values = (values - mean) * good
    angle = 2 * np.pi * _FREQUENCIES_HZ[:, None] * (window.time_s - window.time_s[[0, -1]].mean())
    cos, sin = np.cos(angle), -np.sin(angle)
    # The normal equations, with the level eliminated: one 2 x 2 system per frequency and channel.
    cos_mean, sin_mean = cos @ gamma / counts, sin @ gamma / counts
    cc, ss = cos**2 @ gamma**2 - counts * cos_mean**2, sin**2 @ gamma**2 - counts * sin_mean**2
    cs = (cos * sin) @ gamma**2 - counts * cos_mean * sin_mean
    cv, sv = cos @ (gamma * values), sin @ (gamma * values)
    determinant = np.maximum(cc * ss - cs**2, 1e-9)
    real, imaginary = (ss * cv - cs * sv) / determinant, (cc * sv - cs * cv) / determinant
    explained = real * cv + imaginary * sv
    # Between the frequencies tried: the top of a parabola through the best one and its neighbours.
    around = explained.argmax(axis=0).clip(1, len(explained) - 2) + np.arange(-1, 2)[:, None]
    before, peak, after = np.take_along_axis(explained, around, axis=0)
    shift = (after - before) / np.maximum(4 * peak - 2 * (before + after), np.abs(after - before) + 1e-300)
    weights = np.array([shift * (shift - 1) / 2, 1 - shift**2, shift * (shift + 1) / 2])
    fits = real, imaginary, _FREQUENCIES_HZ[:, None], explained, real * cos_mean + imaginary * sin_mean
    real, imaginary, frequency_hz, explained, bias = (
        (np.take_along_axis(fit, around, axis=0) * weights).sum(axis=0) for fit in fits
    )
    purity = explained / np.maximum((values**2).sum(axis=0), 1e-300)
    repetition = np.zeros(len(purity))
    for at in np.flatnonzero((purity > _LEAST_PURITY) & (purity < 0.8)):
        repetition[at] = _repetition(window.time_s[good[:, at]], values[good[:, at], at], frequency_hz[at])
    phasor = real / np.sqrt(2), imaginary / np.sqrt(2)
    return np.array([*phasor, frequency_hz, purity, mean - bias, rms, repetition])


def _repetition(time_s: np.ndarray, values: np.ndarray, frequency_hz: float) -> float:
    """1 if each cycle is like the last, and about 0 for noise. Harmonics bias the fitted frequency."""
    periods_s = np.linspace(0.97, 1.03, 13) / frequency_hz
    early = time_s + periods_s[-1] <= time_s[-1]
    if early.sum() < _LEAST_ROWS:
        return 0.0
    later = np.interp(time_s[early] + periods_s[:, None], time_s, values)
    return float(1 - ((later - values[early]) ** 2).mean(axis=1).min() / (2 * (values**2).mean()))
