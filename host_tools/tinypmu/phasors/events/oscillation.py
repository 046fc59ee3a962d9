"""Sustained and ringing oscillations of the frequency, or else of the voltage."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tinypmu.phasors.events.event import Emit, PmuEvent
from tinypmu.phasors.events.ringing import BANDS, RATE_HZ, Mode, envelope, highest_peak, measure
from tinypmu.phasors.events.thresholds import Thresholds

_KEPT = 90 * RATE_HZ
_FINAL_FIT = 60 * RATE_HZ  # samples after its start at which a lasting mode is measured for the last time
_GATE = 0.3  # of the threshold: a window sees only part of a mode that dies quickly
_HIGHEST_GATE = 0.65
_STARTS = np.array([_KEPT - seconds * RATE_HZ for seconds, *_ in BANDS])
_NOISE_PEAKS = 2.5  # times the mean amplitude in a band
_TAKES_OVER = 3.0  # times the amplitude of the mode in progress


@dataclass(slots=True)
class _Look:
    signal: int
    band: int
    due: int = 0
    noise: float = 1.0
    """Raises the gate, slowly, until the noise seldom passes it."""
    refused: float = 0.0
    """Raises it over a mode that is always there, below the threshold."""


@dataclass(slots=True)
class _Followed:
    signal: int
    mode: Mode
    """With samples counted from 1970."""
    amplitude: float
    """Lately."""
    is_final: bool = False


class OscillationWatch:
    """Keeps both signals at `RATE_HZ`. A cheap spectrum gates the fit that decides."""

    def __init__(self, pmu: int, period_s: float, thresholds: Thresholds, emit: Emit) -> None:
        self._pmu, self._period_s, self._emit = pmu, period_s, emit
        self._least = (thresholds.oscillation_hz, thresholds.oscillation_percent / 100)
        bands = [band for band, (_, low_hz, _) in enumerate(BANDS) if low_hz < 0.45 / period_s]
        self._looks = [_Look(signal, band) for signal in range(2) for band in bands]
        self._signals = np.zeros((2, _KEPT))
        self._end = self._fresh = 0
        """Counted from 1970: the sample after the newest, and the first that a new mode may use."""
        self._tail = np.empty((3, 0))
        self._followed: _Followed | None = None
        self._channel = ""

    def take(self, time_s: np.ndarray, slip_hz: np.ndarray, share: np.ndarray, channel: str) -> None:
        self._channel = channel
        if self._resample(np.array([time_s, slip_hz, share])):
            if self._followed:
                self._follow(self._followed)
            self._search()

    def _resample(self, columns: np.ndarray) -> bool:
        """Each sample is the mean over its interval of a line through the reports, holes included."""
        if not self._tail.size:
            self._end = self._fresh = math.ceil(columns[0, 0] * RATE_HZ)
            self._signals[:] = columns[1:, :1]
        columns = np.concatenate([self._tail, columns], axis=1)
        position = columns[0] * RATE_HZ - self._end
        count = max(int(position[-1]), 0)
        self._tail = columns[:, max(position.searchsorted(count) - 1, 0) :]
        if not count:
            return False
        kept = min(count, _KEPT)
        self._signals[:, :-kept] = self._signals[:, kept:]
        fine = np.arange(count - kept + 1 / 12, count, 1 / 6)
        for signal, values in zip(self._signals, columns[1:], strict=True):
            signal[-kept:] = np.interp(fine, position, values).reshape(kept, 6).sum(axis=1) / 6
        self._end += count
        return True

    def _gain(self, freq_hz: float) -> float:
        return float(np.sinc(freq_hz / RATE_HZ) * np.sinc(freq_hz * self._period_s) ** 2)

    def _search(self, is_last: bool = False) -> None:
        highest = np.maximum.accumulate(np.maximum.reduceat(self._signals, _STARTS, axis=1)[:, ::-1], axis=1)
        lowest = np.minimum.accumulate(np.minimum.reduceat(self._signals, _STARTS, axis=1)[:, ::-1], axis=1)
        spread = (highest - lowest)[:, ::-1].tolist()  # within each band's seconds
        for look in self._looks:
            least = self._least[look.signal]
            if spread[look.signal][look.band] < least or (self._end < look.due and not is_last):
                continue
            length = BANDS[look.band][0] * RATE_HZ
            gate = least * max(_GATE * look.noise, look.refused)
            mean, peak = highest_peak(self._signals[look.signal], look.band, gate)
            look.due = self._end + length // 12
            look.noise = max(look.noise, 1) * (1.02 if _NOISE_PEAKS * mean > gate else 0.96)
            if peak and peak[0] < 0.5 / self._period_s and self._is_news(look.signal, *peak):
                self._examine(look.signal, peak[0], length)
                look.refused = 0.9 * look.refused + 0.1 * min(1.3 * peak[1] / least, _HIGHEST_GATE)
            else:
                look.refused *= 0.995

    def _is_news(self, signal: int, freq_hz: float, amplitude: float) -> bool:
        known = self._followed
        if known is None:
            return True
        is_other = not 0.7 < freq_hz / known.mode.freq_hz < 1.4
        size = amplitude / self._least[signal]
        return is_other and size > _TAKES_OVER * max(known.amplitude / self._least[known.signal], 1)

    def _measure(self, signal: int, freq_hz: float, first: int, since: int) -> Mode | None:
        first = max(first, self._fresh, self._end - _KEPT)
        if self._end - first < 2 * RATE_HZ / freq_hz + 8:
            return None
        least = self._least[signal] * self._gain(freq_hz)
        mode = measure(self._signals[signal, first - self._end :], freq_hz, least, max(since - first, 0))
        if mode is None or not 0.9 * BANDS[0][1] < mode.freq_hz < min(BANDS[-1][2], 0.5 / self._period_s):
            return None
        amplitude = mode.amplitude / self._gain(mode.freq_hz)
        return mode._replace(amplitude=amplitude, first=first + mode.first, end=first + mode.end)

    def _examine(self, signal: int, freq_hz: float, length: int) -> None:
        if mode := self._measure(signal, freq_hz, self._end - 3 * length - 6 * RATE_HZ, self._end - length):
            if self._followed:
                self._finish()
            self._followed = _Followed(signal, mode, mode.amplitude)

    def _follow(self, known: _Followed) -> None:
        mode = known.mode
        cycle = round(RATE_HZ / mode.freq_hz)
        span = max(4 * cycle, 4 * RATE_HZ)
        level = envelope(self._signals[known.signal, -span:], mode.freq_hz)[cycle:-cycle]
        known.amplitude = float(level[-span // 2 :].mean()) / self._gain(mode.freq_hz)
        least = max(0.5 * self._least[known.signal], 0.05 * mode.amplitude) * self._gain(mode.freq_hz)
        if (alive := np.flatnonzero(level > least)).size and np.median(level) > least:
            end = self._end - cycle - len(level) + int(alive[-1]) + 1
            known.mode = mode._replace(end=max(mode.end, end))
            if known.is_final and known.amplitude > 1.1 * mode.amplitude:
                known.mode = known.mode._replace(amplitude=known.amplitude)
        if self._end - known.mode.end > max(2.5 * cycle, 3 * RATE_HZ):
            self._finish()
            self._fresh = self._end - cycle
        elif self._end - mode.first > _FINAL_FIT:
            self._refit(known)

    def _refit(self, known: _Followed) -> None:
        """With all of it at hand, the figures are better than those that first showed it."""
        first, freq_hz = known.mode.first, known.mode.freq_hz
        lead = round(2 * RATE_HZ / freq_hz) + RATE_HZ
        if not known.is_final and (mode := self._measure(known.signal, freq_hz, first - lead, first)):
            end = mode.end if mode.end < self._end and mode.damping < 0.01 else max(known.mode.end, first)
            known.mode = mode._replace(first=first, end=self._end if mode.end == self._end else end)
        known.is_final = True

    @property
    def event(self) -> PmuEvent | None:
        if self._followed is None:
            return None
        mode = self._followed.mode
        event = PmuEvent(
            *(mode.first / RATE_HZ, mode.end / RATE_HZ, self._pmu, "oscillation", "frequency"),
            *(mode.freq_hz, "Hz", 1000 * float(mode.amplitude), "mHz", 100 * float(mode.damping)),
        )
        if self._followed.signal:
            return replace(
                event, channel=self._channel, amplitude=100 * float(mode.amplitude), amplitude_unit="%"
            )
        return event

    def _finish(self) -> None:
        if self._followed:
            self._refit(self._followed)
        if event := self.event:
            self._emit(event)
        self._followed = None

    def close(self) -> None:
        if self._tail.size and not self._followed:
            self._search(is_last=True)
        self._finish()
        self._tail = self._tail[:, :0]
        for look in self._looks:
            look.due = 0
