"""Three-phase signals whose true phasors are known at every instant. Time is in seconds of UTC."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
"""Phases a, b and c of a positive sequence."""

_DIFFERENCE_S = 1e-4


def positive_sequence(phasors: np.ndarray) -> np.ndarray:
    return phasors @ BALANCED.conj() / 3


@dataclass(frozen=True)
class Signal:
    nominal_hz: int
    phasors: Callable[[np.ndarray], np.ndarray]
    """From times to RMS phasors against the nominal frequency: a row per time, three columns per group."""
    harmonics: Mapping[int, float] = field(default_factory=dict)
    """Amplitude by order, as a share of the fundamental, whose angle it multiplies."""

    def waveform(self, time_s: np.ndarray) -> np.ndarray:
        turning = self.phasors(time_s) * np.exp(2j * np.pi * self.nominal_hz * time_s)[:, None]
        values = turning.real
        for order, share in self.harmonics.items():
            values = values + share * np.abs(turning) * np.cos(order * np.angle(turning))
        return np.sqrt(2) * values

    def rates(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Frequency in Hz and ROCOF in Hz/s of the first group's positive sequence."""
        before, now, after = (
            positive_sequence(self.phasors(time_s + step * _DIFFERENCE_S)[:, :3]) for step in (-1, 0, 1)
        )
        first, second = (np.angle(a * b.conj()) / (2 * np.pi) for a, b in [(now, before), (after, now)])
        return self.nominal_hz + (first + second) / (2 * _DIFFERENCE_S), (second - first) / _DIFFERENCE_S**2


def steady(
    nominal_hz: int = 50,
    offset_hz: float = 0.0,
    rms: float = 1.0,
    unbalance: Sequence[complex] = (1, 1, 1),
    currents: Sequence[complex] = (),
    harmonics: Mapping[int, float] | None = None,
) -> Signal:
    """`unbalance` multiplies each voltage; `currents` gives phase a of each balanced current group."""
    at_zero = np.concatenate([rms * np.array(unbalance) * BALANCED, *(i * BALANCED for i in currents)])
    return Signal(
        nominal_hz, lambda t: np.outer(np.exp(2j * np.pi * offset_hz * t), at_zero), harmonics or {}
    )


def changed(
    signal: Signal, factors: complex | Sequence[complex], from_s: float, until_s: float = np.inf
) -> Signal:
    """The signal with its phasors multiplied for a while: a step, a dip, a dead phase."""

    def phasors(time_s: np.ndarray) -> np.ndarray:
        during = (time_s >= from_s) & (time_s < until_s)
        return signal.phasors(time_s) * np.where(during[:, None], factors, 1)

    return Signal(signal.nominal_hz, phasors, signal.harmonics)
