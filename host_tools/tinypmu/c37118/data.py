"""Data frames in all 16 formats, to and from reports."""

import cmath
import math
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from tinypmu.c37118.configuration import Configuration, Format, PmuConfiguration
from tinypmu.c37118.frames import HEAD, MIN_FRAME_BYTES, FrameType, encode_frame
from tinypmu.report import Report

STAT_ABSENT = 0x8000
STAT_PMU_ERROR = 0x4000
STAT_CONFIGURATION_CHANGE = 0x0400
_NO_VALUE = -0x8000
_NO_PHASOR = complex(math.nan, math.nan)
_COUNTS_PER_RAD = 1e4
_RANGES = {"H": (0, 0xFFFF), "h": (-0x7FFF, 0x7FFF), "f": (-3.4e38, 3.4e38)}
_TIMESTAMP = struct.Struct(">6xII")


@dataclass(slots=True)
class ReportWithDigitals(Report):
    """From a PMU that also sends digital status words."""

    digitals: tuple[int, ...] = ()


@dataclass(slots=True)
class DataFrame:
    stream_id: int
    raw: bytes
    reports: list[Report]

    @property
    def time_quality(self) -> int:
        """The top byte of FRACSEC: leap-second flags, and in the low four bits 0 when locked."""
        return self.raw[10]


def is_absent(report: Report) -> bool:
    """Whether a concentrator has only filled the place of a PMU that it did not hear."""
    return report.stat & STAT_ABSENT != 0 and report.stat & STAT_PMU_ERROR == 0 and math.isnan(report.freq_hz)


def _struct_codes(pmu: PmuConfiguration) -> str:
    """One letter for each value of the PMU's block: STAT, phasors, FREQ, DFREQ, analogs, digitals."""
    phasor = "ff" if pmu.format & Format.FLOAT_PHASORS else "Hh" if pmu.format & Format.POLAR else "hh"
    frequency = "ff" if pmu.format & Format.FLOAT_FREQUENCY else "hh"
    analog = "f" if pmu.format & Format.FLOAT_ANALOGS else "h"
    return "H" + phasor * len(pmu.phasors) + frequency + analog * len(pmu.analogs) + "H" * len(pmu.digitals)


def _block_layout(pmu: PmuConfiguration) -> struct.Struct:
    return struct.Struct(">" + _struct_codes(pmu))


def _from_polar(magnitude: float, angle_rad: float) -> complex:
    return cmath.rect(magnitude, angle_rad) if math.isfinite(angle_rad) else _NO_PHASOR


def _from_polar_counts(magnitude: int, angle: int) -> complex:
    return _NO_PHASOR if angle == _NO_VALUE else cmath.rect(magnitude, angle / _COUNTS_PER_RAD)


def _from_counts(real: int, imaginary: int) -> complex:
    return _NO_PHASOR if real == imaginary == _NO_VALUE else complex(real, imaginary)


_TO_COMPLEX: dict[int, Callable[[Any, Any], complex]] = {
    0: _from_counts,
    Format.POLAR: _from_polar_counts,
    Format.FLOAT_PHASORS: complex,
    Format.FLOAT_PHASORS | Format.POLAR: _from_polar,
}


def _block_reader(pmu: PmuConfiguration, offset: int) -> Callable[[bytes, float], Report]:
    """Everything that the configuration decides is decided here, once, and not per frame."""
    unpack = _block_layout(pmu).unpack_from
    id_code, nominal_hz = pmu.pmu, pmu.nominal_hz
    to_complex = _TO_COMPLEX[pmu.format & (Format.FLOAT_PHASORS | Format.POLAR)]
    phasor_slots = [(channel.name, 1 + 2 * k, 2 + 2 * k) for k, channel in enumerate(pmu.phasors)]
    gains = [(channel.name, cmath.rect(channel.scale, -channel.angle_offset_rad)) for channel in pmu.phasors]
    gains = [(name, gain) for name, gain in gains if gain != 1]
    freq_slot = 1 + 2 * len(pmu.phasors)
    integer_frequency = not pmu.format & Format.FLOAT_FREQUENCY
    analog_slots = [
        (channel.name, slot, channel.scale, channel.offset)
        for slot, channel in enumerate(pmu.analogs, freq_slot + 2)
    ]
    word_count = len(pmu.digitals)

    def read(frame: bytes, time_s: float) -> Report:
        values = unpack(frame, offset)
        phasors, analogs = {}, {}
        for name, first, second in phasor_slots:
            phasors[name] = to_complex(values[first], values[second])
        for name, gain in gains:
            phasors[name] *= gain
        for name, slot, scale, shift in analog_slots:
            analogs[name] = values[slot] * scale + shift
        freq, rocof = values[freq_slot], values[freq_slot + 1]
        if integer_frequency:
            freq = math.nan if freq == _NO_VALUE else nominal_hz + freq / 1000
            rocof = math.nan if rocof == _NO_VALUE else rocof / 100
        if word_count:
            digitals = values[-word_count:]
            return ReportWithDigitals(time_s, id_code, phasors, freq, rocof, values[0], analogs, digitals)
        return Report(time_s, id_code, phasors, freq, rocof, values[0], analogs)

    return read


class DataReader:
    """Reads the data frames of one configuration."""

    def __init__(self, configuration: Configuration) -> None:
        self._stream_id = configuration.stream_id
        self._time_base = configuration.time_base
        self._blocks = []
        body_bytes = 0
        for pmu in configuration.pmus:
            self._blocks.append(_block_reader(pmu, HEAD.size + body_bytes))
            body_bytes += _block_layout(pmu).size
        self.frame_bytes = MIN_FRAME_BYTES + body_bytes

    def read(self, frame: bytes) -> DataFrame:
        soc, fracsec = _TIMESTAMP.unpack_from(frame)
        time_s = soc + (fracsec & 0xFFFFFF) / self._time_base
        reports = []
        for read_block in self._blocks:
            reports.append(read_block(frame, time_s))
        return DataFrame(self._stream_id, frame, reports)


class _BlockWriter:
    def __init__(self, pmu: PmuConfiguration) -> None:
        self.pmu = pmu
        self._layout = _block_layout(pmu)
        self._codes = _struct_codes(pmu)
        self._polar = bool(pmu.format & Format.POLAR)
        self._angle_per_rad = 1 if pmu.format & Format.FLOAT_PHASORS else _COUNTS_PER_RAD
        self._integer_frequency = not pmu.format & Format.FLOAT_FREQUENCY
        self._gains = [(c.name, cmath.rect(1 / (c.scale or 1), c.angle_offset_rad)) for c in pmu.phasors]
        self._clear_words = (0,) * len(pmu.digitals)
        self.absent = self.write(Report(0.0, pmu.pmu, {}, math.nan, math.nan, STAT_ABSENT))

    def write(self, report: Report) -> bytes:
        values: list[float] = [report.stat]
        phasors, analogs = report.phasors, report.analogs
        for name, gain in self._gains:
            phasor = phasors.get(name, _NO_PHASOR) * gain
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
                fitted.append(value if code == "f" else _NO_VALUE if code == "h" else 0)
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
