"""The dates of one table, as spreadsheets and historians write them. Faults raise ValueError."""

import re
from collections.abc import Iterable

from tinypmu.tables.cells import parse_date

DATE_FORMAT = re.compile(r"(dd?)\W(mm?)\W|(mm?)\W(dd?)\W|yyyy|hh", re.IGNORECASE)
"""What a heading such as "Date (dd/mm/yyyy)" has in place of a unit."""
TIME_OF_DAY = re.compile(r"\s*\d\d?:")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SECOND = re.compile(r"(.*\d:\d\d:)([0-5]\d(?:[.,]\d+)?)(.*)", re.ASCII)
_NAMED_MONTH = re.compile(r"(\d\d?)[- ]([a-z]{3})[a-z]*[- ](\d{4}|\d\d)\b", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)[-/](\d\d?)[-/](\d{4}|\d\d)\b")
_HALF_DAY = re.compile(r"(\d\d?)(:\d\d(?::\d\d)?) ?([AP])M", re.IGNORECASE)


class Dates:
    """Whether 05/03 is in March is learnt from the headings' units, or from a day over twelve."""

    def __init__(self, units: Iterable[str]) -> None:
        orders = [order for order in map(DATE_FORMAT.match, units) if order and (order[1] or order[3])]
        self._is_day_first = bool(orders[0][1]) if orders else None
        self._minutes: dict[str, tuple[float, bool] | None] = {}

    def parse(self, cell: str, label: str) -> tuple[float, bool] | None:
        """As `parse_date`. `label` heads the column that holds the date."""
        match = _SECOND.fullmatch(cell[:80])
        minute, second = (f"{match[1]}00{match[3]}", match[2]) if match else (cell, "0")
        if minute not in self._minutes:
            self._minutes = {minute: parse_date(self._year_first(minute, label))}
        date = self._minutes[minute]
        return date and (date[0] + float(second.replace(",", ".")), date[1])

    def _year_first(self, cell: str, label: str) -> str:
        cell = _HALF_DAY.sub(lambda m: f"{int(m[1]) % 12 + 12 * (m[3] in 'Pp')}{m[2]}", cell)
        if (match := _NAMED_MONTH.match(cell)) and match[2].lower() in _MONTHS:
            day, month = int(match[1]), _MONTHS.index(match[2].lower()) + 1
        elif match := _YEAR_LAST.match(cell):
            day, month = int(match[1]), int(match[2])
            if self._is_day_first is None and max(day, month) > 12:
                self._is_day_first = day > 12
            if self._is_day_first is None and day != month:
                raise ValueError(
                    f'could have the day or the month first; head its column "{label} (dd/mm/yyyy)" '
                    f'or "{label} (mm/dd/yyyy)"'
                )
            day, month = (day, month) if self._is_day_first else (month, day)
        else:
            return cell
        return f"{int(match[3]) + 2000 * (len(match[3]) == 2)}-{month}-{day}{cell[match.end() :]}"
