"""Text as instruments write it: settings above the samples, as LabVIEW's are, or beside them.

The samples are the first run of numbers. Names and units come from the rows just above that, or else
from the settings, which also give the time base where there is no column of times.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from tinypmu.errors import Note
from tinypmu.tables.cells import SECONDS, unit_factor
from tinypmu.tables.header import Header, Heading, heading_of, split_cells
from tinypmu.tables.table import MAX_TITLE_LINES, Row, Table, open_lines

# Settings by their names, less spaces and marks.
_NAMES = ("source", "tracename", "label")
_UNITS = ("yunitlabel", "verticalunits", "verticalunit", "vunit")
_STEPS = ("deltax", "sampleinterval", "samplinginterval", "samplingperiod", "hresolution", "timeinterval")
_RATES = ("samplerate", "samplingrate")
_STARTS = ("x0", "hoffset")
_SETTINGS = (*_UNITS, *_STEPS, *_RATES, "recordlength", "labviewmeasurement")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_QUANTITY = re.compile(rf"(?:\w+:)?({_NUMBER.pattern}) ?([numµkKMG]?)(?:s|Hz|S/s|Sa/s)?")
_PREFIXES = {"": 1.0, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_INLINE = re.compile(r"(?i)\b(t0|tinc) ?= ?([-+.\de]+)")
_RUN = 3


@dataclass
class TimeBase:
    start_s: float
    step_s: float
    doubts: list[str] = field(default_factory=list)
    """For the user, if the file has no times of its own."""


@contextmanager
def open_samples(path: Path, names: Sequence[str], note: Note) -> Iterator[tuple[Table, TimeBase | None]]:
    """The table of any text file, and the time base that its settings give."""
    with open_lines(path) as batches:
        head: list[str] = []
        while len(head) < 2 * MAX_TITLE_LINES and (batch := next(batches, None)):
            head += batch
        header, base = _layout(head[: MAX_TITLE_LINES + _RUN])
        batches = chain([head], batches)
        if header and head[0].startswith(("LabVIEW", '"LabVIEW')):
            batches = _without_segment_headers(batches, header.line, base)
        table = Table(path, batches, names, note, header)
        inline = dict(_INLINE.findall(" ".join(one.label for one in table.headings).lower()))
        if "tinc" in inline and _NUMBER.fullmatch(inline["tinc"]):  # Rigol's newer scopes: among the names
            table.headings = [Heading("", "") if "=" in one.label else one for one in table.headings]
            base = TimeBase(_quantity(inline.get("t0", "")) or 0.0, float(inline["tinc"]))
        yield table, base if base and 0 < base.step_s < 1 and abs(base.start_s) < 1e10 else None


def _layout(lines: list[str]) -> tuple[Header | None, TimeBase | None]:
    for delimiter in "\t;,":
        rows = [split_cells(line, delimiter) if delimiter in line else [line.strip()] for line in lines]
        if not any(_key(row[0]) in _SETTINGS and len(row) > 1 for row in rows):
            continue
        first = next(at for at, row in enumerate(rows) if _key(row[0]) in _SETTINGS and len(row) > 1)
        if headings := _beside(rows[first:]):
            return Header(first, delimiter, headings), None
        runs = range(len(rows) - _RUN + 1)
        first = next((at for at in runs if all(map(_is_samples, rows[at : at + _RUN]))), 0)
        settings = {_key(row[0]): row for row in reversed(rows[:first])}
        # Without units among the settings, they are title rows like any others.
        is_own_layout = first and settings.keys() & {*_UNITS, "labviewmeasurement"}
        headings = _above(rows[:first], rows[first], settings) if is_own_layout else None
        if first:
            return Header(first, delimiter, headings) if headings else None, _time_base(settings)
    return None, None


def _beside(rows: list[Row]) -> list[Heading] | None:
    """Tektronix: a setting, its value and unit, a time and a sample; and the same again for each channel."""
    width = len(rows[0])
    starts = [at for at, cell in enumerate(rows[0]) if _key(cell) == _key(rows[0][0]) and at + 4 < width]
    timed = [len(row) > 4 and _NUMBER.fullmatch(row[3]) is not None for row in rows[:12]]
    # A setting has one value at most, where rows of settings above the samples have one for each channel.
    if not starts or sum(timed) < 0.7 * len(timed) or _NUMBER.fullmatch(rows[0][2]):
        return None
    headings = [Heading("", "")] * width
    headings[3] = Heading("time", "")
    for number, at in enumerate(starts, 1):
        settings = {_key(row[at]): row[at + 1] for row in rows if len(row) > at + 1}
        unit = next((settings[key] for key in _UNITS if key in settings), "")
        headings[at + 4] = Heading(settings.get("source") or f"CH{number}", unit)
    return headings


def _above(rows: list[Row], samples: Row, settings: dict[str, Row]) -> list[Heading] | None:
    rows = [row for row in rows if any(row)]
    if not rows:
        return None
    labels, units = rows[-1], []
    if len(rows) > 1 and unit_factor(labels[0].strip("()[]"), SECONDS):
        labels, units = rows[-2], [cell.strip("()[]") for cell in labels]
    is_row_of_names = len(labels) >= max(at for at, cell in enumerate(samples, 1) if cell) and (
        _key(labels[0]) not in _SETTINGS and not any(map(_NUMBER.fullmatch, labels[:2]))
    )
    named = next((settings[key] for key in _NAMES if key in settings), None)
    if named and not samples[0]:  # Yokogawa: each setting is a row over the channels' columns
        labels = ["", *named[1:]]
    elif not is_row_of_names:
        return None
    given = next((settings[key] for key in _UNITS if key in settings), [""])[1:]
    if any(_key(cell) in _UNITS for cell in given):  # Tektronix repeats a setting's name for each channel
        given = [cell for cell in given if cell and _key(cell) not in _UNITS]
    headings = []
    for at, label in enumerate(labels):
        heading = heading_of(label)
        unit = heading.unit or (units[at] if at < len(units) else "")
        if label == "X_Value":
            # LabVIEW repeats it before each channel, or leaves it empty.
            heading = Heading("time" if not at and samples[0] else "", "")
        elif _key(label) == "comment" and not any(labels[at + 1 :]):
            heading = Heading("", "")
        elif at and not unit:
            unit = (given[at - 1] if at <= len(given) else "").rpartition(":")[2]
        headings.append(Heading(heading.label, unit))
    return headings


def _time_base(settings: dict[str, Row]) -> TimeBase | None:
    def value(keys: Sequence[str]) -> str:
        return next((settings[key][1] for key in keys if len(settings.get(key, ())) > 1), "")

    start_s, step_s, rate_hz = (_quantity(value(keys)) for keys in (_STARTS, _STEPS, _RATES))
    if rate_hz and not (step_s and abs(step_s * rate_hz - 1) > 0.01):
        return TimeBase(start_s or 0.0, 1 / rate_hz)
    if not step_s or not 1e-12 < step_s < 1:
        return None
    # LabVIEW writes 6000 samples a second as 0.000167, which would put 50 Hz at 49.9.
    written = re.fullmatch(r"0[.,](\d{1,9})", value(_STEPS))
    if not written or abs(1 / step_s - round(1 / step_s)) < 1e-6:
        return TimeBase(start_s or 0.0, step_s)
    rates_hz = (round(1 / step_s, digits) for digits in range(-6, 9))
    rate_hz = next(hz for hz in rates_hz if hz and abs(1 / hz - step_s) <= 0.501 * 10.0 ** -len(written[1]))
    doubt = f"its interval is rounded to {written[0]} s; taking {rate_hz:g} samples/s, or pass --rate"
    return TimeBase(start_s or 0.0, 1 / rate_hz, [doubt])


def _without_segment_headers(
    batches: Iterator[list[str]], first: int, base: TimeBase | None
) -> Iterator[list[str]]:
    """LabVIEW may repeat its settings before each block of samples. Blank lines keep the count of lines."""
    for batch in batches:
        kept = [line if re.match(r'[\s,;"]*(?:[-+.\d]|NaN|Inf)', line) else "\n" for line in batch[first:]]
        if base and any(line.startswith("X_Value") for line in batch[first:]):
            doubt = "it has no times of its own, so its segments are taken to follow each other without gaps"
            base.doubts += [doubt] * (doubt not in base.doubts)
        yield batch[:first] + kept
        first = 0


def _is_samples(row: Row) -> bool:
    """After the second cell, a comment may follow."""
    cells = [cell for cell in row[:2] if cell]
    return bool(cells) and all(_NUMBER.fullmatch(cell) or cell.lower() == "nan" for cell in cells)


def _key(cell: str) -> str:
    return re.sub(r"[^a-z0-9]", "", cell[:40].lower())


def _quantity(cell: str) -> float | None:
    """Such as 2.0E-4, 0,001, CH1:0.000002 or 10kHz."""
    match = _QUANTITY.fullmatch(cell[:60])
    value = float(match[1].replace(",", ".")) * _PREFIXES[match[4]] if match else math.nan
    return value if math.isfinite(value) else None
