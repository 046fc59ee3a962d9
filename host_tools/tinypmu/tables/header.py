"""A table's header: which line it is, what splits its cells, and each column's name and unit."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tinypmu.errors import UserError
from tinypmu.tables.cells import Units, unit_factor

_DELIMITERS = ",;\t| "
_BRACKETED_UNIT = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")
_ONLY_NUMBERS = re.compile(r"\s*-?\d[-+\d.,;|eE\s]*")


@dataclass(frozen=True)
class Heading:
    label: str
    """As written, less a unit in brackets."""
    unit: str
    """From brackets, or from a row of units under the header."""

    @property
    def name(self) -> str:
        return _plain(self.label)

    def unit_after(self, name: str, units: Units) -> str | None:
        """The unit, perhaps empty, if this heads column `name`: "t", "T (ms)", "t_ms" or "t in ms"."""
        own, name = self.name, _plain(name)
        if own.replace("_", "") == name.replace("_", ""):
            return self.unit
        if own.startswith(name + "_"):
            suffix = own.removeprefix(name + "_").removeprefix("in_")
            for spelling in (self.label[-len(suffix) :], suffix):
                if unit_factor(spelling, units) is not None:
                    return self.unit or spelling
        return None


@dataclass(frozen=True)
class Header:
    """For a caller that knows better than to look for one row of names."""

    line: int
    """The number of the last line before the rows."""
    delimiter: str
    headings: list[Heading]


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.findall(
            r"\S+(?: [(\[]\S+[)\]])?" if line.lstrip()[:1].isalpha() else r"\S+", line.lstrip("# ")
        )
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def _plain(label: str) -> str:
    return re.sub(r"[\W_]+", "_", label.casefold()).strip("_")


def heading_of(cell: str) -> Heading:
    cell = cell.lstrip("#% ")
    match = _BRACKETED_UNIT.fullmatch(cell[:200])
    return Heading(match[1].strip(), match[2].strip()) if match else Heading(cell, "")


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?[.,]?\d[-+\d.,:TZeE ]*", cell))


def find_header(path: Path, lines: list[str], names: Sequence[str]) -> tuple[int, str]:
    """The line number and delimiter of the row of words with most of `names`, then with most cells."""
    wanted = {_plain(name) for name in names}
    best, found = (0, False, 0), None
    for number, line in enumerate(lines, 1):
        for delimiter in "" if _ONLY_NUMBERS.fullmatch(line) else _DELIMITERS:
            if delimiter == " " and any(other in line for other in _DELIMITERS[:-1]):
                continue
            cells = [cell for cell in split_cells(line, delimiter)[:1000] if cell]
            if not cells or is_number(cells[0]):
                continue
            plain = {heading_of(cell).name for cell in cells}
            known = len(wanted & (plain | {name.rpartition("_")[0] for name in plain}))
            if not known and (len(cells) < 2 or any(map(is_number, cells))):
                continue
            # Prose splits at spaces too, so a true delimiter wins a tie.
            score = (known, delimiter != " " and len(cells) > 1, len(cells))
            if score > best:
                best, found = score, (number, delimiter)
    if found is None:
        what = "has no header row; add" if any(line.strip() for line in lines) else "is empty; it needs"
        example = ",".join(names[:4])
        raise UserError(f"{path} {what} a first line that names its columns, such as {example}")
    return found
