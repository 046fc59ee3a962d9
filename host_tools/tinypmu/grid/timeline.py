"""Values that hold until a later row replaces them, from a file that may change while we run."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Generic, TypeVar

from tinypmu.errors import UserError, print_note
from tinypmu.grid import Grid
from tinypmu.tables.table import Column, Row, Table

Value = TypeVar("Value")

WATTS = {"MW": 1e6, "kW": 1e3, "W": 1.0}
VARS = {"Mvar": 1e6, "kvar": 1e3, "var": 1.0}
_REMARKS = ("note", "comment", "remark", "name", "description", "unnamed", "index")


class Timeline(Generic[Value]):
    """`read` yields (time, what it is a value of, value) in any order; -inf is a row without a time."""

    _taken: int
    _newest: dict[Hashable, Value]
    _values: tuple[Value, ...]

    def __init__(self, path: Path, read: Callable[[], Iterable[tuple[float, Hashable, Value]]]) -> None:
        self._path, self._read = path, read
        self._loaded = self._last_seen = self._version()
        self._load()
        self._noted_early = False

    def at(self, time_s: float) -> tuple[Value, ...]:
        """The newest value of everything, up to this time. It is the same tuple until one changes."""
        self._follow_file()
        count = bisect_right(self._times_s, time_s + 1e-6)
        if count == 0 and not self._noted_early:
            self._noted_early = True
            print_note(f"{self._path} starts {self._times_s[0] - time_s:,.1f} s after the phasors")
        if count < self._taken:
            self._taken, self._newest, self._values = 0, {}, ()
        if count > self._taken:
            self._newest.update((key, value) for _, key, value in self._rows[self._taken : count])
            self._taken, self._values = count, tuple(self._newest.values())
        return self._values

    def _load(self) -> None:
        rows = sorted(self._read(), key=lambda row: row[0])
        if not rows:
            raise UserError(f"{self._path} holds no values; add a row under its header")
        self._rows = rows
        self._times_s = [row[0] for row in self._rows]
        self._taken, self._newest, self._values = 0, {}, ()

    def _version(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size

    def _follow_file(self) -> None:
        version, before = self._version(), self._last_seen
        self._last_seen = version
        # A file that differs from one frame to the next is still being written.
        if version != self._loaded and version == before:
            self._loaded = version
            try:
                self._load()
            except UserError as error:
                print_note(f"{error} (keeping its earlier values)")


class Repeats:
    """Refuses two different values of one thing at one time, since either choice could be the wrong one."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._values: dict[Hashable, object] = {}

    def check(self, time_s: float, key: Hashable, value: object, what: str) -> None:
        if self._values.setdefault((time_s, key), value) != value:
            when = " at the same time" if math.isfinite(time_s) else ""
            raise self._table.error(f"a second, different {what}{when}; keep one of them")


def column_with_unit(table: Table, name: str, units: Mapping[str, float]) -> tuple[Column, str] | None:
    """A column and its unit in lower case. The header must name it: no default is safe."""
    column = table.find(name, units=units)
    if column is None:
        return None
    unit = table.headings[column.index].unit_after(name, units)
    if not unit:
        spellings = " or ".join(f"{name}_{unit.lower()}" for unit in list(units)[:2])
        raise UserError(f"{table.path}: column {name} names no unit; call it {spellings}")
    return column, unit.lower()


def refuse_other_columns(table: Table, columns: Iterable[Column | None], known: str) -> None:
    """A misspelt time or to_bus, if ignored, would change the meaning of every row."""
    used = {column.index for column in columns if column}
    for index, heading in enumerate(table.headings):
        if heading.name and index not in used and not heading.name.startswith(_REMARKS):
            raise UserError(
                f"{table.path}: column {heading.label[:40]!r} is none of {known}; "
                "rename it, or start its name with note"
            )


def bus_at(column: Column, row: Row, grid: Grid) -> int:
    """The position of the bus that a cell names. A spreadsheet may write 7 as 7.0, and 632.1 as 632,1."""
    name = column.text(row)
    if grid.find(name) is None:
        name = re.sub(r"\.0*$|(?<=\.\d)0+$", "", name.replace(",", "."))
    try:
        return grid.index(name)
    except UserError as error:
        raise column.table.error(str(error)) from None
