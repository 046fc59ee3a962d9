"""The crystal that paces the samples, and the GPS receiver that marks UTC seconds against it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_KNOTS_PER_SECOND = 10


@dataclass(frozen=True)
class Oscillator:
    skew_ppm: float = 0.0
    """Positive when it runs fast."""
    wander_ppm: float = 0.0
    """The skew's random walk: its standard deviation after one second."""
    skew_step: tuple[float, float] = (0.0, 0.0)
    """At this time the skew changes by this many ppm, as when the sun reaches the box."""


@dataclass(frozen=True)
class Gps:
    jitter_ns: float = 50.0
    outages_s: Sequence[tuple[float, float]] = ()
    """From when until when there is no pulse."""


class SampleClock:
    """One run of an oscillator, from sample 0 at `start_s`."""

    def __init__(
        self,
        oscillator: Oscillator,
        rate_hz: float,
        start_s: float,
        seconds: float,
        random: np.random.Generator,
    ) -> None:
        knots = int((seconds * 1.01 + 2) * _KNOTS_PER_SECOND)
        self._times_s = start_s + np.arange(knots + 1) / _KNOTS_PER_SECOND
        walk_ppm = np.cumsum(random.normal(0, oscillator.wander_ppm / np.sqrt(_KNOTS_PER_SECOND), knots))
        step_at_s, step_ppm = oscillator.skew_step
        skew_ppm = oscillator.skew_ppm + walk_ppm + step_ppm * (self._times_s[:-1] >= step_at_s)
        self._samples = np.cumsum([0, *(rate_hz / _KNOTS_PER_SECOND * (1 + 1e-6 * skew_ppm))])

    def time_s(self, samples: np.ndarray) -> np.ndarray:
        return np.interp(samples, self._samples, self._times_s)

    def pulses(self, gps: Gps, random: np.random.Generator) -> Iterator[tuple[float, int]]:
        """Each pulse's position in samples, and its second."""
        seconds = np.arange(int(self._times_s[0]) + 1, int(self._times_s[-1]))
        edges_s = seconds + random.normal(0, gps.jitter_ns * 1e-9, len(seconds))
        for position, second in zip(np.interp(edges_s, self._times_s, self._samples), seconds, strict=True):
            if not any(start <= second < end for start, end in gps.outages_s):
                yield float(position), int(second)
