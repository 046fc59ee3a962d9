"""Divide a recording's sample times into stretches, each with one even grid that fits it best.

A stretch ends at a long gap, at a step back in time, or where the rate changes markedly.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tinypmu.errors import UserError
from tinypmu.waveforms.recording import Samples

MAX_STRETCHES = 10_000
_WINDOW = 8192
_STEADY_STEPS = 16  # so many equal steps are a new rate, not chance losses
_FINEST_S = 1e-6


@dataclass(eq=False)
class Stretch:
    first_s: float
    period_s: float
    """Rough: enough to count the samples between two rows."""
    resolution_s: float = _FINEST_S
    """How coarsely the times were rounded."""
    last_s: float = 0.0
    rows: int = 1
    span: float = 0.0
    """In periods."""
    _sums: np.ndarray = field(default_factory=lambda: np.zeros(4))

    def extend(self, time_s: np.ndarray) -> None:
        """Take more rows; `time_s` starts with the last one taken."""
        steps_s = np.diff(time_s)
        self.last_s = float(time_s[-1])
        if not len(steps_s):
            return
        index = self.span + np.cumsum(np.rint(steps_s / self.period_s).clip(1))
        # Fitting what the rough period leaves keeps the sums small.
        left_s = time_s[1:] - self.first_s - index * self.period_s
        self._sums += [index.sum(), index @ index, left_s.sum(), index @ left_s]
        self.rows += len(steps_s)
        self.span = float(index[-1])
        if len(steps_s) >= _STEADY_STEPS:  # with a fixed count of digits, later times are coarser
            self.resolution_s = max(self.resolution_s, _resolution_s(steps_s[-256:]))

    @property
    def duration_s(self) -> float:
        return self.last_s - self.first_s

    def grid(self) -> tuple[float, float]:
        """The first point's time and the rate, by least squares. A whole rate is preferred if it fits."""
        index, square, left_s, product_s = self._sums / self.rows
        slope_s = (product_s - index * left_s) / (square - index**2) if self.rows > 1 else 0.0
        period_s = self.period_s + slope_s
        whole_hz = max(round(1 / period_s), 1)
        if abs(1 / whole_hz - period_s) * self.span < self.resolution_s / 4:
            period_s = 1 / whole_hz
        start_s = self.first_s + left_s - (period_s - self.period_s) * index
        # A first time that the fit confirms is exact more often than the fit is.
        if abs(start_s - self.first_s) < _FINEST_S / 10 or abs(start_s - self.first_s) > period_s / 2:
            start_s = self.first_s
        return float(start_s), float(whole_hz if period_s == 1 / whole_hz else 1 / period_s)


class StretchFinder:
    def __init__(self, max_gap_s: float) -> None:
        self._max_gap_s = max_gap_s
        self._stretches: list[Stretch] = []
        self._open: Stretch | None = None
        self._pending = np.empty(0)

    def add(self, time_s: np.ndarray) -> None:
        self._pending = np.concatenate([self._pending, time_s])
        while len(self._pending) > _WINDOW:
            self._consume(self._pending[:_WINDOW], is_last=False)

    def finish(self) -> list[Stretch]:
        """Together they hold every row, in the file's order."""
        while len(self._pending):
            self._consume(self._pending, is_last=True)
        return self._stretches

    def _consume(self, time_s: np.ndarray, is_last: bool) -> None:
        steps_s = np.diff(time_s)
        period_s = self._open.period_s if self._open else _rough_period_s(steps_s)
        end = self._find_end(steps_s, period_s)
        ends_here = end < len(steps_s) or is_last
        if not ends_here:
            end -= _STEADY_STEPS  # a new rate may be starting in the last few
        if self._open is None:
            if len(self._stretches) == MAX_STRETCHES:
                raise UserError(
                    f"the recording's times jump or change pace more than {MAX_STRETCHES:,} times; "
                    "check them, or pass --rate"
                )
            self._open = Stretch(float(time_s[0]), _mean_period_s(steps_s[:end], period_s))
            self._stretches.append(self._open)
        self._open.extend(time_s[: end + 1])
        if ends_here:
            self._open = None
        self._pending = self._pending[end + ends_here :]

    def _find_end(self, steps_s: np.ndarray, period_s: float) -> int:
        """The first step that is not of this stretch."""
        jumps = (steps_s <= 0) | (steps_s > max(self._max_gap_s, 4 * period_s))
        end = int(jumps.argmax()) if jumps.any() else len(steps_s)
        ratio = steps_s[:end] / period_s
        odd = (ratio < 0.7) | (ratio > 1.45)
        if odd.sum() >= _STEADY_STEPS:
            starts = np.flatnonzero(np.convolve(odd, np.ones(_STEADY_STEPS), "valid") == _STEADY_STEPS)
            runs = sliding_window_view(ratio, _STEADY_STEPS)[starts]
            steady = starts[runs.max(axis=1) < 1.2 * runs.min(axis=1)]
            if len(steady):
                return int(steady[0])
        return end


def rows_by_stretch(
    stretches: list[Stretch], blocks: Iterator[Samples]
) -> Iterator[tuple[Stretch, Iterator[Samples]]]:
    """Deal the same rows out again. As with `groupby`, rows left unread are passed over."""
    rest: Samples | None = None

    def take(count: int) -> Iterator[Samples]:
        nonlocal rest
        while count and (block := rest or next(blocks, None)):
            rest = block.rows(slice(count, None)) if count < len(block.time_s) else None
            block = block.rows(slice(count))
            count -= len(block.time_s)
            yield block

    for stretch in stretches:
        rows = take(stretch.rows)
        yield stretch, rows
        for _ in rows:
            pass


def _rough_period_s(steps_s: np.ndarray) -> float:
    """Lost rows only lengthen steps, so the short ones show the period."""
    first_s = steps_s[: 2 * _STEADY_STEPS]
    first_s = np.sort(first_s[first_s > 0])
    if not len(first_s):
        return 1.0
    return max(float(first_s[first_s <= 1.55 * first_s[len(first_s) // 10]].mean()), 1e-12)


def _mean_period_s(steps_s: np.ndarray, period_s: float) -> float:
    counts = np.rint(steps_s / period_s).clip(1)
    short = counts <= 4
    return max(float(steps_s[short].sum() / counts[short].sum()), 1e-12) if short.any() else period_s


def _resolution_s(steps_s: np.ndarray) -> float:
    for resolution_s in (1e-3, 1e-4, 1e-5):
        if (np.abs(steps_s - resolution_s * np.rint(steps_s / resolution_s)) < _FINEST_S / 2).all():
            return resolution_s
    return _FINEST_S
