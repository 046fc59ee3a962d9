"""The configuration of a COMTRADE record (IEEE C37.111: 1991, 1999 and 2013), as vendors write it."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate, chain
from pathlib import Path

from tinypmu.errors import Note, UserError
from tinypmu.tables.cells import AMPERES, VOLTS, unit_factor
from tinypmu.tables.text import line_batches

MAX_CHANNELS = 20_000
MAX_RATES = 100_000
_FORMATS = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
_MOMENT = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4}),(\d\d?):(\d\d?):(\d\d?)(?:[.,](\d*))?,*")


@dataclass(frozen=True)
class Analog:
    name: str
    phase: str
    circuit: str
    unit: str
    gain: float
    offset: float
    skew_us: float
    lowest: float
    highest: float
    to_primary: float | None
    """None if the file does not say."""


@dataclass(frozen=True)
class Config:
    analogs: list[Analog]
    status_count: int
    nominal_hz: float
    rates: list[tuple[float, int]]
    """Each rate in hertz with its last sample's number. Empty if only timestamps give the time."""
    sample_count: int
    start: tuple[int, float]
    """The first sample's Unix second and fraction."""
    format: str
    tick_s: float
    """The unit of the timestamps."""


class _Lines:
    def __init__(self, content: bytes, path: Path) -> None:
        self._path = path
        lines = enumerate(chain.from_iterable(line_batches([content], path)), 1)
        self._lines = ((number, line) for number, line in lines if line.strip("\0 \t\n"))
        self._number = 1

    def take(self, what: str, least: int = 1) -> list[str]:
        """The next line's fields; `least` 0 makes the line optional."""
        self._number, line = next(self._lines, (self._number, ""))
        if least and not line:
            raise self.error(f"the file ends before {what}")
        fields = [field.strip().strip('"') for field in line.split(",")]
        if len(fields) < least:
            raise self.error(f"{line.strip()[:40]!r} is not {what}")
        return fields

    def number(self, field: str, what: str, blank: float | None = None) -> float:
        if not field and blank is not None:
            return blank
        if not math.isfinite(value := _float(field)):
            raise self.error(f"{field[:40]!r} is not {what}")
        return value

    def count(self, field: str, what: str, limit: float) -> int:
        value = self.number(field, what)
        if not value.is_integer() or not 0 <= value <= limit:
            raise self.error(f"{what} is {field[:40]}, and the limit is {limit:,.0f}")
        return int(value)

    def error(self, problem: str) -> UserError:
        return UserError(
            f"{self._path}, line {self._number}: {problem}; correct it or export the record again"
        )


def _float(field: str) -> float:
    try:
        return float(field.upper().replace("D", "E"))  # Fortran writes 1.0D-3
    except ValueError:
        return math.nan


def parse_config(content: bytes, path: Path, note: Note) -> Config:
    lines = _Lines(content, path)
    station = ",".join(lines.take("the station's name")).rstrip(",").split(",")  # a spreadsheet pads rows
    is_1991 = len(station) < 3 or station[-1] == "1991"
    counts = lines.take("a COMTRADE count of channels, such as 6,6A,0D", 3)
    analog_count = lines.count(counts[1].rstrip("Aa"), "the count of analog channels", MAX_CHANNELS)
    status_count = lines.count(counts[2].rstrip("Dd"), "the count of status channels", MAX_CHANNELS)
    analogs = [_analog(lines) for _ in range(analog_count)]
    for _ in range(status_count):
        lines.take("a status channel", 2)
    nominal_hz = lines.number(lines.take("the line frequency")[0], "a line frequency", 0.0)
    rates = _rates(lines)
    start = ",".join(lines.take("the first sample's date and time"))
    lines.take("the trigger's date and time")
    data_format = lines.take("the data format")[0].upper()
    if data_format not in _FORMATS:
        raise lines.error(f"{data_format[:40]!r} is none of the formats {', '.join(_FORMATS)}")
    multiplier = lines.number(lines.take("", 0)[0], "a time multiplier", 1.0) or 1.0
    if not 1e-9 <= multiplier <= 1e9:
        raise lines.error(f"{multiplier:g} is not a time multiplier")
    zone_s = _zone_s(lines)
    if lines.take("", 0)[0] not in ("", "0"):
        note(f"{path} says that its clock was not locked; angles are not referred to UTC")
    second, digits = _moment(start, is_1991, path, note)
    return Config(
        analogs,
        status_count,
        nominal_hz,
        rates if all(rate_hz > 0 for rate_hz, _ in rates) else [],
        rates[-1][1],
        (max(second - zone_s, 0), float(f"0.{digits}0")),
        data_format,
        multiplier * (1e-9 if len(digits) > 6 else 1e-6),
    )


def _analog(lines: _Lines) -> Analog:
    fields = lines.take("an analog channel", 7)
    while len(fields) > 13 and not fields[-1]:
        fields.pop()
    if len(fields) > 13:
        # Only a comma in the name leaves a unit here; decimal commas leave digits.
        extra = len(fields) - 13
        if not math.isnan(_float(fields[4 + extra])):
            raise lines.error(f"an analog channel has {len(fields)} fields, not 13 (decimal commas?)")
        fields[1 : 2 + extra] = [" ".join(fields[1 : 2 + extra])]
    _, name, phase, circuit, unit, gain, offset, skew, *rest = fields + [""] * (13 - len(fields))
    lowest, highest, primary, secondary = map(_float, rest[:4])
    to_primary = None
    if rest[4].upper() == "P":
        to_primary = 1.0
    elif rest[4].upper() == "S" and primary > 0 and secondary > 0:
        to_primary = primary / secondary
    if factors := _secondary_and_primary(unit):
        is_primary = rest[4].upper() == "P"
        unit = unit.split("/")[is_primary].strip()
        to_primary = to_primary and to_primary * (1 if is_primary else factors[1] / factors[0])
    return Analog(
        "".join(filter(str.isprintable, name[:128])),
        phase,
        circuit,
        unit,
        lines.number(gain, "a channel's multiplier"),
        lines.number(offset, "a channel's offset", 0.0),
        lines.number(skew, "a channel's skew", 0.0),
        lowest,
        highest,
        to_primary,
    )


def _secondary_and_primary(unit: str) -> tuple[float, float] | None:
    """The factors of a unit such as V/kV, which is one for each side of the transformer and its ratio."""
    secondary, _, primary = unit.partition("/")
    for units in (VOLTS, AMPERES):
        low, high = unit_factor(secondary.strip(), units), unit_factor(primary.strip(), units)
        if low and high and low <= high:
            return low, high
    return None


def _rates(lines: _Lines) -> list[tuple[float, int]]:
    rates_hz, ends = [], []
    for _ in range(max(1, lines.count(lines.take("the count of rates")[0], "the count of rates", MAX_RATES))):
        fields = lines.take("a sample rate with its last sample", 2)
        rates_hz.append(lines.number(fields[0], "a sample rate", 0.0))
        if rates_hz[-1] and not 1e-6 <= rates_hz[-1] <= 1e12:
            raise lines.error(f"{fields[0][:40]!r} is not a sample rate")
        ends.append(lines.count(fields[1], "the last sample's number", 1e12))
    if ends != sorted(ends):  # some recorders give each segment's length
        ends = list(accumulate(ends))
    return list(zip(rates_hz, ends, strict=True))


def _zone_s(lines: _Lines) -> int:
    """How far the record's times are ahead of UTC: "+9", "-5h30"."""
    code = lines.take("", 0)[0].lower()
    if code in ("", "x", "z", "ut", "utc"):
        return 0
    match = re.fullmatch(r"([+-]?)(\d\d?)(?:[h:](\d\d)?)?t?", code)
    if not match:
        raise lines.error(f"{code[:40]!r} is not a time zone such as -5h30")
    return int(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


def _moment(text: str, month_first: bool, path: Path, note: Note) -> tuple[int, str]:
    """The Unix second, and the digits of its fraction."""
    match = _MOMENT.fullmatch(text)
    if match:
        day, month, year, hour, minute, second = map(int, match.groups()[:6])
        if len(match[1]) == 4:
            day, year = year, day
        elif month_first:
            day, month = month, day
        if 31 >= month > 12 >= day:
            day, month = month, day
            note(f"{path}: day and month are swapped in {text[:40]!r}; reading it as month {month}")
        if year < 100:
            year += 1900 if year >= 70 else 2000
        try:
            # Added apart, so that a leap second is no error.
            minute_s = int(datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp())
        except ValueError:
            minute_s = -1
        if 0 <= minute_s < 2**32 - 10**6:
            return minute_s + second, match[7] or ""
    note(f"{path}: {text[:40]!r} is no usable date; times count from zero")
    return 0, (match and match[7]) or ""
