"""CSV as people save it, as a stream: any encoding, delimiter and decimal mark, with title rows and units.

    with open_table(path, ["time", "bus", "p"]) as table:
        time, bus = table.column("time", units=SECONDS), table.column("bus")
        power = table.column("p", units={"MW": 1.0, "kW": 1e-3})  # "P (kW)", "p_mw" or plain "p"
        for row in table:
            print(time.seconds(row), bus.text(row), power.number(row))

Whatever cannot be read for certain raises UserError with the file, the line and the cell.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

from tinypmu.errors import Note, UserError, print_note
from tinypmu.tables.cells import AMPERES, SECONDS, VOLTS, NumberStyle, Units, unit_factor
from tinypmu.tables.dates import DATE_FORMAT, TIME_OF_DAY, Dates
from tinypmu.tables.foreign import refuse_non_table
from tinypmu.tables.header import Header, Heading, find_header, heading_of, is_number, split_cells
from tinypmu.tables.text import line_batches, open_input, read_chunks

MAX_TITLE_LINES = 200
LAST_UNIX_SECOND = 1e11  # the year 5138; a larger count is in smaller units
_STYLE_CELLS = 5000
_OTHER_UNITS = ("Hz", "deg", "degrees", "°", "rad", "pu", "%", "kW", "MW", "kvar", "Mvar")
_KNOWN_UNITS = {**SECONDS, **VOLTS, **AMPERES, **dict.fromkeys(_OTHER_UNITS, 1.0)}

Row = list[str]


@dataclass(frozen=True)
class Column:
    table: "Table"
    index: int
    factor: float = 1.0
    unit: str = ""
    """As its heading gives it. A cell may repeat it, as a spreadsheet's 30% does."""

    def text(self, row: Row) -> str:
        return row[self.index]

    def number(self, row: Row, empty: float | None = None) -> float:
        """A finite number in the wanted unit. An empty cell gives `empty`, or an error without it."""
        cell = row[self.index]
        if self.unit and not cell[-1:].isdigit():
            cell = cell.removesuffix("%" if self.unit == "percent" else self.unit).rstrip() or cell
        try:
            value = self.table.style.parse(cell)
        except ValueError as error:
            raise self.error(row, str(error)) from None
        if not math.isnan(value):
            return value * self.factor
        if empty is None:
            raise self.error(row, "holds no value; fill it in or delete the row")
        return empty

    def integer(self, row: Row) -> int:
        value = self.number(row)
        if not value.is_integer():
            raise self.error(row, "is not a whole number; correct it")
        return int(value)

    def seconds(self, row: Row) -> float:
        """From a number, a date, or a time of day beside a column of dates."""
        cell, dated = row[self.index], self
        if TIME_OF_DAY.match(cell) and (date := self.table.date) and date.index < len(row):
            cell, dated = f"{date.text(row)} {cell}", date
        try:
            if (time_s := dated.date_s(cell)) is not None:
                return time_s
        except ValueError as error:
            raise dated.error(row, str(error)) from None
        if cell.endswith((" sec", " s")):  # MATLAB's durations
            return replace(self, index=0, factor=1.0).number([cell.rpartition(" ")[0]])
        if abs(count := self.number(row)) <= LAST_UNIX_SECOND:
            return count
        for unit in () if self.unit else ("milliseconds", "microseconds", "nanoseconds"):
            if 1e9 < count * SECONDS[unit] < 4e9:  # 2001 to 2096: no other clock counts so high
                self.table.note_once(f"taking its times as Unix {unit}")
                return count * SECONDS[unit]
        raise self.error(row, "is too large for seconds; name the unit in the header, as in time_ms")

    def date_s(self, cell: str) -> float | None:
        """None for no date; ValueError for a faulty one. Without a time zone it is UTC, with a note."""
        date = self.table.dates.parse(cell, self.table.headings[self.index].label)
        if date and not date[1]:
            self.table.note_once("its dates name no time zone; taking them as UTC")
        return date[0] if date else None

    def error(self, row: Row, problem: str) -> UserError:
        label = self.table.headings[self.index].label
        return self.table.error(f"{row[self.index][:40]!r} in column {label[:40]!r} {problem}")


class Table:
    """Iterating gives rows of trimmed cells, once. Blank rows, comments and repeated headers are left out."""

    def __init__(
        self,
        path: Path,
        batches: Iterator[list[str]],
        names: Sequence[str],
        note: Note,
        header: Header | None = None,
    ) -> None:
        self.path = path
        self._note = note
        self._noted: set[str] = set()
        head: list[str] = []
        while len(head) < 2 * MAX_TITLE_LINES and (batch := next(batches, None)):
            head += batch
        self.line, self.delimiter = (
            (header.line, header.delimiter) if header else find_header(path, head[:MAX_TITLE_LINES], names)
        )
        """The number of the line last read."""
        row = split_cells(head[self.line - 1], self.delimiter) if self.line else []
        self._header_rows = [_header_key(row)]
        self.headings = header.headings if header else [heading_of(cell) for cell in row]
        if not header:
            self._take_units(head)
        self.dates = Dates(heading.unit for heading in self.headings)
        body = head[self.line :]
        sample = body[: 1 + _STYLE_CELLS // len(self.headings)]
        cells = chain.from_iterable(split_cells(line, self.delimiter) for line in sample)
        self.style = NumberStyle(cells, usual_mark="," if self.delimiter == ";" else ".")
        self.batches = chain([body], batches)
        """The lines still unread, for a caller that parses in bulk and falls back on `rows`."""

    def _take_units(self, head: list[str]) -> None:
        """Oscilloscopes and historians put the units in a row of their own."""
        for number, line in enumerate(head[self.line : self.line + 2], self.line + 1):
            cells = split_cells(line, self.delimiter)
            units = [cell.strip("()[]").rstrip("-") for cell in cells]
            known = sum(unit_factor(unit, _KNOWN_UNITS) is not None for unit in units)
            bracketed = all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in cells)
            is_units = known >= 2 or known == sum(map(bool, units)) > 0 or bracketed
            if any(cells) and is_units and not any(char.isdigit() for char in units[0]):
                padded = chain(units, [""] * len(self.headings))
                self.headings = [
                    Heading(old.label, old.unit or unit)
                    for old, unit in zip(self.headings, padded, strict=False)
                ]
                self._header_rows.append(_header_key(cells))
                self.line = number
            if any(cells):
                return

    @cached_property
    def date(self) -> Column | None:
        """The column that gives the day, where times are times of day."""
        return self.find("date", units=SECONDS)

    def find(self, *names: str, units: Units | None = None) -> Column | None:
        """The column with the first of these names that is there. With `units`, another unit is refused."""
        for name in names:
            found = [
                (index, unit)
                for index, heading in enumerate(self.headings)
                if (unit := heading.unit_after(name, units or {})) is not None
            ]
            if len(found) > 1:
                raise UserError(f"{self.path} has {len(found)} columns named {name}; rename all but one")
            if found:
                index, unit = found[0]
                unit = "" if units is SECONDS and DATE_FORMAT.match(unit) else unit
                factor = unit_factor(unit, units) if unit and units else 1.0
                if factor is None:
                    wanted = next(iter(units or {}))
                    raise UserError(f"{self.path}: column {name} is in {unit[:40]!r}; convert it to {wanted}")
                return Column(self, index, factor, unit)
        return None

    def column(self, *names: str, units: Units | None = None) -> Column:
        """As `find`, for a column that must be there."""
        if column := self.find(*names, units=units):
            return column
        labels = ", ".join(heading.label for heading in self.headings)
        raise UserError(f"{self.path} has no column {names[0]}, only {labels[:200]!r}; add or rename one")

    def __iter__(self) -> Iterator[Row]:
        return self.rows(chain.from_iterable(self.batches))

    def rows(self, lines: Iterable[str], keep_empty: bool = False) -> Iterator[Row]:
        """With `keep_empty`, a row of nothing but delimiters counts."""
        width = len(self.headings)
        # Scopes head columns that only the row of units fills.
        needed = max(
            (n for n, head in enumerate(self.headings, 1) if head.label and not is_number(head.unit)),
            default=1,
        )
        lines = iter(lines)
        for line in lines:
            self.line += 1
            if '"' in line:
                line = self._whole_record(line, lines)
            row = split_cells(line, self.delimiter)
            if not any(row) and not (keep_empty and len(row) >= needed):
                continue
            if not row[0][:1].isdigit() and (
                _header_key(row) in self._header_rows
                or (row[0].startswith(("#", "```")) and len(row) < width)
            ):
                continue
            if len(row) < needed and not line.endswith("\n"):
                self.note_once(f"line {self.line}, the last, is cut short; leaving it out")
            elif len(row) < needed or any(row[width:]):
                raise self.error(
                    f"{len(row)} cells under a header of {width}; correct the row, "
                    "and use semicolons between cells if numbers have decimal commas"
                )
            else:
                yield row + [""] * (width - len(row))

    def _whole_record(self, line: str, lines: Iterator[str]) -> str:
        """Join the lines of a quoted cell that holds line breaks."""
        opens = re.compile(rf'(^|{re.escape(self.delimiter)}) ?"')
        first = self.line
        while line.count('"') % 2 and opens.search(line):
            more = next(lines, None)
            if more is None or self.line - first > 20:
                self.line = first
                raise self.error("a quotation mark is never closed; remove it")
            line += more
            self.line += 1
        return line

    def error(self, problem: str) -> UserError:
        """For the caller to raise about the row just read."""
        return UserError(f"{self.path}, line {self.line}: {problem}")

    def note_once(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            self._note(f"{self.path}: {message}")


@contextmanager
def open_table(path: Path, names: Sequence[str], note: Note = print_note) -> Iterator[Table]:
    """`names` are columns that the file may have: the header is the row that holds most of them."""
    with open_lines(path) as batches:
        yield Table(path, batches, names, note)


@contextmanager
def open_lines(path: Path) -> Iterator[Iterator[list[str]]]:
    """Batches of the lines of a file that may be a table. Any other is named for what it is."""
    with open_input(path) as file:
        chunks = read_chunks(file)
        head = next(chunks, b"")
        refuse_non_table(head, path)
        yield line_batches(chain([head], chunks), path)


def _header_key(row: Row) -> list[str]:
    return [cell.casefold() for cell in row if cell]
