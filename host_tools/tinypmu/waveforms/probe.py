"""A first look at the voltages, before the firmware is set up: level, frequency and wiring."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tinypmu.waveforms.recording import Samples

_SPAN_S = 0.2
_THINNED_HZ = 2500
_MOST_ROWS = 1024
_FREQUENCIES_HZ = np.arange(40, 70.1, 0.25)
_POSITIVE_SEQUENCE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3


@dataclass(frozen=True)
class Tone:
    frequency_hz: float
    phasors: np.ndarray
    """RMS, of phases A, B and C."""
    offsets: np.ndarray
    """Each phase's DC level."""

    def wiring_fault(self) -> str | None:
        """Three healthy magnitudes with little positive sequence point to the wiring, not the grid."""
        size = np.abs(self.phasors)
        if size.min() < 0.7 * size.max() or _balanced(self.phasors):
            return None
        if _balanced(self.phasors[::-1]):
            return "the phase order is reversed; swap two phases with --channels"
        for phase, flip in zip("ABC", 1 - 2 * np.eye(3), strict=True):
            if _balanced(self.phasors * flip):
                return f"phase {phase} looks inverted, which lowers V1"
        return "the phases are not 120° apart"


def _balanced(phasors: np.ndarray) -> bool:
    return bool(abs(phasors @ _POSITIVE_SEQUENCE) > 0.9 * np.abs(phasors).mean())


class Probe:
    """Keeps the first fifth of a second with a voltage near the recording's highest: before any fault."""

    def __init__(self) -> None:
        self.level_volts = 0.0
        self._kept: Samples | None = None
        self._pending: Samples | None = None

    def add(self, samples: Samples) -> None:
        rows = np.diff(np.floor(samples.time_s * _THINNED_HZ), prepend=np.inf) != 0
        samples = Samples(samples.time_s[rows], samples.values[rows, :3], samples.gamma[rows, :3])
        samples = self._pending.then(samples) if self._pending else samples
        spans = np.floor((samples.time_s - samples.time_s[0]) / _SPAN_S)
        cuts = [0, *(np.flatnonzero(np.diff(spans)) + 1)]
        for first, stop in pairwise(cuts):
            self._consider(samples.rows(slice(first, stop)))
        self._pending = samples.rows(slice(max(cuts[-1], len(spans) - _MOST_ROWS), None))

    def _consider(self, samples: Samples) -> None:
        if len(samples.time_s) < 16 or (self._kept and samples.time_s[-1] - samples.time_s[0] < 0.04):
            return
        present = ~np.isnan(samples.values)
        volts, counts = np.where(present, samples.values, 0), present.sum(axis=0).clip(1)
        # The mean deviation, unlike the RMS, is little moved by a spike. A sine's RMS is 1.11 times it.
        deviation = (np.abs(volts - volts.sum(axis=0) / counts) * present).sum(axis=0) / counts
        if (level_volts := 1.11 * float(deviation.max())) > 2 * self.level_volts:
            self.level_volts, self._kept = level_volts, samples

    def finish(self) -> Tone | None:
        """The sine between 40 and 70 Hz that fits best, if it explains most of the voltage."""
        if self._pending:
            self._consider(self._pending)
        if self._kept is None:
            return None
        time_s, values, gamma = self._kept.rows(slice(_MOST_ROWS))
        angle = 2 * np.pi * _FREQUENCIES_HZ[:, None] * (time_s - time_s[0])
        waves = np.stack([np.cos(angle), -np.sin(angle), np.ones_like(angle)], axis=1)
        total, explained = 0.0, np.zeros(len(angle))
        phasors, offsets = np.zeros((len(angle), 3), complex), np.zeros((len(angle), 3))
        for phase in range(3):
            good = ~np.isnan(values[:, phase]) & (gamma[:, phase] > 0)
            if good.sum() < 8:
                continue
            volts = values[good, phase] - values[good, phase].mean()
            model = waves[:, :, good]
            model[:, :2] *= gamma[good, phase]
            projection = model @ volts
            fit = (np.linalg.pinv(model @ model.transpose(0, 2, 1)) @ projection[:, :, None])[:, :, 0]
            total += volts @ volts
            explained += (fit * projection).sum(axis=1)
            phasors[:, phase] = (fit[:, 0] + 1j * fit[:, 1]) / np.sqrt(2)
            offsets[:, phase] = values[good, phase].mean() + fit[:, 2]
        best = explained.argmax()
        if not explained[best] > total / 2:
            return None
        return Tone(float(_FREQUENCIES_HZ[best]), phasors[best], offsets[best])
