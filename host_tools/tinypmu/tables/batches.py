"""A table's rows by the thousand, column by column. Plain cells are parsed in bulk, others one by one."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import repeat
from typing import TypeVar

import numpy as np

from tinypmu.errors import UserError
from tinypmu.tables.table import Column, Row, Table

Value = TypeVar("Value")

_INFINITE = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf, "infinity": math.inf}
_MAX_QUOTED_LINES = 20
_SAMPLE_CELLS = 64


class Batch:
    """A fault in a cell is reported with its line, as `Column` does."""

    def __init__(self, table: Table, cells: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        self.table, self._cells, self.lines = table, cells, lines

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, column: Column) -> Sequence[str]:
        return self._cells[column.index]

    def each(self, column: Column, read: Callable[[Row], Value]) -> list[Value]:
        """`read` is called once for each distinct cell, with a row that holds only that cell."""
        cells, row = self.cells(column), [""] * (column.index + 1)
        last_line, values = self.table.line, {}
        first = 0
        for cell in dict.fromkeys(cells):
            first = cells.index(cell, first)
            row[-1], self.table.line = cell.strip(), self.lines[first]
            values[cell] = read(row)
        self.table.line = last_line
        return list(map(values.__getitem__, cells))

    def plain_numbers(self, column: Column) -> np.ndarray | None:
        """None unless each cell is empty, or a number as Python writes it."""
        cells = self.cells(column)
        if not self.table.style.is_decimal(".") or "_" in "".join(cells):
            return None
        with suppress(ValueError):
            if (
                len(set(cells[:_SAMPLE_CELLS])) < _SAMPLE_CELLS / 2
            ):  # as a report's time is on each of its rows
                values = {cell: float(cell or "nan") for cell in set(cells)}
                return np.fromiter(map(values.__getitem__, cells), float, len(cells)) * column.factor
            filled = [cell or "nan" for cell in cells] if "" in cells else cells
            return np.fromiter(map(float, filled), float, len(cells)) * column.factor
        return None

    def numbers(self, column: Column, empty: float | None = None) -> np.ndarray:
        """As `Column.number`, where `empty` is NaN or None."""
        values = self.plain_numbers(column)
        if values is None or (~np.isfinite(values) if empty is None else np.isinf(values)).any():
            return np.array(self.each(column, lambda row: column.number(row, empty)), float)
        return values

    def any_numbers(self, column: Column) -> np.ndarray:
        """For a column that may hold anything: infinity counts, and a word is NaN."""

        def read(row: Row) -> float:
            with suppress(UserError):
                return column.number(row, math.nan)
            return _INFINITE.get(column.text(row).lower(), math.nan)

        values = self.plain_numbers(column)
        return np.array(self.each(column, read), float) if values is None else values


def batches(table: Table) -> Iterator[Batch]:
    width, delimiter = len(table.headings), table.delimiter
    for lines in table.batches:
        text = "".join(lines)
        if '"' in text and "".join(lines[-_MAX_QUOTED_LINES:]).count('"') % 2:
            lines = lines + next(table.batches, [])
        elif _is_plain(text, lines, delimiter, width):
            cells, first = text.replace("\n", delimiter).split(delimiter)[:-1], table.line + 1
            table.line += len(lines)
            yield Batch(table, [cells[index::width] for index in range(width)], range(first, table.line + 1))
            continue
        if rows := [(*row[:width], table.line) for row in table.rows(lines)]:
            *columns, numbers = zip(*rows, strict=True)
            yield Batch(table, columns, numbers)


def _is_plain(text: str, lines: list[str], delimiter: str, width: int) -> bool:
    """Whole rows that start with a digit, so that none is a comment or a header."""
    if delimiter == " " or '"' in text or not text.endswith("\n"):
        return False
    counts = set(map(str.count, lines, repeat(delimiter)))
    return counts == {width - 1} and "0" <= min(lines) <= max(lines) < ":"
