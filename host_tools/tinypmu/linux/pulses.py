"""Where among the samples each pulse falls, and how far wrong that can be."""

import math
import re
from pathlib import Path

import numpy as np

from tinypmu.errors import UserError

from .pacing import Pacer
from .system_clock import SystemClock


class PulseFinder:
    """This one finds none, which leaves the PMU unsynchronised."""

    error_us = 0.0
    """A bound on the error of a position. It may be a bias, so averaging does not shrink it."""
    response: complex = 1
    """What the converter does to a phasor, as far as the pulses have shown it."""

    def find(self, levels: np.ndarray, pacer: Pacer) -> list[float]:
        """Return the positions of new pulses, given the pulse column of the run that `pacer` just placed."""
        return []


class KernelPulses(PulseFinder):
    """The kernel stamps a pulse with the system clock, and the pacer ties that clock to the samples."""

    _ASSERTION = re.compile(r"(\d+)\.(\d{9})#-?\d+\s*")
    _MAX_AGE_NS = 0.1e9  # before the run; further back the pacer's line no longer holds

    def __init__(self, root: Path, name: str, clock: SystemClock, error_us: float) -> None:
        folder = root / "sys/class/pps"
        self._path, self._clock, self.error_us = folder / Path(name).name / "assert", clock, error_us
        if not self._path.is_file():
            found = ", ".join(sorted(path.name for path in folder.glob("pps*")))
            remedy = f"choose from {found}" if found else "add dtoverlay=pps-gpio to config.txt and reboot"
            raise UserError(f"there is no PPS source {name!r}; {remedy}")
        self._latest = ""
        self._waiting_ns: list[int] = []

    def find(self, levels: np.ndarray, pacer: Pacer) -> list[float]:
        try:
            text = self._path.read_text("ascii", "replace")
        except OSError:  # a receiver on USB has been unplugged; the clock model holds over
            text = ""
        if text != self._latest and (match := self._ASSERTION.fullmatch(text)):
            self._latest = text
            unix_ns = int(match[1] + match[2])
            self._waiting_ns = [*self._waiting_ns[-3:], unix_ns - self._clock.unix_minus_monotonic_ns()]
        from_ns, until_ns = pacer.time_ns(pacer.count - len(levels)), pacer.time_ns(pacer.count)
        due_ns = [time_ns for time_ns in self._waiting_ns if from_ns - self._MAX_AGE_NS < time_ns < until_ns]
        self._waiting_ns = [time_ns for time_ns in self._waiting_ns if time_ns >= until_ns]
        return [pacer.position(time_ns) for time_ns in due_ns]


class ChannelPulses(PulseFinder):
    """Rising edges in a spare channel. The area under a filtered edge places it between samples."""

    _EDGE = 8  # samples on either side, within which it must settle
    _MIN_RISE = 0.1  # of full scale
    _QUIET_S = 0.025  # over a cycle, so that mains on the wrong channel is never taken for pulses
    _MAX_RIPPLE = 0.2  # of the rise
    _SHARP = 0.95  # of the rise, from one sample to the next
    _ERROR_PER_CREEP = 32  # samples; enough for any RC filter whose edge passes the ripple limit

    def __init__(self, rate_hz: float, error_us: float | None) -> None:
        self._period_us = 1e6 / rate_hz
        self.error_us = self._claimed_us = error_us or self._period_us / 2
        self._before = int(self._QUIET_S * rate_hz) + 2 * self._EDGE
        self._history = np.full(self._before + 2 * self._EDGE, np.nan)
        self._end = 0

    def find(self, levels: np.ndarray, pacer: Pacer) -> list[float]:
        if self._end != pacer.count - len(levels):
            self._history[:] = np.nan
        levels, before, edge = np.concatenate([self._history, levels]), self._before, self._EDGE
        self._history, self._end = levels[-len(self._history) :], pacer.count
        with np.errstate(invalid="ignore"):  # a float channel may hold infinities
            risen = np.concatenate(
                [np.zeros(edge, bool), levels[edge:] - levels[:-edge] > self._MIN_RISE / 2]
            )
            firsts = np.flatnonzero(risen[before : -2 * edge] & ~risen[before - 1 : -2 * edge - 1]) + before
            leads = [(first, self._lead(levels[first - before : first + 2 * edge])) for first in firsts]
        return [pacer.count - len(levels) + first - lead for first, lead in leads if not math.isnan(lead)]

    def _lead(self, levels: np.ndarray) -> float:
        """By how many samples the edge precedes the first risen one; NaN if this is no pulse."""
        quiet, rising, high = np.split(levels, [-3 * self._EDGE, -self._EDGE])
        low = quiet[-self._EDGE :].mean()
        rise = high.mean() - low
        if not (rise > self._MIN_RISE and np.ptp(quiet) + np.ptp(high) < self._MAX_RIPPLE * rise):
            return math.nan
        is_sharp = np.diff(rising).max() > self._SHARP * rise
        # An edge that is still creeping has left part of its area outside the window.
        creep = np.ptp(high.reshape(2, -1).mean(axis=1)) / rise
        self.error_us = max(
            self._claimed_us, self._period_us * max(is_sharp / 2, self._ERROR_PER_CREEP * creep)
        )
        return float(np.sum(rising - low) / rise) - self._EDGE + 0.5
