"""A converter with noise, quantisation, clipping, lost samples and fading."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tinypmu.firmware.hosted import Block

_CODES = 4096
_WIDE_CODES, _EXTRA_WIDTH = (512, 1536, 2560, 3584), 8  # erratum RP2040-E11; the width is our assumption
_FIELD_NOISE = 4e-4  # of full scale; about one code


def pico_nonlinearity(codes: np.ndarray | float) -> np.ndarray:
    """What an RP2040's converter reads, before rounding, for an ideal reading from 0 to 4096.

    Four codes are too wide and the rest a little narrow, so the error is a sawtooth of four codes each way.
    """
    read = np.array([0, *np.repeat(_WIDE_CODES, 2), _CODES])
    ideal = read + _EXTRA_WIDTH * (np.arange(len(read)) // 2)
    return np.interp(codes, ideal * (_CODES / ideal[-1]), read)


@dataclass(frozen=True)
class Gap:
    from_s: float
    length_s: float
    channels: Sequence[int] | None = None  # all of them


@dataclass(frozen=True)
class Adc:
    """Values stay in the signal's units. `full_scale` and `noise_rms` may give one figure per channel."""

    full_scale: float | np.ndarray = np.inf
    """The peak at which it clips."""
    bits: float | None = None
    """Effective bits; they need not be whole."""
    noise_rms: float | np.ndarray = 0.0
    loss: float = 0.0
    """The share of whole samples that is lost at random."""
    burst: int = 1
    """How many samples are lost in a row."""
    fading: bool = False
    """Each value arrives scaled by a known gamma, uniform on [0, 1]."""
    gaps: Sequence[Gap] = ()
    nonlinear: bool = False
    """With `pico_nonlinearity` across the full scale."""

    def convert(self, time_s: np.ndarray, analog: np.ndarray, random: np.random.Generator) -> Block:
        gamma = random.random(analog.shape) if self.fading else np.ones(analog.shape)
        values = gamma * analog
        if np.any(self.noise_rms):
            values += self.noise_rms * random.standard_normal(analog.shape)
        if self.nonlinear:
            per_code = 2 * self.full_scale / _CODES
            values = (pico_nonlinearity(values / per_code + _CODES / 2) - _CODES / 2) * per_code
        if self.bits is not None:
            # Half the error is noise, as in a real converter, so that it does not repeat with the signal.
            step = np.sqrt(2) * self.full_scale / 2**self.bits
            values = step * np.round(values / step + random.standard_normal(analog.shape) / np.sqrt(12))

        values[np.abs(values) >= self.full_scale] = np.inf
        lost = np.zeros(values.shape, bool)
        if self.loss:
            bursts = random.random(-(-len(time_s) // self.burst)) < self.loss
            lost[np.repeat(bursts, self.burst)[: len(time_s)]] = True
        for gap in self.gaps:
            during = (time_s >= gap.from_s) & (time_s < gap.from_s + gap.length_s)
            lost[:, slice(None) if gap.channels is None else list(gap.channels)] |= during[:, None]
        return np.where(lost, np.nan, values), np.where(lost, 0.0, gamma)


def field_adc(full_scale: float | np.ndarray, **faults: Any) -> Adc:
    """A Pico's converter on the "field" supply, with the noise of both. `faults` are further `Adc` fields."""
    return Adc(full_scale, bits=12, noise_rms=_FIELD_NOISE * full_scale, nonlinear=True, **faults)
