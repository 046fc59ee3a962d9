"""Data frames by the thousand, in all 16 formats. The values are those that `c37118.data` gives."""

import cmath
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tinypmu.c37118 import ConfigurationFrame, Format, PmuConfiguration
from tinypmu.c37118.data import (
    COUNTS_PER_RAD,
    MAX_DEVIATION_HZ,
    NO_PHASOR,
    NO_VALUE,
    STAT_ABSENT,
    STAT_PMU_ERROR,
    block_bytes,
)
from tinypmu.c37118.frames import HEAD
from tinypmu.phasors.block import Block, Channels
from tinypmu_edge.status import DATA_ERROR


class Layout:
    """Of one stream's data frames, for as long as its configuration holds."""

    def __init__(self, frame: ConfigurationFrame) -> None:
        self.frame, self.configuration = frame, frame.configuration
        pmus = frame.configuration.pmus
        self.offsets = list(accumulate(map(block_bytes, pmus), initial=HEAD.size))[:-1]
        """Of each PMU's STAT in a frame."""
        self.pmus = [_PmuLayout(pmu, offset) for pmu, offset in zip(pmus, self.offsets, strict=True)]


class Frames(NamedTuple):
    """Sound data frames of one layout."""

    layout: Layout
    octets: np.ndarray
    """A row per frame."""

    @classmethod
    def of(cls, layout: Layout, raws: list[bytes]) -> "Frames":
        return cls(layout, np.frombuffer(b"".join(raws), np.uint8).reshape(len(raws), -1))

    @property
    def time_s(self) -> np.ndarray:
        second, fraction = self.octets[:, 6 : HEAD.size].view(">u4").T
        return second + (fraction & 0xFFFFFF) / self.layout.configuration.time_base

    def blocks(self, pmus: Collection[int] | None = None) -> Iterator[Block]:
        """Without the places that a concentrator filled for a PMU that it did not hear."""
        time_s = self.time_s
        for layout in self.layout.pmus:
            if pmus is None or layout.pmu.pmu in pmus:
                block = layout.read(self.octets, time_s)
                is_absent = (block.stat & (STAT_ABSENT | STAT_PMU_ERROR) == STAT_ABSENT) & np.isnan(
                    block.freq_hz
                )
                yield block[~is_absent] if is_absent.any() else block


@dataclass
class _PmuLayout:
    pmu: PmuConfiguration
    offset: int
    is_absolute: bool = False
    """A float frequency has shown that it is no deviation."""
    had_deviation: bool = False

    def __post_init__(self) -> None:
        pmu = self.pmu
        self._channels = Channels.of(pmu)
        self._gains = np.array([cmath.rect(each.scale, -each.angle_offset_rad) for each in pmu.phasors])
        self._scales, self._shifts = np.array([(a.scale, a.offset) for a in pmu.analogs]).reshape(-1, 2).T

    def read(self, octets: np.ndarray, time_s: np.ndarray) -> Block:
        pmu, position = self.pmu, self.offset

        def take(count: int, float_flag: int = 0, integer: str = ">i2") -> np.ndarray:
            nonlocal position
            dtype = np.dtype(">f4" if pmu.format & float_flag else integer)
            first, position = position, position + count * dtype.itemsize
            return np.ascontiguousarray(octets[:, first:position]).view(dtype)

        stat = take(1, integer=">u2")[:, 0].astype(np.int64)
        with np.errstate(all="ignore"):  # a wire can carry any number
            phasors = self._phasors(take(2 * len(pmu.phasors), Format.FLOAT_PHASORS))
            freq_hz, rocof_hz_s = self._rates(take(2, Format.FLOAT_FREQUENCY).astype(float), stat)
            analogs = take(len(pmu.analogs), Format.FLOAT_ANALOGS).astype(float) * self._scales + self._shifts
        words = take(len(pmu.digitals), integer=">u2").astype(np.uint16)
        return Block(pmu.pmu, self._channels, time_s, stat, freq_hz, rocof_hz_s, phasors, analogs, words)

    def _phasors(self, parts: np.ndarray) -> np.ndarray:
        values, is_float = parts.astype(float), self.pmu.format & Format.FLOAT_PHASORS
        x, y = values[:, ::2], values[:, 1::2]
        if not self.pmu.format & Format.POLAR:
            phasors = values.view(complex)
            if not is_float:
                phasors = np.where((x == NO_VALUE) & (y == NO_VALUE), NO_PHASOR, phasors)
        elif is_float:
            phasors = x * np.exp(1j * y)
        else:  # the magnitude is unsigned
            phasors = np.where(y == NO_VALUE, NO_PHASOR, x % 65536 * np.exp(1j * (y / COUNTS_PER_RAD)))
        return phasors if (self._gains == 1).all() else phasors * self._gains

    def _rates(self, values: np.ndarray, stat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.pmu.format & Format.FLOAT_FREQUENCY:
            freq, rocof = np.where(values == NO_VALUE, np.nan, values).T
            return self.pmu.nominal_hz + freq / 1000, rocof / 100
        freq, rocof = values.T
        if not self.is_absolute:
            is_valid = stat & DATA_ERROR == 0
            is_absolute = np.logical_or.accumulate(is_valid & (abs(freq) >= MAX_DEVIATION_HZ))
            is_deviation = is_valid & ~is_absolute & (abs(freq) < MAX_DEVIATION_HZ)
            self.is_absolute = bool(is_absolute[-1])
            self.had_deviation |= bool(is_deviation.any())
            freq = freq + self.pmu.nominal_hz * is_deviation
        return freq, rocof
