"""Snapshots as one C37.118 stream, without I/O."""

import math
import re
import time
from collections.abc import Collection, Sequence
from dataclasses import replace

from tinypmu.c37118 import (
    Configuration,
    Format,
    PhasorChannel,
    PmuConfiguration,
    encode_configuration,
)
from tinypmu.c37118.configuration import PHUNIT_STEP, without_details
from tinypmu.c37118.data import block_bytes
from tinypmu.c37118.data_writer import DataWriter
from tinypmu.c37118.frames import MAX_FRAME_BYTES, MIN_FRAME_BYTES
from tinypmu.report import Snapshot

_MAX_COUNT = 0xFFFF  # of a polar magnitude
_MAX_PHUNIT = 0xFFFFFF
_MAX_RATE_HZ = 0x7FFF
_CLOCK_UNRELIABLE = 0x0F
_COMPONENT_IN_NAME = re.compile(r"[VUI]_?([012ABC])(?:N|_\d+)?", re.IGNORECASE)
_COMPONENTS = {"0": 0, "1": 1, "2": 2, "A": 4, "B": 5, "C": 6}
_NO_COMPONENT = 3  # reserved; CFG-3 has no code for "unknown"

MAX_FULL_SCALE = _MAX_COUNT * _MAX_PHUNIT * PHUNIT_STEP


class Concentrator:
    """The stream holds the PMUs whose configuration has been seen, in the order of `pmus`.

    Values are rectangular floats; with `full_scale` (volts, amperes), polar integers.
    """

    def __init__(self, pmus: Sequence[int], stream_id: int, full_scale: tuple[float, float] | None) -> None:
        self._order, self._stream_id, self._full_scale = pmus, stream_id, full_scale
        self._known: dict[int, tuple[PmuConfiguration, float]] = {}
        self._writer: DataWriter | None = None
        self._frames: dict[int, bytes] = {}
        self.version = 0
        """Counts the changes of configuration; 0 while no PMU is known."""
        self._details_version = 0
        self.left_out: list[int] = []
        """The PMUs for which a frame has no room."""
        self.leap_flags = 0

    @property
    def is_complete(self) -> bool:
        return len(self._known) == len(self._order)

    @property
    def has_details(self) -> bool:
        return all(pmu.details for pmu, _ in self._known.values())

    def version_of(self, kind: int) -> int:
        """Changes whenever that kind of configuration frame does."""
        return self.version + (self._details_version if kind == 3 else 0)

    def learn(self, configuration: Configuration, wanted: Collection[int]) -> None:
        rate_hz = configuration.rate_hz
        for pmu in configuration.pmus:
            known = self._known.get(pmu.pmu)
            if pmu.pmu not in wanted or known == (pmu, rate_hz):
                continue
            if not known or (without_details(known[0]), known[1]) != (without_details(pmu), rate_hz):
                self.version += 1
            elif pmu == without_details(pmu):
                continue  # it has reconnected, and its CFG-3 is yet to come
            self._known[pmu.pmu] = pmu, rate_hz
            self._writer, self._frames = None, {}
            self._details_version += 1

    def configuration_frame(self, kind: int) -> bytes:
        """CFG-3 stands in when the kind asked for cannot hold so many channels."""
        if kind not in self._frames:
            configuration = self._current().configuration
            try:
                self._frames[kind] = encode_configuration(configuration, kind, time.time())
            except ValueError:
                self._frames[kind] = encode_configuration(configuration, 3, time.time())
        return self._frames[kind]

    def data_frame(self, snapshot: Snapshot) -> bytes:
        is_locked = any(report.synchronised for report in snapshot.reports.values())
        quality = self.leap_flags | (0 if is_locked else _CLOCK_UNRELIABLE)
        return self._current().write(snapshot.time_s, snapshot.reports, quality)

    def _current(self) -> DataWriter:
        if self._writer is None:
            pmus, room, self.left_out = [], MAX_FRAME_BYTES - MIN_FRAME_BYTES, []
            for pmu in (self._converted(self._known[pmu][0]) for pmu in self._order if pmu in self._known):
                if block_bytes(pmu) <= room:
                    room -= block_bytes(pmu)
                    pmus.append(pmu)
                else:
                    self.left_out.append(pmu.pmu)
            rate_hz = _common_rate([rate_hz for _, rate_hz in self._known.values()])
            self._writer = DataWriter(Configuration(self._stream_id, tuple(pmus), rate_hz))
        return self._writer

    def _converted(self, pmu: PmuConfiguration) -> PmuConfiguration:
        phasors = tuple(
            replace(channel, scale=self._scale(pmu, channel), angle_offset_rad=0.0, component=component)
            for channel, component in zip(pmu.phasors, _components(pmu), strict=True)
        )
        if self._full_scale is None:
            analogs = tuple(replace(channel, scale=1.0, offset=0.0) for channel in pmu.analogs)
            return replace(pmu, phasors=phasors, analogs=analogs, format=Format.FLOAT)
        # The standard gives an integer analog no scale, and a rounded one would mislead.
        are_whole = not pmu.format & Format.FLOAT_ANALOGS
        analogs = tuple(c for c in pmu.analogs if are_whole and (c.scale, c.offset) == (1, 0))
        return replace(pmu, phasors=phasors, analogs=analogs, format=Format.POLAR)

    def _scale(self, pmu: PmuConfiguration, channel: PhasorChannel) -> float:
        if self._full_scale is None:
            return 1.0
        is_float = pmu.format & Format.FLOAT_PHASORS
        step = self._full_scale[channel.is_current] / _MAX_COUNT if is_float else abs(channel.scale)
        return min(max(math.ceil(step / PHUNIT_STEP - 1e-6), 1), _MAX_PHUNIT) * PHUNIT_STEP


def _components(pmu: PmuConfiguration) -> list[int]:
    """As the PMU's CFG-3 states them. Without one, only a name such as VA or I1 tells."""
    if pmu != without_details(pmu):
        return [channel.component for channel in pmu.phasors]
    numbers_phases = any(re.fullmatch(r"[VUI]_?3", c.name, re.IGNORECASE) for c in pmu.phasors)
    matches = (_COMPONENT_IN_NAME.fullmatch(channel.name) for channel in pmu.phasors)
    return [
        _COMPONENTS[match[1].upper()]
        if match and not (numbers_phases and match[1].isdigit())
        else _NO_COMPONENT
        for match in matches
    ]


def _common_rate(rates_hz: list[float]) -> float:
    """The slowest rate on whose grid every PMU's reports lie."""
    if max(rates_hz) < 1:
        periods_s = [round(1 / rate_hz) for rate_hz in rates_hz if rate_hz]
        return 1 / math.gcd(*periods_s) if periods_s else 0
    return min(math.lcm(*(round(rate_hz) for rate_hz in rates_hz if rate_hz >= 1)), _MAX_RATE_HZ)
