"""Many reports of one PMU as arrays, and what its channels are."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from operator import attrgetter
from typing import Any, Self

import numpy as np

from tinypmu.report import Report
from tinypmu_edge import status

_REPORTS_AT_ONCE = 8192
_AFTER_A_WORD = r"(?:^|[^A-Z])"
_VOLTAGE = re.compile(_AFTER_A_WORD + r"[VU](?:[ABCRSTLNPXYZ]{0,3}(?:PM)?)(?![A-Z])|VOLT|VPH")
_CURRENT = re.compile(_AFTER_A_WORD + r"(?:I[ABCRSTLNPGWXYZ]{0,3}(?:PM)?(?![A-Z])|C\d$)|CURR|IPH")


@dataclass(frozen=True)
class Channels:
    phasors: tuple[str, ...]
    analogs: tuple[str, ...] = ()
    bits: tuple[tuple[str, int, int], ...] = ()
    """The name, word and mask of each digital channel."""
    currents: frozenset[str] = frozenset()
    """The phasors that a configuration marks as currents."""
    nominal_hz: int | None = None

    @classmethod
    def of(cls, pmu: Any) -> Self:
        """From a `PmuConfiguration`."""
        return cls(
            tuple(channel.name for channel in pmu.phasors),
            tuple(channel.name for channel in pmu.analogs),
            pmu.digital_bits,
            frozenset(channel.name for channel in pmu.phasors if channel.is_current),
            pmu.nominal_hz,
        )

    @property
    def voltages(self) -> list[str]:
        """Names decide too: a file has no configuration, and some devices mark every phasor as a voltage."""
        return [name for name in self.phasors if name not in self.currents and not is_current_name(name)]


def is_current_name(name: str) -> bool:
    """The last hint counts, since a station's name comes first."""
    voltage, current = (
        max((match.end() for match in hint.finditer(name.upper())), default=-1)
        for hint in (_VOLTAGE, _CURRENT)
    )
    return current > voltage


@dataclass(slots=True)
class Block:
    """Each array has a row per report. The last three have a column per phasor, analog or digital word."""

    pmu: int
    channels: Channels
    time_s: np.ndarray
    stat: np.ndarray
    freq_hz: np.ndarray
    rocof_hz_s: np.ndarray
    phasors: np.ndarray
    analogs: np.ndarray
    words: np.ndarray

    def __len__(self) -> int:
        return len(self.time_s)

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.time_s, self.stat, self.freq_hz, self.rocof_hz_s, self.phasors, self.analogs, self.words

    def __getitem__(self, rows: slice | np.ndarray) -> "Block":
        return Block(self.pmu, self.channels, *(array[rows] for array in self._arrays()))

    def copy(self) -> "Block":
        return Block(self.pmu, self.channels, *(array.copy() for array in self._arrays()))

    def __add__(self, later: "Block") -> "Block":
        pairs = zip(self._arrays(), later._arrays(), strict=True)
        return Block(self.pmu, self.channels, *map(np.concatenate, pairs))

    @property
    def valid(self) -> np.ndarray:
        return self.stat & status.DATA_ERROR == 0

    @property
    def measured(self) -> np.ndarray:
        """Valid, and no prediction."""
        return self.stat & (status.DATA_ERROR | status.PREDICTED) == 0

    @property
    def synchronised(self) -> np.ndarray:
        return self.stat & status.SYNC_LOST == 0

    @property
    def bits(self) -> np.ndarray:
        """A column of 0 and 1 for each of `channels.bits`."""
        words, masks = (np.array([bit[part] for bit in self.channels.bits], int) for part in (1, 2))
        return (self.words[:, words] & masks != 0).astype(np.int8)

    @classmethod
    def of(cls, reports: Sequence[Report], channels: Channels) -> Self:
        """These channels of one PMU's reports. One that a report lacks is NaN."""
        count, nan = len(reports), math.nan
        word_count = max((word + 1 for _, word, _ in channels.bits), default=0)
        padding = (0,) * word_count
        phasors = [[report.phasors.get(name, nan) for report in reports] for name in channels.phasors]
        analogs = [[report.analogs.get(name, nan) for report in reports] for name in channels.analogs]
        words = [(*getattr(r, "digitals", ()), *padding)[:word_count] for r in reports] if word_count else []
        return cls(
            reports[0].pmu,
            channels,
            np.array([report.time_s for report in reports], float),
            np.array([report.stat for report in reports], np.int64),
            np.array([report.freq_hz for report in reports], float),
            np.array([report.rocof_hz_s for report in reports], float),
            np.array(phasors, complex).reshape(-1, count).T,
            np.array(analogs, float).reshape(-1, count).T,
            np.array(words, np.uint16).reshape(count, word_count),
        )

    def reports(self) -> Iterator[Report]:
        """Without the digital words."""
        phasor_names, analog_names = self.channels.phasors, self.channels.analogs
        rows = zip(*(array.tolist() for array in self._arrays()[:-1]), strict=True)
        for time_s, stat, freq_hz, rocof_hz_s, phasors, analogs in rows:
            by_name = dict(zip(phasor_names, phasors, strict=True))
            analogs = dict(zip(analog_names, analogs, strict=True))
            yield Report(time_s, self.pmu, by_name, freq_hz, rocof_hz_s, stat, analogs)


def channels_in(report: Report) -> Channels:
    """What a report shows of its PMU where there is no configuration."""
    return Channels(tuple(report.phasors), tuple(report.analogs), getattr(report, "bits", ()))


def blocks_of(reports: Iterable[Report]) -> Iterator[Block]:
    """Each PMU's reports keep their order."""
    remaining = iter(reports)
    while some := sorted(islice(remaining, _REPORTS_AT_ONCE), key=attrgetter("pmu")):
        for _, group in groupby(some, lambda report: (report.pmu, *report.phasors)):
            alike = list(group)
            yield Block.of(alike, channels_in(alike[0]))


def wrapped_deg(angle_deg: np.ndarray) -> np.ndarray:
    return (angle_deg + 180) % 360 - 180
