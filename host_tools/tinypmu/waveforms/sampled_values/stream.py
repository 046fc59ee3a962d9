"""When a stream's samples were taken: the counter gives the place in the second, the capture the second."""

import math

import numpy as np

from tinypmu.waveforms.sampled_values.frames import Asdus

# 80, 96 and 256 samples a cycle at 50 and 60 Hz, and IEC 61869-9's 14,400 a second.
_RATES_HZ = np.array([4000, 4800, 5760, 12800, 14400, 15360])
_MOST_PACES = 64
_LONGEST_WAIT_S = 0.05  # between packets; after a longer one, the counter may have gone round


class Stream:
    """Learns its rate from a pass over the capture."""

    def __init__(self, first: Asdus) -> None:
        self.first_s = self.last_s = float(np.nan_to_num(first.captured_s[0]))
        self.first_counter = int(first.counter[0])
        self.synch = 255
        """The least smpSynch that it has had."""
        self.rows = 0
        self._top = 0
        self._wraps_at = 0
        self._last = first.counter[:1]
        self._paces_hz: list[float] = []

    def add(self, asdus: Asdus) -> None:
        counter, captured_s = asdus.counter, asdus.captured_s
        before = np.concatenate([self._last, counter[:-1]])
        steps = counter - before
        elapsed_s = np.nan_to_num(np.diff(captured_s, prepend=self.last_s))
        is_prompt = np.abs(elapsed_s) < _LONGEST_WAIT_S
        self._top = max(self._top, int(counter.max()))
        # A wrap is a step from the top to near zero, and a counter that was set anew is none.
        wraps = (before >= 0.98 * self._top) & (counter < 0.02 * self._top) & (steps < 0) & is_prompt
        self._wraps_at = max(self._wraps_at, int(before[wraps].max(initial=-1)) + 1)
        self._last, self.rows = counter[-1:], self.rows + len(counter)
        self.last_s, self.synch = (
            float(np.nan_to_num(captured_s[-1])),
            min(self.synch, int(asdus.synch.min())),
        )
        onward = is_prompt & (np.abs(steps) < max(self._top / 4, 64))
        if elapsed_s[onward].sum() > 0 and len(self._paces_hz) < _MOST_PACES:
            self._paces_hz.append(float(steps[onward].sum() / elapsed_s[onward].sum()))

    def rate_hz(self) -> int | None:
        """A counter wraps once a second. Where none is seen to, the pace of the capture tells."""
        possible = _RATES_HZ[self._top < _RATES_HZ]
        if self._wraps_at and len(possible) and possible[0] <= 1.02 * self._wraps_at:
            return int(possible[0])
        pace_hz = float(np.median(self._paces_hz)) if self._paces_hz else math.nan
        if self._wraps_at and abs(pace_hz / self._wraps_at - 1) < 0.02:
            return self._wraps_at
        nearest = int(_RATES_HZ[np.abs(_RATES_HZ - pace_hz).argmin()])
        if abs(pace_hz / nearest - 1) < 0.05:
            return nearest
        # A program that makes frames at its own pace may still count one whole second.
        return self._top + 1 if self._top + 1 in _RATES_HZ else None

    def modulus(self, rate_hz: float) -> int:
        """Where the counter wraps. Some run through 16 bits, or through one cycle."""
        if self._top >= rate_hz:
            return 2**16 if self._top < 2**16 else self._top + 1
        return self._wraps_at if self._top < self._wraps_at < 0.9 * rate_hz else round(rate_hz)


class Numbering:
    """Numbers a stream's samples from the start of `origin_s`, across wraps, losses and reordering."""

    def __init__(self, stream: Stream, rate_hz: float, origin_s: int) -> None:
        self._rate_hz, self._modulus = rate_hz, stream.modulus(rate_hz)
        self._counter, self._captured_s = stream.first_counter, stream.first_s
        captured = (stream.first_s - origin_s) * rate_hz
        self.counts_seconds = self._modulus == rate_hz
        if self.counts_seconds:
            self._number = self._counter + self._modulus * round((captured - self._counter) / self._modulus)
        else:
            self._number = round(captured)
        self.lag_s = (captured - self._number) / rate_hz
        """From the first sample to its capture, by the capture's clock."""

    def advance(self, asdus: Asdus) -> np.ndarray:
        steps = np.diff(asdus.counter, prepend=self._counter)
        elapsed_s = np.nan_to_num(np.diff(asdus.captured_s, prepend=self._captured_s)).clip(-1e9, 1e9)
        wraps = np.rint((elapsed_s * self._rate_hz - steps) / self._modulus).astype(np.int64)
        numbers = self._number + np.cumsum(steps + self._modulus * wraps)
        self._counter, self._captured_s, self._number = asdus.counter[-1], asdus.captured_s[-1], numbers[-1]
        return numbers
