"""What every waveform format comes down to: named channels, and samples with their times."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import numpy as np

from tinypmu.tables.cells import AMPERES, VOLTS, unit_factor

MIN_RATE_HZ = 800
MAX_RATE_HZ = 50_000
"""Of the firmware."""
LEAST_PER_CYCLE = 7.8
"""Eight samples a cycle, by a relay whose sampling follows a grid that runs a little slow."""
SLOWEST_HZ = 50 * LEAST_PER_CYCLE
LARGEST_VALUE = 1e9

_UNITS = {**VOLTS, **AMPERES, "伏": 1.0, "千伏": 1e3, "安": 1.0, "千安": 1e3, "kilovolts": 1e3, "кB": 1e3}
_IN_AMPERES = (*AMPERES, "安", "千安")
_QUALIFIED = re.compile(r"(?i)[(\[]?(.+?)[ _.,(-]*(rms|ac|peak|pk|sec|secondary|pri|prim|primary)?[.)\]]*")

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
    to_primary: float = 1.0
    """The transformer ratio that its values still lack, if the file gives one."""
    clock: str = ""
    """Only channels of one clock are sampled together."""

    @cached_property
    def kind(self) -> Kind | None:
        """As far as the unit tells."""
        if not unit_factor(self._plain_unit, _UNITS):
            return None
        return "current" if unit_factor(self._plain_unit, dict.fromkeys(_IN_AMPERES, 1)) else "voltage"

    @property
    def to_si(self) -> float:
        return unit_factor(self._plain_unit, _UNITS) or 1.0

    @property
    def _plain_unit(self) -> str:
        """The kV of "kV rms" or "kV(pri)"."""
        match = _QUALIFIED.fullmatch(self.unit[:40])
        return match[1] if match else ""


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

    def read(self, channels: Sequence[Channel], strict: bool = True) -> Iterator[Samples]:
        """Stream these channels from the start. No block is empty.

        Unless `strict`, a fault that is one channel's alone gives lost samples, not an error.
        """
        ...


def resting(at_limit: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The samples that rest on a limit of the range, and so are clipped. One alone may be a true peak."""
    rests = at_limit[1:] & (values[1:] == values[:-1])
    return np.pad(rests, ((1, 0), (0, 0))) | np.pad(rests, ((0, 1), (0, 0)))
