"""A table's times in bulk: seconds, or a date and a time in one column or two, as historians write them."""

import numpy as np

from tinypmu.errors import UserError
from tinypmu.tables.batches import Batch
from tinypmu.tables.cells import SECONDS
from tinypmu.tables.dates import TIME_OF_DAY
from tinypmu.tables.table import LAST_UNIX_SECOND, Table

_TIME_NAMES = ("time", "timestamp", "datetime", "utc", "time_stamp_utc", "unix_time", "t")


class Stamps:
    def __init__(self, table: Table) -> None:
        self._table = table
        time = table.find(*_TIME_NAMES, units=SECONDS)
        self._time = time or table.date or table.column("time")
        self._date = table.date if time else None
        self.columns = [column for column in (self._date, self._time) if column]

    def seconds(self, batch: Batch) -> np.ndarray:
        """Unix seconds, to the microsecond."""
        cells = batch.cells(self._time)
        if self._date and TIME_OF_DAY.match(cells[0]):
            cells = [
                f"{day.strip()} {time.strip()}"
                for day, time in zip(batch.cells(self._date), cells, strict=True)
            ]
        elif (plain := batch.plain_numbers(self._time)) is not None and (
            abs(plain) <= LAST_UNIX_SECOND
        ).all():
            return _rounded(plain)
        elif ":" not in cells[0]:
            return _rounded(np.array(batch.each(self._time, self._time.seconds)))
        values = []
        for cell, line in zip(cells, batch.lines, strict=True):
            try:
                if (time_s := self.columns[0].date_s(cell.strip())) is None:
                    raise ValueError("is not a date and time; correct it")
            except ValueError as error:
                raise UserError(f"{self._table.path}, line {line}: the time {cell[:40]!r} {error}") from None
            values.append(time_s)
        return _rounded(np.array(values))


def _rounded(time_s: np.ndarray) -> np.ndarray:
    whole_s = np.floor(time_s)
    return whole_s + np.round(time_s - whole_s, 6)
