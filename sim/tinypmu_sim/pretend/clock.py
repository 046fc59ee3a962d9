"""A rig that can run without end, since it draws its crystal's wander a second at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from tinypmu.firmware.hosted import Block, TimedPulse
from tinypmu_sim.rig import Rig

_WARMING_PPM = -2.0


@dataclass(frozen=True)
class EndlessRig(Rig):
    """`seconds` may be infinite. As GPS is lost, the sun reaches the box and the crystal's rate steps."""

    def _marks(self) -> Iterator[tuple[int, float, bool]]:
        """Each UTC second, its position in samples, and whether a pulse marks it."""
        random, outages_s = np.random.default_rng([self.seed, 0]), self.gps.outages_s if self.gps else ()
        skew_ppm, first = self.oscillator.skew_ppm, math.floor(self.start_s)
        position = (first - self.start_s) * self.settings.sample_rate_hz
        for second in count(first):
            is_lost = any(start <= second < end for start, end in outages_s)
            yield second, position, not is_lost
            skew_ppm += random.normal(0, self.oscillator.wander_ppm)
            skew_ppm += (self.oscillator.skew_ppm - skew_ppm) / 600  # a crystal does not wander off for ever
            position += self.settings.sample_rate_hz * (1 + 1e-6 * (skew_ppm + _WARMING_PPM * is_lost))

    def pulses(self) -> Iterator[TimedPulse]:  # type: ignore[override]
        random = np.random.default_rng([self.seed, 1])
        jitter = (self.gps.jitter_ns if self.gps else 0) * 1e-9 * self.settings.sample_rate_hz
        for second, position, is_marked in self._marks():
            if second > self.start_s + self.seconds:
                return
            if is_marked and position > 1:
                yield position + random.normal(0, jitter), self.epoch + second

    def blocks(self, rows: int = 8192) -> Iterator[Block]:
        marks, random = self._marks(), np.random.default_rng([self.seed, 2])
        total = self.seconds * self.settings.sample_rate_hz
        known = [next(marks)[:2]]
        for first in count(0, rows):
            if first >= total:
                return
            samples = np.arange(first, min(first + rows, total))
            while known[-1][1] < samples[-1]:
                known.append(next(marks)[:2])
            seconds, positions = zip(*known, strict=True)
            time_s = np.interp(samples, positions, seconds)
            known = known[-2:]
            yield self.adc.convert(time_s, self._wired(self.signal.waveform(time_s)), random)
