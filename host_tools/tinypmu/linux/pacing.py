"""Number the scans. Linux drops samples without a word, and the loop needs a row for each, lost or not."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tinypmu.errors import UserError

from .scans import Scans

_RATE_TOLERANCE = 0.005  # the most that the clock model takes for skew
_MAX_GAP_S = 10.0  # of a longer gap only this much is reported frame by frame


@dataclass(frozen=True)
class Run:
    values: np.ndarray
    """Rows as in `Scans`, one per sample period. A lost one is NaN."""
    lost: int = 0
    breaks: bool = False
    """How many samples lie between the earlier runs and the next is not known exactly."""


class Pacer:
    """Also keeps the line from sample numbers to the monotonic clock."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._period_ns = rate_hz, 1e9 / rate_hz
        self.count = 0
        """Of the rows so far, and so the next one's number."""
        self._next_ns = math.nan

    def time_ns(self, position: float) -> float:
        return self._next_ns + (position - self.count) * self._period_ns

    def position(self, time_ns: float) -> float:
        return self.count + (time_ns - self._next_ns) / self._period_ns

    def place(self, scans: Scans, now_ns: int) -> Iterator[Run]:
        raise NotImplementedError

    def _advance(self, rows: int) -> None:
        self.count += rows
        self._next_ns += rows * self._period_ns

    def _break(self, lost: int, columns: int, next_ns: float) -> Run:
        rows = min(lost, int(_MAX_GAP_S * self._rate_hz))
        self.count, self._next_ns = self.count + rows, next_ns
        return Run(np.full((rows, columns), np.nan), lost, breaks=True)

    def _wrong_rate(self, measured_hz: float, alternative: str) -> UserError:
        return UserError(
            f"samples come at about {measured_hz:.0f} Hz, not {self._rate_hz:g} Hz;"
            f" make sample_rate_hz and the converter agree, {alternative}"
        )


class StampPacer(Pacer):
    """Each scan goes to the slot nearest its timestamp, on a grid that follows the stamps' median."""

    _MAX_MISS = 0.3  # of a period; a scan further from its slot was not taken on time
    _MAX_COUNTED_GAP = 1000  # samples; beyond, the doubt about the period adds up to one
    _PHASE_GAIN, _PERIOD_GAIN = 0.5, 0.1
    _RATE_CHECK_SCANS = 1024

    def __init__(self, rate_hz: float) -> None:
        super().__init__(rate_hz)
        self._piece_scans = max(32, int(rate_hz / 100))
        self._unchecked_ns = np.zeros(0, np.int64)

    def place(self, scans: Scans, now_ns: int) -> Iterator[Run]:
        assert scans.stamps_ns is not None
        stamps_ns = scans.stamps_ns
        self._check_rate(stamps_ns)
        longest_ns = self._MAX_COUNTED_GAP * self._period_ns
        jumps = np.flatnonzero(np.abs(np.diff(stamps_ns)) > longest_ns) + 1
        cuts = sorted({*range(0, len(stamps_ns), self._piece_scans), *jumps, len(stamps_ns)})
        for first, end in zip(cuts, cuts[1:], strict=False):
            first_ns = float(stamps_ns[first])
            if math.isnan(self._next_ns):
                self._next_ns = first_ns
            if abs(first_ns - self._next_ns) > longest_ns:
                lost = max(round((first_ns - self._next_ns) / self._period_ns), 0)
                yield self._break(lost, scans.values.shape[1], first_ns)
            yield self._slot(scans.values[first:end], stamps_ns[first:end])

    def _slot(self, values: np.ndarray, stamps_ns: np.ndarray) -> Run:
        positions = (stamps_ns - self._next_ns) / self._period_ns
        slots = np.rint(positions).astype(int)
        on_time = (np.abs(positions - slots) < self._MAX_MISS) & (slots >= 0)
        rows = np.full((slots[on_time].max(initial=-1) + 1, values.shape[1]), np.nan)
        rows[slots[on_time]] = values[on_time]
        self._advance(len(rows))

        miss_ns = float(np.median(positions - slots)) * self._period_ns * len(values) / self._piece_scans
        self._next_ns += self._PHASE_GAIN * miss_ns
        self._period_ns += self._PERIOD_GAIN * miss_ns / self._piece_scans
        return Run(rows, len(rows) - len(np.unique(slots[on_time])))

    def _check_rate(self, stamps_ns: np.ndarray) -> None:
        self._unchecked_ns = np.concatenate([self._unchecked_ns, stamps_ns])
        if len(self._unchecked_ns) < self._RATE_CHECK_SCANS:
            return
        steps_ns, self._unchecked_ns = np.diff(self._unchecked_ns), self._unchecked_ns[:0]
        usual_ns = np.percentile(steps_ns, 50, method="lower")
        # Losses are left out, and in the mean of what remains each stamp's jitter cancels.
        mean_ns = steps_ns[np.abs(steps_ns - usual_ns) <= abs(usual_ns) / 2].mean()
        if abs(mean_ns * self._rate_hz / 1e9 - 1) > 2 * _RATE_TOLERANCE:
            measured_hz = 1e9 / mean_ns if mean_ns > 0 else math.inf
            raise self._wrong_rate(measured_hz, "or set timestamps = false if the driver's are wrong")


class ArrivalPacer(Pacer):
    """Without timestamps, only the time of arrival tells of a loss: all that follows one stays late.

    If the source `tells_losses`, scans that are merely late are kept.
    """

    _LATE_NS = 0.1e9
    _CATCH_UP_NS = 1e9
    _BACKLOG_S = 0.5
    _RATE_WINDOW_NS, _RATE_WINDOWS = 2e9, 4

    def __init__(self, rate_hz: float, tells_losses: bool = False) -> None:
        super().__init__(rate_hz)
        self._tells_losses = tells_losses
        self._late_since_ns = math.inf
        self._received = 0
        self._windows: list[tuple[int, float]] = []  # when each began, and its least lag behind the count

    def place(self, scans: Scans, now_ns: int) -> Iterator[Run]:
        rows, columns = scans.values.shape
        if not rows:
            return
        self._check_rate(rows, now_ns)
        if not self.count:
            self.count, self._next_ns = rows, now_ns + self._period_ns
            # What piled up while we started may end in a loss, and so be older than it seems.
            yield Run(scans.values, breaks=rows > self._BACKLOG_S * self._rate_hz)
            return
        late_ns = now_ns - self.time_ns(self.count + rows - 1)
        self._late_since_ns = min(self._late_since_ns, now_ns) if late_ns > self._LATE_NS else math.inf
        if scans.overflowed or now_ns - self._late_since_ns > self._CATCH_UP_NS:
            self._late_since_ns = math.inf
            yield self._break(
                rows + max(round(late_ns / self._period_ns), 0), columns, now_ns + self._period_ns
            )
            return
        self._advance(rows)
        if late_ns > self._LATE_NS and not self._tells_losses:
            yield Run(np.full((rows, columns), np.nan), rows)
        else:
            # The line hugs the earliest arrivals, and gives way no faster than a slow crystal needs.
            self._next_ns += min(late_ns, _RATE_TOLERANCE * rows * self._period_ns)
            yield Run(scans.values)

    def _check_rate(self, rows: int, now_ns: int) -> None:
        self._received += rows
        lag_ns = now_ns - self._received * self._period_ns
        if self._windows and now_ns - self._windows[-1][0] < self._RATE_WINDOW_NS:
            self._windows[-1] = self._windows[-1][0], min(self._windows[-1][1], lag_ns)
            return
        if len(self._windows) == self._RATE_WINDOWS:
            times_ns, lags_ns = np.diff(self._windows, axis=0).T
            shortfall = lags_ns / times_ns
            if (shortfall > _RATE_TOLERANCE).all() or (shortfall < -_RATE_TOLERANCE).all():
                measured_hz = self._rate_hz * (1 - np.median(shortfall))
                raise self._wrong_rate(measured_hz, "and check the format and the number of columns")
            del self._windows[0]
        self._windows.append((now_ns, lag_ns))
