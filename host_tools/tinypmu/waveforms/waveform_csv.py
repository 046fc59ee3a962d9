"""Waveforms in CSV and other text."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tinypmu.errors import Note, UserError
from tinypmu.tables.bulk import parse_plain
from tinypmu.tables.cells import AMPERES, SECONDS, VOLTS, unit_factor
from tinypmu.tables.foreign import PHASOR_TABLE
from tinypmu.tables.header import Heading
from tinypmu.tables.table import LAST_UNIX_SECOND, Column, Row, Table
from tinypmu.waveforms.instruments import TimeBase, open_samples
from tinypmu.waveforms.recording import Channel, Samples, in_range

_TIME_NAMES = ["time", "t", "timestamp", "local_time", "datetime", "seconds", "second", "x-axis", "x"]
_HEADER_NAMES = ["time", "va", "vb", "vc", "ua", "ub", "uc", "ch1", "ch2", "ch3", *_TIME_NAMES]
_GAMMA_NAMES = ["gamma_a", "gamma_b", "gamma_c", "gamma"]
_MORE_DIGITS = "save times with more digits, or pass --rate"


class WaveformCsv:
    nominal_hz: float | None = None
    max_gap_s = 60.0
    truncation = ""

    def __init__(self, path: Path, note: Note, rate_hz: float | None = None) -> None:
        self.files = [path]
        self._note, self._rate_hz = note, rate_hz
        with open_samples(path, _HEADER_NAMES, note) as (table, base):
            if _holds_phasors(table):
                raise UserError(f"{path} is {PHASOR_TABLE}")
            self._offset_s, time = _time_column(table)
            self._is_paced_by_settings = time is None and rate_hz is None
            if base and time is None:
                self._offset_s, self._rate_hz = base.start_s, rate_hz or _rate_hz(base)
            gammas = _gamma_columns(table)
            if 0 < len(gammas) < 3:
                absent = " or ".join(_GAMMA_NAMES[phase] for phase in range(3) if phase not in gammas)
                note(f"{path} has no {absent}, so gamma is taken as 1 there")
            taken = {column.index for column in [time, *gammas.values()] if column}
            self.channels = _channels(table, taken)
            for channel in self.channels:
                if difflib.get_close_matches(channel.name.lower(), _GAMMA_NAMES, cutoff=0.8):
                    raise UserError(
                        f"{path}: column {channel.name!r} looks like a misspelt gamma; "
                        f"name it one of {', '.join(_GAMMA_NAMES)}, or something unlike them"
                    )
            if time is None and self._rate_hz is None:
                raise UserError(f"{path} has no time column; name one 'time', or pass the sample --rate")
            if time and rate_hz:
                note(f"{path}: with --rate, only the first value of the time column counts")
            first_s = next((s for row in table if not math.isnan(s := self._start_s(time, row))), None)
        if first_s is None:
            raise UserError(f"{path} has no samples under its header; check the export")
        self.origin_s = math.floor(first_s + self._offset_s)
        self._first_s = first_s + self._offset_s - self.origin_s

    def _start_s(self, time: Column | None, row: Row) -> float:
        try:
            return _seconds(time, row)
        except UserError as error:
            if not self._rate_hz:
                raise
            self._note(f"{error}; meanwhile, times count from zero")
            return 0.0

    def read(self, channels: Sequence[Channel], strict: bool = True) -> Iterator[Samples]:
        with open_samples(self.files[0], _HEADER_NAMES, self._note) as (table, base):
            time = None if self._rate_hz else _time_column(table)[1]
            gammas = _gamma_columns(table)
            columns = [*(Column(table, channel.index) for channel in channels), *gammas.values()]
            to_si = np.array([channel.to_si for channel in channels])
            phases = [_phase(channel, place) for place, channel in enumerate(channels)]
            count = 0
            previous = np.full((1, 1 + len(columns)), -np.inf)
            for lines, numbers in _numbers(table, time, columns, strict):
                if self._rate_hz:
                    numbers[:, 0] = self._first_s + (count + np.arange(len(numbers))) / self._rate_hz
                    count += len(numbers)
                else:
                    lines, numbers = _in_order(table, lines, numbers, previous)
                    if not len(numbers):
                        continue
                    previous = numbers[-1:].copy()
                    numbers[:, 0] += self._offset_s - self.origin_s
                gamma = np.ones((len(numbers), 3))
                gamma[:, list(gammas)] = np.nan_to_num(numbers[:, 1 + len(channels) :])
                if (wrong := ((gamma < 0) | (gamma > 1)).any(axis=1)).any():
                    table.line = lines[wrong][0]
                    raise table.error("gamma lies outside 0 to 1; give it as a fraction")
                values = in_range(numbers[:, 1 : 1 + len(channels)]) * to_si
                yield Samples(numbers[:, 0], values, gamma[:, phases])
            for doubt in base.doubts if base and self._is_paced_by_settings else ():
                table.note_once(doubt)


def _rate_hz(base: TimeBase) -> float:
    return round(1 / base.step_s, 6)


def _holds_phasors(table: Table) -> bool:
    """Magnitudes and angles, and nothing else that could be three waveforms."""
    names = [heading.name for heading in table.headings]
    angles = sum(bool(re.search(r"ang(le)?(_|\d|$)", name)) for name in names)
    sizes = sum(bool(re.search(r"mag(nitude)?(_|\d|$)", name)) for name in names)
    return bool(angles and sizes) and ("channel" in names or len(names) - angles - sizes < 4)


def _channels(table: Table, taken: set[int]) -> list[Channel]:
    """What stands in brackets is part of the name where it tells columns apart, as in V(a) or Vabc(1)."""
    labels = Counter(heading.label for heading in table.headings)
    channels = []
    for index, heading in enumerate(table.headings):
        if (
            labels[heading.label] > 1
            and len({one.unit for one in table.headings if one.label == heading.label}) > 2
        ):
            heading = Heading(f"{heading.label}({heading.unit})", "")
        if heading.label and heading.name != "date" and index not in taken:
            channels.append(
                Channel(index, "".join(filter(str.isprintable, heading.label[:128])), _unit(heading))
            )
    return channels


def _unit(heading: Heading) -> str:
    """From "va (kV)" or "va_kV". The A of "phase_a" is a phase."""
    suffix = re.search(
        r"(?:[_ /]|(?<=ch\d))([kmM]?v|[km]a|volts?|amps?|(?<=in )a|(?<=/ )a)$", heading.label, re.IGNORECASE
    )
    if suffix and re.fullmatch(r"(?i)[vui]|phase|voltage|current", heading.label[: suffix.start()]):
        suffix = None
    unit = heading.unit or (suffix[1] if suffix else "")
    return unit if unit in {**VOLTS, **AMPERES} else unit.lower()


def _phase(channel: Channel, place: int) -> int:
    """Whose gamma applies: by the name, or else by the place among the channels read."""
    named = re.match(r"[vui]_?([abc])(?![a-z])", channel.name.lower())
    return "abc".index(named[1]) if named else place % 3


def _gamma_columns(table: Table) -> dict[int, Column]:
    """By phase. A plain "gamma" serves all three."""
    found = (table.find(f"gamma_{letter}", f"γ_{letter}", "gamma") for letter in "abc")
    return {phase: column for phase, column in enumerate(found) if column}


def _time_column(table: Table) -> tuple[float, Column | None]:
    """What to add to the column's seconds, and the column."""
    units = {heading.name: heading.unit for heading in table.headings}
    if units.get("x") == "Sequence":  # Rigol numbers its rows, and keeps the time base in the row of units
        try:
            start_s, step_s = (table.style.parse(units.get(name, "?")) for name in ("start", "increment"))
        except ValueError:
            return 0.0, None
        if abs(start_s) < 1e10 and 0 < step_s < 1:
            return start_s, Column(table, [heading.name for heading in table.headings].index("x"), step_s)
    if time := table.find(*_TIME_NAMES, units=SECONDS):
        return 0.0, time
    # Some scopes head it with nothing but its unit.
    factors = (unit_factor(one.unit or one.label.partition("in ")[2], SECONDS) for one in table.headings)
    return 0.0, next((Column(table, index, factor) for index, factor in enumerate(factors) if factor), None)


def _seconds(time: Column | None, row: Row) -> float:
    if time is None:
        return 0.0
    return time.seconds(row) if time.text(row) else math.nan


def _value(column: Column, row: Row, strict: bool) -> float:
    try:
        return column.number(row, math.nan)
    except UserError:
        if strict and column.text(row).lstrip("+-").lower() not in ("∞", "inf", "infinity"):  # overrange
            raise
        return math.nan


def _numbers(
    table: Table, time: Column | None, columns: list[Column], strict: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Line numbers, and rows of seconds followed by `columns`."""
    indices = [(time or columns[0]).index, *(column.index for column in columns)]
    for lines in table.batches:
        numbers = None
        if table.style.is_decimal("."):
            numbers = parse_plain(lines, table.delimiter, indices, len(table.headings))
        elif table.style.is_decimal(",") and table.delimiter != "," and "." not in "".join(lines):
            pointed = [line.replace(",", ".") for line in lines]
            numbers = parse_plain(pointed, table.delimiter, indices, len(table.headings))
        if numbers is not None:
            numbers[:, 0] *= time.factor if time else 0.0
        if numbers is not None and (np.abs(numbers[:, 0]) <= LAST_UNIX_SECOND).all():
            table.line += len(lines)
            yield np.arange(table.line - len(lines), table.line) + 1, numbers
            continue
        rows = []
        for row in table.rows(lines, keep_empty=time is None):
            if not any(row):
                table.note_once("rows of empty cells count as lost samples; delete any that are only spacers")
            rows.append(
                [table.line, _seconds(time, row), *(_value(column, row, strict) for column in columns)]
            )
        if rows:
            numbers = np.array(rows)
            yield numbers[:, 0].astype(int), numbers[:, 1:]


def _in_order(
    table: Table, lines: np.ndarray, numbers: np.ndarray, previous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Leave out rows without a time and exact repeats; refuse any other time that does not advance."""
    timed = ~np.isnan(numbers[:, 0])
    lines, numbers = lines[timed], numbers[timed]
    before = np.concatenate([previous, numbers])[:-1]
    stalled = numbers[:, 0] <= before[:, 0]
    if stalled.any():
        wrong = stalled & ~np.isclose(numbers, before, rtol=0, atol=0, equal_nan=True).all(axis=1)
        # A solver writes the instant of a switching twice. Times that are too coarse repeat all the time.
        if 0 < wrong.sum() < len(wrong) / 100 and (numbers[wrong, 0] == before[wrong, 0]).all():
            table.note_once("a few times occur twice; taking the first row of each")
        elif wrong.any():
            table.line = lines[wrong][0]
            if numbers[wrong][0, 0] == before[wrong][0, 0]:
                raise table.error(f"the time is that of the row before; {_MORE_DIGITS}")
            raise table.error("the time goes backwards; sort the rows, or keep one recording to a file")
    return lines[~stalled], numbers[~stalled]
