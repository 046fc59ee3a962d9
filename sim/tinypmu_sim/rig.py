"""A PMU on the bench: a signal, a converter and clocks around the shipped loop, and its errors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tinypmu.firmware.hosted import Block, TimedPulse, measure
from tinypmu.report import Report
from tinypmu_edge.frames import phasor_names_of
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc
from tinypmu_sim.clocks import Gps, Oscillator, SampleClock
from tinypmu_sim.signals import Signal, positive_sequence

EPOCH = 1_797_000_000
"""The Unix second at which a signal's time is zero."""


@dataclass(frozen=True)
class Rig:
    """The signal has three phases of voltage, then currents. The PMU is given what its settings wire."""

    settings: Settings
    signal: Signal
    seconds: float
    adc: Adc = Adc()
    oscillator: Oscillator = Oscillator()
    gps: Gps | None = None
    """Without one the PMU is told when it started, and takes its sample clock for true."""
    start_s: float = 0.0
    epoch: int = EPOCH
    seed: int = 0

    @property
    def start(self) -> tuple[int, float]:
        """What the PMU believes at its first sample. With a GPS it knows nothing, like a board."""
        return (0, 0.0) if self.gps else (self.epoch + int(self.start_s // 1), self.start_s % 1)

    def _clock(self) -> SampleClock:
        random = np.random.default_rng([self.seed, 0])
        return SampleClock(self.oscillator, self.settings.sample_rate_hz, self.start_s, self.seconds, random)

    def _wired(self, columns: np.ndarray) -> np.ndarray:
        return columns[:, 0 if self.settings.has_voltage else 3 :: 3 // self.settings.phases]

    def pulses(self) -> list[TimedPulse] | None:
        if self.gps is None:
            return None
        pulses = self._clock().pulses(self.gps, np.random.default_rng([self.seed, 1]))
        return [(position, self.epoch + second) for position, second in pulses]

    def blocks(self, rows: int = 8192) -> Iterator[Block]:
        clock, random = self._clock(), np.random.default_rng([self.seed, 2])
        total = round(self.seconds * self.settings.sample_rate_hz)
        for first in range(0, total, rows):
            time_s = clock.time_s(np.arange(first, min(first + rows, total)))
            yield self.adc.convert(time_s, self._wired(self.signal.waveform(time_s)), random)

    def run(self) -> "Outcome":
        return self.judge(measure(self.settings, self.blocks(), self.start, self.pulses()))

    def judge(self, reports: Iterable[Report]) -> "Outcome":
        """Set reports beside the truth. Those from before the PMU learnt the date are left out."""
        dated = [report for report in reports if report.time_s > self.epoch + self.start_s - 1]
        names, rate = phasor_names_of(self.settings), self.settings.report_rate
        # A timestamp is rounded to the microsecond; it stands for the exact reporting instant.
        time_s = np.array([round((report.time_s - self.epoch) * rate) / rate for report in dated])
        true = self._wired(self.signal.phasors(time_s))
        if self.settings.phases == 3:
            true = true.reshape(len(dated), self.settings.groups, 3)
            true = np.concatenate([positive_sequence(true)[..., None], true], axis=2)
        freq_hz, rocof_hz_s = self.signal.rates(time_s)
        return Outcome(
            time_s=time_s,
            stat=np.array([report.stat for report in dated], int),
            valid=np.array([report.valid for report in dated], bool),
            synchronised=np.array([report.synchronised for report in dated], bool),
            phasors=np.array([[r.phasors[name] for name in names] for r in dated]).reshape(-1, len(names)),
            true_phasors=true.reshape(-1, len(names)),
            fe_hz=np.array([report.freq_hz for report in dated]) - freq_hz,
            rfe_hz_s=np.array([report.rocof_hz_s for report in dated]) - rocof_hz_s,
            reports=np.array(dated, object),
        )


@dataclass(frozen=True)
class Outcome:
    """Arrays with a row per report. Phasors have a column per channel: V1, VA, VB, VC, I1, ..."""

    time_s: np.ndarray
    stat: np.ndarray
    valid: np.ndarray
    synchronised: np.ndarray
    phasors: np.ndarray
    true_phasors: np.ndarray
    fe_hz: np.ndarray
    rfe_hz_s: np.ndarray
    reports: np.ndarray

    def where(self, chosen: np.ndarray) -> "Outcome":
        return Outcome(**{name: values[chosen] for name, values in vars(self).items()})

    def between(self, from_s: float, until_s: float = np.inf) -> "Outcome":
        return self.where((self.time_s >= from_s - 1e-9) & (self.time_s < until_s - 1e-9))

    @property
    def tve_percent(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 100 * np.abs(self.phasors - self.true_phasors) / np.abs(self.true_phasors)

    def time_error_us(self, freq_hz: float) -> np.ndarray:
        """What V1's angle error amounts to; positive when the phasor leads."""
        return 1e6 * np.angle(self.phasors[:, 0] / self.true_phasors[:, 0]) / (2 * np.pi * freq_hz)

    def analog(self, name: str) -> np.ndarray:
        return np.array([report.analogs[name] for report in self.reports])
