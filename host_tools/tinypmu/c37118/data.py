"""Data frames in all 16 formats, read into reports."""

import cmath
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate
from types import CodeType, FunctionType
from typing import Any

from tinypmu.c37118.configuration import Configuration, DigitalBit, Format, PmuConfiguration
from tinypmu.c37118.frames import MIN_FRAME_BYTES
from tinypmu.report import Report
from tinypmu_edge.status import DATA_ERROR

STAT_ABSENT = 0x8000
STAT_PMU_ERROR = 0x4000
STAT_CONFIGURATION_CHANGE = 0x0400
NO_VALUE = -0x8000
NO_PHASOR = complex(math.nan, math.nan)
COUNTS_PER_RAD = 1e4
MAX_DEVIATION_HZ = 10.0
"""A float frequency is absolute, yet some PMUs send the deviation from nominal. In a valid report, a value
smaller than this is taken for one, until that PMU sends a larger: a dead bus may then read 0 Hz."""
DEVIATION_REMARK = (
    "its float frequency is a deviation, though the standard has it absolute; the nominal is added"
)


@dataclass(slots=True)
class ReportWithDigitals(Report):
    """From a PMU that also sends digital status words."""

    digitals: tuple[int, ...] = ()
    bits: tuple[DigitalBit, ...] = field(default=(), kw_only=True, compare=False, repr=False)

    @property
    def digital_states(self) -> dict[str, bool]:
        return {name: bool(self.digitals[word] & mask) for name, word, mask in self.bits}


@dataclass(slots=True)
class DataFrame:
    stream_id: int
    raw: bytes
    reports: list[Report]

    @property
    def time_quality(self) -> int:
        """The top byte of FRACSEC: leap-second flags, and in the low four bits 0 when locked."""
        return self.raw[10]


_PHASOR_CODE: dict[int, str] = {
    0: "NO_PHASOR if x{k} == y{k} == NO_VALUE else complex(x{k}, y{k})",
    Format.POLAR: "NO_PHASOR if y{k} == NO_VALUE else rect(x{k}, y{k} / COUNTS_PER_RAD)",
    Format.FLOAT_PHASORS: "1j * y{k} + x{k}",
    Format.FLOAT_PHASORS | Format.POLAR: "rect(x{k}, y{k}) if isfinite(y{k}) else NO_PHASOR",
}
_INTEGER_RATES_CODE = """
    report.freq_hz = nan if freq == NO_VALUE else nominal_hz + freq / 1000
    report.rocof_hz_s = nan if rocof == NO_VALUE else rocof / 100"""
_FLOAT_RATES_CODE = f"""
    global is_absolute
    report.freq_hz, report.rocof_hz_s = freq, rocof
    if not is_absolute and not stat & {DATA_ERROR}:
        is_absolute = abs(freq) >= {MAX_DEVIATION_HZ}
        if abs(freq) < {MAX_DEVIATION_HZ}:
            report.freq_hz, report.freq_was_deviation = nominal_hz + freq, True"""
_NAMES_IN_CODE = {
    "NO_PHASOR": NO_PHASOR,
    "NO_VALUE": NO_VALUE,
    "COUNTS_PER_RAD": COUNTS_PER_RAD,
    "DataFrame": DataFrame,
    "new": object.__new__,
    "rect": cmath.rect,
    "isfinite": math.isfinite,
    "nan": math.nan,
    "is_absolute": False,
}


def is_absent(report: Report) -> bool:
    """Whether a concentrator has only filled the place of a PMU that it did not hear."""
    return report.stat & STAT_ABSENT != 0 and report.stat & STAT_PMU_ERROR == 0 and math.isnan(report.freq_hz)


def struct_codes(pmu: PmuConfiguration) -> str:
    """One letter for each value of the PMU's block: STAT, phasors, FREQ, DFREQ, analogs, digitals."""
    phasor = "ff" if pmu.format & Format.FLOAT_PHASORS else "Hh" if pmu.format & Format.POLAR else "hh"
    frequency = "ff" if pmu.format & Format.FLOAT_FREQUENCY else "hh"
    analog = "f" if pmu.format & Format.FLOAT_ANALOGS else "h"
    return "H" + phasor * len(pmu.phasors) + frequency + analog * len(pmu.analogs) + "H" * len(pmu.digitals)


def block_layout(pmu: PmuConfiguration) -> struct.Struct:
    return struct.Struct(">" + struct_codes(pmu))


def block_bytes(pmu: PmuConfiguration) -> int:
    return block_layout(pmu).size


@lru_cache(maxsize=64)
def _reader_code(data_format: int, phasors: int, analogs: int, words: int, is_scaled: bool) -> CodeType:
    """Straight-line code for one shape of block, which is three times as fast as loops over its channels.

    As in `dataclasses`, it is made as text. Only counts enter that text, and nothing else from the wire.
    """
    phasor = _PHASOR_CODE[data_format & (Format.FLOAT_PHASORS | Format.POLAR)]
    gain, scale = (" * gain{k}", " * scale{k} + shift{k}") if is_scaled else ("", "")
    rates = _FLOAT_RATES_CODE if data_format & Format.FLOAT_FREQUENCY else _INTEGER_RATES_CODE
    fields = _each("x{k}, y{k}", phasors) + "freq, rocof," + _each("a{k}", analogs) + _each("d{k}", words)
    # Filling the slots here saves two calls of __init__, a fifth of the time.
    body = f"""
    soc, fracsec, stat, {fields} = unpack(frame)
    report = new(Report)
    report.time_s = soc + (fracsec & 0xFFFFFF) / time_base
    report.pmu, report.stat, report.freq_was_deviation = pmu, stat, False{rates}
    report.phasors = {{{_each("phasor{k}: (" + phasor + ")" + gain, phasors)}}}
    report.analogs = {{{_each("analog{k}: a{k}" + scale, analogs)}}}
    {"report.bits = bits; report.digitals = " + _each("d{k}", words) if words else ""}"""
    text = f"""
def read_block(frame):{body}
    return report
def read_frame(frame):{body}
    event = new(DataFrame)
    event.stream_id, event.raw, event.reports = stream_id, frame, [report]
    return event"""
    return compile(text, "<block reader>", "exec")


def _each(template: str, count: int) -> str:
    return "".join(template.format(k=k) + "," for k in range(count))


def _reader(name: str, stream: Configuration, pmu: PmuConfiguration, bytes_before: int) -> FunctionType:
    scope: dict[str, Any] = {
        "unpack": struct.Struct(f">6xII{bytes_before}x{struct_codes(pmu)}").unpack_from,
        "stream_id": stream.stream_id,
        "time_base": stream.time_base,
        "pmu": pmu.pmu,
        "nominal_hz": pmu.nominal_hz,
        "bits": pmu.digital_bits,
        "Report": ReportWithDigitals if pmu.digitals else Report,
        **_NAMES_IN_CODE,
    }
    for k, phasor in enumerate(pmu.phasors):
        scope |= {f"phasor{k}": phasor.name, f"gain{k}": cmath.rect(phasor.scale, -phasor.angle_offset_rad)}
    for k, analog in enumerate(pmu.analogs):
        scope |= {f"analog{k}": analog.name, f"scale{k}": analog.scale, f"shift{k}": analog.offset}
    is_scaled = any((c.scale, c.angle_offset_rad) != (1, 0) for c in pmu.phasors)
    is_scaled |= any((c.scale, c.offset) != (1, 0) for c in pmu.analogs)
    counts, functions = (len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)), dict[str, FunctionType]()
    exec(_reader_code(pmu.format, *counts, is_scaled), functions)
    # Python tunes code to one set of globals, so each reader needs a copy of its own.
    return FunctionType(functions[name].__code__.replace(), scope)


class DataReader:
    """Reads the data frames of one configuration."""

    def __init__(self, stream: Configuration) -> None:
        starts = [0, *accumulate(map(block_bytes, stream.pmus))]
        self.frame_bytes = MIN_FRAME_BYTES + starts.pop()
        self.read: Callable[[bytes], DataFrame]
        if len(stream.pmus) == 1:
            self.read = _reader("read_frame", stream, stream.pmus[0], 0)
        else:
            blocks = [_reader("read_block", stream, *each) for each in zip(stream.pmus, starts, strict=True)]
            self.read = lambda frame: DataFrame(stream.stream_id, frame, [read(frame) for read in blocks])
