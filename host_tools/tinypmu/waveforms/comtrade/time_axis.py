"""When each COMTRADE sample was taken.

Declared rates set the pace, as the standard asks. They cannot show a gap, so timestamps that otherwise
agree with them, or else the sample numbers, mark the jumps. Without rates, the timestamps are the time.
"""

from pathlib import Path

import numpy as np

from tinypmu.errors import Note, UserError
from tinypmu.waveforms.comtrade.config import Config

_SHORT_COUNTERS = (2**16, 10**6, 2**31)
_MISMATCH = 1e-4


class TimeAxis:
    def __init__(self, config: Config, path: Path, note: Note) -> None:
        self._config, self._path, self._note = config, path, note
        self._rates_hz = np.array([rate_hz for rate_hz, _ in config.rates])
        self._ends = np.array([end for _, end in config.rates])
        self._last: np.ndarray | None = None
        self._stamps_agree = False
        self._time_s = np.longdouble(0)
        self._paced_s = self._stamped_s = 0.0
        self.position = 0
        """The last sample's place in the record, from 0, counting those that the file skips."""

    def advance(self, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From rows of sample number and timestamp: seconds since the first sample, and declared rates."""
        is_first = self._last is None
        joined = counters if self._last is None else np.concatenate([self._last, counters])
        self._last = counters[-1:]
        stamped_s = _unwrapped_steps(joined[:, 1]) * self._config.tick_s
        if self._config.rates:
            steps_s, rates_hz = self._paced_steps(np.diff(joined[:, 0]), stamped_s, is_first)
        elif np.isfinite(stamped_s).all() and (stamped_s.any() or not len(stamped_s) or not is_first):
            steps_s, rates_hz = stamped_s, np.full(len(joined), np.inf)
        else:
            raise UserError(f"{self._path} has neither a sample rate nor whole timestamps; pass --rate")
        time_s = self._time_s + np.concatenate([[0], np.cumsum(steps_s, dtype=np.longdouble)])
        if not (np.abs(time_s) < 1e9).all():
            raise UserError(f"{self._path} spans decades; check its rates and timestamps")
        self._time_s = time_s[-1]
        return time_s[-len(counters) :].astype(float), rates_hz[-len(counters) :]

    def _paced_steps(
        self, numbered: np.ndarray, stamped_s: np.ndarray, is_first: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        slack_s = self._config.tick_s
        if is_first:
            period_s = 1 / self._rates_at(np.arange(len(numbered)))
            agree = (np.abs(stamped_s / numbered.clip(1) - period_s) < period_s / 4 + slack_s) & (
                stamped_s > 0
            )
            self._stamps_agree = len(agree) > 0 and bool(agree.mean() > 0.8)
            if not self._stamps_agree and np.nan_to_num(stamped_s).any():
                self._note(f"{self._path}: the timestamps do not fit the sample rate; using the rate alone")
        skips = (numbered > 1) & (numbered < 2**15)
        if self._stamps_agree:
            skips &= ~(stamped_s * self._rates_at(self.position + np.arange(len(numbered))) < 1.5)
        counts = np.where(skips, numbered, 1)
        positions = self.position + np.concatenate([[0], np.cumsum(counts)])
        self.position = int(positions[-1])
        rates_hz = self._rates_at(positions)
        steps_s = counts / rates_hz[:-1]
        if self._stamps_agree:
            error_s = np.abs(stamped_s - steps_s)
            steady = error_s <= 0.25 / rates_hz[:-1] + slack_s
            self._paced_s += steps_s[steady].sum()
            self._stamped_s += stamped_s[steady].sum()
            # Recorders differ on which rate spans the step between two segments.
            stamped = ~steady | (np.abs(np.diff(rates_hz)) > 0.01 * rates_hz[1:])
            steps_s = np.where(stamped & ~np.isnan(stamped_s), stamped_s, steps_s)
        return steps_s, rates_hz

    def _rates_at(self, positions: np.ndarray) -> np.ndarray:
        segment = np.searchsorted(self._ends, positions, side="right")
        return self._rates_hz[segment.clip(max=len(self._ends) - 1)]

    def note_mismatch(self) -> None:
        excess_s = self._stamped_s - self._paced_s
        if abs(excess_s) > _MISMATCH * self._paced_s + 2 * self._config.tick_s:
            self._note(
                f"{self._path}: timestamps and sample rate differ by {abs(excess_s) / self._paced_s:.3%}, "
                "and so might the frequency; using the rate"
            )


def _unwrapped_steps(stamps: np.ndarray) -> np.ndarray:
    steps = np.diff(stamps)
    steps[steps < -(2**31)] += 2**32
    for modulus in _SHORT_COUNTERS:
        steps[(stamps[:-1] < modulus) & (stamps[1:] >= 0) & (steps < -0.9 * modulus)] += modulus
    return steps
