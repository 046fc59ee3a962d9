"""What every waveform format comes down to: named channels, and samples with their times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import numpy as np

from tinypmu.tables.cells import AMPERES, VOLTS, unit_factor

MIN_RATE_HZ = 800
MAX_RATE_HZ = 50_000
"""Of the firmware."""
LARGEST_VALUE = 1e9

Kind = Literal["voltage", "current"]


@dataclass(frozen=True)
class Channel:
    index: int
    name: str
    unit: str = ""
    phase: str = ""
    circuit: str = ""
    skew_us: float = 0.0
    """How long after the row's time this channel was sampled."""
    noise_floor: float = 0.0
    """The RMS volts or amperes that the recorder cannot tell from nothing; 0 if unknown."""

    @property
    def kind(self) -> Kind | None:
        """As far as the unit tells."""
        if unit_factor(self.unit, VOLTS):
            return "voltage"
        return "current" if unit_factor(self.unit, AMPERES) else None

    @property
    def to_si(self) -> float:
        return unit_factor(self.unit, {**VOLTS, **AMPERES}) or 1.0


class Samples(NamedTuple):
    time_s: np.ndarray
    """(rows,), since the recording's `origin_s`."""
    values: np.ndarray
    """(rows, channels) in volts and amperes; NaN where lost."""
    gamma: np.ndarray
    """(rows, channels): the fraction of the signal that arrived, or the firmware's `CLIPPED`."""

    def rows(self, which: slice | np.ndarray) -> "Samples":
        return Samples(self.time_s[which], self.values[which], self.gamma[which])

    def then(self, later: "Samples") -> "Samples":
        return Samples(*(np.concatenate(pair) for pair in zip(self, later, strict=True)))


def in_range(values: np.ndarray) -> np.ndarray:
    """Instruments write a huge number, such as 9.9E37, for a sample beyond their range: it is lost."""
    return np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)


class Recording(Protocol):
    files: list[Path]
    channels: list[Channel]
    nominal_hz: float | None
    origin_s: int
    """A whole Unix second, kept apart so that sample times lose no digits."""
    max_gap_s: float
    """A shorter gap is lost samples; after a longer one, the sample clock may have started anew."""
    truncation: str
    """After reading: what is missing from the end, if anything."""

    def read(self, channels: Sequence[Channel]) -> Iterator[Samples]:
        """Stream these channels, three to a set, from the start. No block is empty."""
        ...
