"""A table's times in bulk: seconds, or a date and a time in one column or two, as historians write them."""

import re

import numpy as np

from tinypmu.errors import UserError
from tinypmu.tables.batches import Batch
from tinypmu.tables.cells import SECONDS, parse_date
from tinypmu.tables.table import Column, Table

_TIME_NAMES = ("time", "timestamp", "datetime", "utc", "time_stamp_utc", "unix_time", "t")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SECOND = re.compile(r"(.*\d:\d\d:)([0-5]\d(?:[.,]\d+)?)(.*)", re.ASCII)
_NAMED_MONTH = re.compile(r"(\d\d?)[- ]([a-z]{3})[a-z]*[- ](\d{4}|\d\d)\b", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)[-/](\d\d?)[-/](\d{4}|\d\d)\b")
_HALF_DAY = re.compile(r"(\d\d?)(:\d\d(?::\d\d)?) ?([AP])M", re.IGNORECASE)
_ORDER = re.compile(r"(dd?)\W(mm?)\W|(mm?)\W(dd?)\W|yyyy|hh", re.IGNORECASE)
_LAST_UNIX_SECOND = 1e11


class Stamps:
    """Whether 05/03 is in March is learnt from a heading such as "Date (dd/mm/yyyy)", or from the dates."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._is_day_first: bool | None = None
        self._minutes: dict[str, float] = {}
        date, time = self._find("date"), self._find(*_TIME_NAMES)
        self._time = time or date or table.column("time")
        self._date = date if time else None
        self.columns = [column for column in (self._date, self._time) if column]

    def _find(self, *names: str) -> Column | None:
        for index, heading in enumerate(self._table.headings):
            if any(heading.unit_after(name, {}) for name in names) and (order := _ORDER.match(heading.unit)):
                if order[1] or order[3]:
                    self._is_day_first = bool(order[1])
                return Column(self._table, index)
        return self._table.find(*names, units=SECONDS)

    def seconds(self, batch: Batch) -> np.ndarray:
        """Unix seconds, to the microsecond."""
        cells = batch.cells(self._time)
        if self._date and re.match(r"\s*\d\d?:", cells[0]):
            cells = [
                f"{day.strip()} {time.strip()}"
                for day, time in zip(batch.cells(self._date), cells, strict=True)
            ]
        elif (plain := batch.plain_numbers(self._time)) is not None and (
            abs(plain) <= _LAST_UNIX_SECOND
        ).all():
            return _rounded(plain)
        elif ":" not in cells[0]:
            return _rounded(np.array(batch.each(self._time, self._time.seconds)))
        values = []
        for cell, line in zip(cells, batch.lines, strict=True):
            try:
                values.append(self._parse(cell.strip()))
            except ValueError as error:
                raise UserError(f"{self._table.path}, line {line}: the time {cell[:40]!r} {error}") from None
        return _rounded(np.array(values))

    def _parse(self, cell: str) -> float:
        match = _SECOND.fullmatch(cell)
        minute, second = (f"{match[1]}00{match[3]}", match[2]) if match else (cell, "0")
        if minute not in self._minutes:
            date = parse_date(self._year_first(minute))
            if date is None:
                raise ValueError("is not a date and time; correct it")
            if not date[1]:
                self._table.note_once("its dates name no time zone; taking them as UTC")
            self._minutes = {minute: date[0]}
        return self._minutes[minute] + float(second.replace(",", "."))

    def _year_first(self, cell: str) -> str:
        cell = _HALF_DAY.sub(lambda m: f"{int(m[1]) % 12 + 12 * (m[3] in 'Pp')}{m[2]}", cell)
        if (match := _NAMED_MONTH.match(cell)) and match[2].lower() in _MONTHS:
            day, month = int(match[1]), _MONTHS.index(match[2].lower()) + 1
        elif match := _YEAR_LAST.match(cell):
            day, month = int(match[1]), int(match[2])
            if self._is_day_first is None and max(day, month) > 12:
                self._is_day_first = day > 12
            if self._is_day_first is None and day != month:
                label = self._table.headings[self.columns[0].index].label
                raise ValueError(
                    f'could have the day or the month first; head its column "{label} (dd/mm/yyyy)" '
                    f'or "{label} (mm/dd/yyyy)"'
                )
            day, month = (day, month) if self._is_day_first else (month, day)
        else:
            return cell
        return f"{int(match[3]) + 2000 * (len(match[3]) == 2)}-{month}-{day}{cell[match.end() :]}"


def _rounded(time_s: np.ndarray) -> np.ndarray:
    whole_s = np.floor(time_s)
    return whole_s + np.round(time_s - whole_s, 6)
