"""Three-phase signals whose true phasors are known at every instant. Time is in seconds of UTC."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
"""Phases a, b and c of a positive sequence."""

FIELD_HARMONICS = {3: 0.015, 5: 0.04, 7: 0.025, 11: 0.01, 13: 0.007}
"""Those of an ordinary low-voltage supply: 5.1 % THD."""
FIELD_OFFSET_HZ = 0.13

_FIELD_WANDER = ((0.015, 41.0), (0.004, 7.3), (0.001, 1.7))  # swings of the frequency: Hz, and period in s
_FIELD_FLICKER, _FLICKER_HZ = 0.00125, 8.8  # 0.25 % from peak to peak, at which a lamp is seen to flicker
_DIFFERENCE_S = 1e-4


def positive_sequence(phasors: np.ndarray) -> np.ndarray:
    return phasors @ BALANCED.conj() / 3


@dataclass(frozen=True)
class Signal:
    nominal_hz: int
    phasors: Callable[[np.ndarray], np.ndarray]
    """From times to RMS phasors against the nominal frequency: a row per time, three columns per group."""
    harmonics: Mapping[int, complex] = dataclasses.field(default_factory=dict)
    """Amplitude by order, as a share of the fundamental, whose angle it multiplies; complex to shift it."""

    def waveform(self, time_s: np.ndarray) -> np.ndarray:
        turning = self.phasors(time_s) * np.exp(2j * np.pi * self.nominal_hz * time_s)[:, None]
        values, magnitude, angle = turning.real, np.abs(turning), np.angle(turning)
        for order, share in self.harmonics.items():
            values = values + abs(share) * magnitude * np.cos(order * angle + np.angle(share))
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
    harmonics: Mapping[int, complex] | None = None,
) -> Signal:
    """`unbalance` multiplies each voltage; `currents` gives phase a of each balanced current group."""
    at_zero = np.concatenate([rms * np.array(unbalance) * BALANCED, *(i * BALANCED for i in currents)])
    return Signal(
        nominal_hz, lambda t: np.outer(np.exp(2j * np.pi * offset_hz * t), at_zero), harmonics or {}
    )


def on_field_supply(signal: Signal, seed: int = 0) -> Signal:
    """The signal with `FIELD_HARMONICS`, a wandering frequency and flicker. Its true phasors follow them.

    Signals given the same seed wander and flicker together, as on one grid.
    """
    shifts = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(_FIELD_WANDER) + 1)

    def phasors(time_s: np.ndarray) -> np.ndarray:
        angle = sum(
            swing_hz * period_s * np.sin(2 * np.pi * time_s / period_s + shift)
            for (swing_hz, period_s), shift in zip(_FIELD_WANDER, shifts[1:], strict=True)
        )
        flicker = 1 + _FIELD_FLICKER * np.sin(2 * np.pi * _FLICKER_HZ * time_s + shifts[0])
        return signal.phasors(time_s) * (flicker * np.exp(1j * angle))[:, None]

    return Signal(signal.nominal_hz, phasors, FIELD_HARMONICS)


def field(
    nominal_hz: int = 50,
    offset_hz: float = FIELD_OFFSET_HZ,
    rms: float = 1.0,
    unbalance: Sequence[complex] = (1, 1, 1),
    currents: Sequence[complex] = (),
    seed: int = 0,
) -> Signal:
    """The "field" supply. `adc.field_adc` adds its noise, and the converter's faults."""
    return on_field_supply(steady(nominal_hz, offset_hz, rms, unbalance, currents), seed)


def changed(
    signal: Signal, factors: complex | Sequence[complex], from_s: float, until_s: float = np.inf
) -> Signal:
    """The signal with its phasors multiplied for a while: a step, a dip, a dead phase."""

    def phasors(time_s: np.ndarray) -> np.ndarray:
        during = (time_s >= from_s) & (time_s < until_s)
        return signal.phasors(time_s) * np.where(during[:, None], factors, 1)

    return Signal(signal.nominal_hz, phasors, signal.harmonics)
