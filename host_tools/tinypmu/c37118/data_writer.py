"""Reports written as data frames, in all 16 formats."""

import cmath
import math
import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache

from tinypmu.c37118.configuration import Configuration, Format, PmuConfiguration
from tinypmu.c37118.data import (
    COUNTS_PER_RAD,
    NO_PHASOR,
    NO_VALUE,
    STAT_ABSENT,
    STAT_PMU_ERROR,
    block_layout,
    struct_codes,
)
from tinypmu.c37118.frames import FrameType, encode_frame
from tinypmu.report import Report

_RANGES = {"H": (0, 0xFFFF), "h": (-0x7FFF, 0x7FFF), "f": (-3.4e38, 3.4e38)}


class _BlockWriter:
    def __init__(self, pmu: PmuConfiguration) -> None:
        self.pmu = pmu
        self._layout = block_layout(pmu)
        self._codes = struct_codes(pmu)
        self._polar = bool(pmu.format & Format.POLAR)
        self._angle_per_rad = 1 if pmu.format & Format.FLOAT_PHASORS else COUNTS_PER_RAD
        self._integer_frequency = not pmu.format & Format.FLOAT_FREQUENCY
        self._gains = [(c.name, cmath.rect(1 / (c.scale or 1), c.angle_offset_rad)) for c in pmu.phasors]
        self._clear_words = (0,) * len(pmu.digitals)
        self.absent = self.write(Report(0.0, pmu.pmu, {}, math.nan, math.nan, STAT_ABSENT))

    def write(self, report: Report) -> bytes:
        values: list[float] = [report.stat]
        phasors, analogs = report.phasors, report.analogs
        for name, gain in self._gains:
            phasor = phasors.get(name, NO_PHASOR) * gain
            if self._polar:
                angle = math.atan2(phasor.imag, phasor.real) * self._angle_per_rad
                values += math.hypot(phasor.real, phasor.imag), angle
            else:
                values += phasor.real, phasor.imag
        if self._integer_frequency:
            values += (report.freq_hz - self.pmu.nominal_hz) * 1000, report.rocof_hz_s * 100
        else:
            values += report.freq_hz, report.rocof_hz_s
        for channel in self.pmu.analogs:
            values.append((analogs.get(channel.name, math.nan) - channel.offset) / (channel.scale or 1))
        words = getattr(report, "digitals", ())
        values += words if len(words) == len(self._clear_words) else self._clear_words
        try:
            return self._layout.pack(*values)
        except (struct.error, OverflowError):
            return self._layout.pack(*self._fitted(values))

    def _fitted(self, values: list[float]) -> list[float]:
        """Round and clip. A clipped phasor is a wrong one, so STAT then says PMU error."""
        fitted: list[float] = []
        phasor_slots = range(1, 1 + 2 * len(self._gains))
        for slot, (code, value) in enumerate(zip(self._codes, values, strict=True)):
            low, high = _RANGES[code]
            if math.isnan(value):
                fitted.append(value if code == "f" else NO_VALUE if code == "h" else 0)
                continue
            clipped = min(max(value, low), high)
            fitted.append(clipped if code == "f" else round(clipped))
            if slot in phasor_slots and abs(clipped - value) > 0.5:
                fitted[0] = int(fitted[0]) | STAT_PMU_ERROR
        return fitted


class DataWriter:
    """Writes the data frames of one configuration."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self._blocks = [_BlockWriter(pmu) for pmu in configuration.pmus]

    def write(self, time_s: float, reports: Mapping[int, Report], time_quality: int = 0) -> bytes:
        """A PMU without a report is marked absent."""
        body = b"".join(
            block.write(reports[block.pmu.pmu]) if block.pmu.pmu in reports else block.absent
            for block in self._blocks
        )
        stream = self.configuration
        return encode_frame(FrameType.DATA, stream.stream_id, body, time_s, stream.time_base, time_quality)


_cached_writer = lru_cache(maxsize=16)(DataWriter)


def encode_data(configuration: Configuration, reports: Sequence[Report], time_quality: int = 0) -> bytes:
    """One data frame, stamped with the time of the first report."""
    by_pmu = {report.pmu: report for report in reports}
    return _cached_writer(configuration).write(reports[0].time_s, by_pmu, time_quality)
