"""Numbers, times and units as people spell them. Each parser raises ValueError with cause and remedy."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

Units = Mapping[str, float]
"""The factor to the wanted unit, by spelling."""

SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "utc", "unix", "iso"], 1.0),
    **dict.fromkeys(["ms", "msec", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "µs", "usec", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanoseconds"], 1e-9),
}
VOLTS = {"V": 1.0, "volt": 1.0, "volts": 1.0, "mV": 1e-3, "kV": 1e3, "MV": 1e6, "В": 1.0, "кВ": 1e3}
AMPERES = {
    **dict.fromkeys(["A", "amp", "amps", "ampere", "amperes", "А"], 1.0),
    **{"mA": 1e-3, "kA": 1e3, "кА": 1e3},
}

_SHAPES = str.maketrans("23456789", "1" * 8)
_LATER_DIGITS = re.compile(r"(?<=[\d.,])0")
_EMPTY = {"", "na", "n/a", "#n/a", "null", "none", "nan", "-"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_CLOCK = r"(?:[T _]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)" + _CLOCK, re.IGNORECASE)
_DOTTED = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})" + _CLOCK, re.IGNORECASE)


def unit_factor(unit: str, units: Units) -> float | None:
    """Letter case matters only where it tells two units apart."""
    if unit in units:
        return units[unit]
    return next((factor for name, factor in units.items() if name.casefold() == unit.casefold()), None)


class NumberStyle:
    """A file's decimal mark, learnt from the cells that show it, to settle those such as 1,234."""

    def __init__(self, cells: Iterable[str], usual_mark: str) -> None:
        self._decimal: set[str] = set()
        self._grouping: set[str] = set()
        # Only a cell's shape counts, and a file has few.
        for cell in set(_LATER_DIGITS.sub("1", "\n".join(cells).translate(_SHAPES)).split("\n")):
            if _EITHER_WAY.fullmatch(cell):
                continue
            if grouped := _GROUPED.fullmatch(cell):
                self._grouping.add(grouped[1])
                self._decimal.update(grouped[2] or "")
            elif _PLAIN.fullmatch(cell.replace(",", ".")):
                self._decimal.update(set(cell) & set(".,"))
        self._decimal = (self._decimal or {usual_mark}) - self._grouping

    def is_decimal(self, mark: str) -> bool:
        return mark in self._decimal

    def parse(self, cell: str) -> float:
        """NaN for an empty cell."""
        if "." in self._decimal and _PLAIN.fullmatch(cell):
            return _finite(cell)
        if cell.lower() in _EMPTY:
            return math.nan
        text = cell.replace("−", "-")
        if _EITHER_WAY.fullmatch(text):
            mark = text[-4]
            if mark not in self._decimal | self._grouping:
                raise ValueError("could hold decimals or thousands; save numbers without separators")
            text = text.replace(mark, "." if mark in self._decimal else "")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text):
            raise ValueError("is not a number; correct it")
        return _finite(text)


def _finite(text: str) -> float:
    if math.isinf(value := float(text)):
        raise ValueError("is too large; correct it")
    return value


def parse_date(cell: str) -> tuple[float, bool] | None:
    """Unix seconds and whether the cell named its time zone; None if it does not look like a date."""
    if match := _YEAR_FIRST.fullmatch(cell):
        year, month, day, *clock, fraction, zone = match.groups()
    elif match := _DOTTED.fullmatch(cell):
        day, month, year, *clock, fraction, zone = match.groups()
    elif re.match(r"\d\d?[-/]\d\d?[-/]\d\d", cell):
        raise ValueError("could have the day or the month first; write dates as 2026-12-31T23:59:59.5Z")
    elif ":" in cell:
        raise ValueError("is not a whole date and time; write seconds, or 2026-12-31T23:59:59.5Z")
    else:
        return None
    hour, minute, second = (int(part or 0) for part in clock)
    try:
        whole_s = datetime(int(year), int(month), int(day), hour, minute, second, tzinfo=UTC).timestamp()
    except ValueError as error:
        raise ValueError(f"is not a date ({error}); correct it") from None
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        whole_s -= int(zone[0] + "1") * (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0))
    return whole_s + float(f"0.{fraction or 0}"), bool(zone)
