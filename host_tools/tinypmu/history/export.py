"""Writes a stretch of a recording as a file. Memory stays flat: a long one waits on disk to be ordered."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tinypmu.errors import UserError
from tinypmu.history.export_frames import write_frames
from tinypmu.history.output import refuse_overwriting, replacing
from tinypmu.history.recording import Recording
from tinypmu.history.table import FIXED_TYPES, Columns, microseconds, optional, without_repeats
from tinypmu.phasors.phasor_csv import name_cell
from tinypmu.phasors.spool import Rows, Spool, joined, taken

SUFFIXES = (".csv", ".parquet", ".c37", ".png")

_FORMS = {
    "time": "%.6f",
    "stat": "0x%04X",
    **dict.fromkeys(["pmu", "valid", "synchronised", "predicted"], "%d"),
}
_NUMBER = "%.9g"  # keeps every bit of a 32-bit float
_CELLS_AT_ONCE = 50_000
_CELLS_PER_GROUP = 1_000_000
_DAY_S = 86_400


class Table:
    """A stretch that has been read to its end, so that all of its columns are known. Iterate once."""

    def __init__(self, recording: Recording, spool: Spool) -> None:
        self.recording, self.columns, self._spool = recording, Columns(), spool
        self._days: dict[float, tuple[int, float, float]] = {}
        for block in recording.blocks():
            spool.add(self.columns.rows_of(block))
            days = block.time_s // _DAY_S
            for day in np.unique(days).tolist():
                own_s = block.time_s[days == day]
                count, first_s, last_s = self._days.get(day, (0, np.inf, -np.inf))
                self._days[day] = count + len(own_s), min(first_s, own_s.min()), max(last_s, own_s.max())

    def __iter__(self) -> Iterator[Rows]:
        return without_repeats(self._spool, self.recording.note)

    def main_span_s(self) -> tuple[float, float]:
        """The first and last time, without days that hold only a few stray reports and adjoin no other."""
        total = sum(count for count, *_ in self._days.values())
        busy = {day for day, (count, *_) in self._days.items() if count * len(self._days) * 10 > total}
        if max(busy) > 365:  # before it knows the date, a PMU counts from 1970
            busy = {day for day in busy if day > 365}
        kept = [
            span for day, (_, *span) in self._days.items() if not busy.isdisjoint((day - 1, day, day + 1))
        ]
        return min(span[0] for span in kept), max(span[1] for span in kept)


def export(recording: Recording, output: Path, draw: Callable[[Table, BinaryIO], None] | None = None) -> None:
    """`draw` makes the picture."""
    suffix = output.suffix.lower()
    if suffix not in SUFFIXES:
        raise UserError(f"cannot tell what to write as {output}; end its name in {', '.join(SUFFIXES)}")
    if suffix == ".parquet":
        optional("pyarrow", "writing Parquet")
    refuse_overwriting(output, recording.path)
    # The usual folder for temporary files may itself be memory.
    with replacing(output) as file, Spool(output.parent) as spool:
        if suffix == ".c37":
            write_frames(recording, spool, file)
        else:
            write = {".csv": _write_csv, ".parquet": _write_parquet}.get(suffix, draw)
            assert write
            write(Table(recording, spool), file)


def _write_csv(table: Table, file: BinaryIO) -> None:
    names = table.columns.names
    file.write((",".join(map(name_cell, names)) + "\n").encode())
    for rows in table:
        form = ",".join(_FORMS.get(name, _NUMBER) if name in rows else "" for name in names) + "\n"
        step = _CELLS_AT_ONCE // len(rows) + 1
        for first in range(0, len(rows["time"]), step):
            some = taken(rows, slice(first, first + step))
            lines = map(
                form.__mod__, zip(*(some[name].tolist() for name in names if name in some), strict=True)
            )
            file.write("".join(lines).replace("nan", "").encode())


def _write_parquet(table: Table, file: BinaryIO) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    kinds = dict.fromkeys(table.columns.names, pa.float64()) | dict.fromkeys(
        table.columns.digitals, pa.int8()
    )
    kinds |= {name: pa.from_numpy_dtype(np.dtype(kind)) for name, kind in FIXED_TYPES.items()}
    schema = pa.schema(kinds | {"time": pa.timestamp("us", "UTC")})
    with pq.ParquetWriter(file, schema, compression="zstd") as writer:
        for rows in _in_groups(table, _CELLS_PER_GROUP // len(schema)):
            rows = rows | {"time": microseconds(rows["time"])}
            absent = np.full(len(rows["time"]), np.nan)
            arrays = [pa.array(rows.get(name, absent), from_pandas=True) for name in schema.names]
            writer.write_table(pa.table(arrays, schema.names).cast(schema))


def _in_groups(parts: Iterable[Rows], least_rows: int) -> Iterator[Rows]:
    group: list[Rows] = []
    for rows in parts:
        group.append(rows)
        if sum(len(each["time"]) for each in group) >= least_rows:
            yield joined(group)
            group = []
    yield from [joined(group)] if group else []
