"""The export's table: one row per PMU and instant, with every channel."""

from collections.abc import Iterable, Iterator
from importlib import import_module
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tinypmu.errors import Note, UserError, print_note
from tinypmu.history.recording import NothingThere, Recording
from tinypmu.history.window import Moment, Window
from tinypmu.phasors.block import Block, Channels
from tinypmu.phasors.spool import Rows, is_first, joined, ordered, taken
from tinypmu.phasors.wide_layout import ANGLE_SUFFIX, EXPORT_COLUMNS, MAGNITUDE_SUFFIX
from tinypmu_edge import status

if TYPE_CHECKING:
    import pandas

FIXED_TYPES = dict(zip(EXPORT_COLUMNS, ("f8", "i4", "?", "?", "?", "f8", "f8", "u2"), strict=True))


class Columns:
    """The columns of all the blocks that it has turned into rows."""

    def __init__(self) -> None:
        self.channels: dict[int, Channels] = {}
        """The last of each PMU."""
        self.phasors: dict[str, None] = {}
        self.analogs: dict[str, None] = {}
        self._bits: dict[str, None] = {}

    @property
    def digitals(self) -> list[str]:
        return [name for name in self._bits if name not in self.analogs]

    @property
    def names(self) -> list[str]:
        pairs = (name + suffix for name in self.phasors for suffix in (MAGNITUDE_SUFFIX, ANGLE_SUFFIX))
        return [*dict.fromkeys([*EXPORT_COLUMNS, *pairs, *self.analogs, *self.digitals])]

    def rows_of(self, block: Block) -> Rows:
        channels = self.channels[block.pmu] = block.channels
        fixed = (
            *(np.round(block.time_s * 1e6) / 1e6, np.full(len(block), block.pmu), block.valid),
            *(
                block.synchronised,
                block.stat & status.PREDICTED != 0,
                block.freq_hz,
                block.rocof_hz_s,
                block.stat,
            ),
        )
        rows = {
            name: values.astype(kind) for (name, kind), values in zip(FIXED_TYPES.items(), fixed, strict=True)
        }
        for name, phasor in zip(channels.phasors, block.phasors.T, strict=True):
            self.phasors[name] = None
            rows[name + MAGNITUDE_SUFFIX], rows[name + ANGLE_SUFFIX] = (
                np.abs(phasor),
                np.angle(phasor, deg=True),
            )
        bit_names = [name for name, *_ in channels.bits]
        for known, names, table in (
            (self.analogs, channels.analogs, block.analogs),
            (self._bits, bit_names, block.bits),
        ):
            for name, values in zip(names, table.T, strict=True):
                while name in rows or name.lower() in EXPORT_COLUMNS:
                    name += "#2"
                known[name], rows[name] = None, values
        return rows


def without_repeats(parts: Iterable[Rows], note: Note) -> Iterator[Rows]:
    """Of ordered rows. Files that overlap repeat reports, and so does a clock that was set back."""
    count = 0
    for rows in parts:
        is_new = is_first(rows)
        count += len(is_new) - int(is_new.sum())
        yield rows if is_new.all() else taken(rows, is_new)
    if count:
        note(f"left out {count:,} reports whose PMU and time had come before")


def microseconds(time_s: np.ndarray) -> np.ndarray:
    return np.round(time_s * 1e6).astype(np.int64)


def optional(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise UserError(f"{purpose} needs {module.partition('.')[0]}; install tinypmu[tables]") from None


def pmu_set(pmus: int | Iterable[int] | None) -> list[int] | None:
    if pmus is None:
        return None
    chosen = list(pmus) if isinstance(pmus, Iterable) else [pmus]
    if not all(isinstance(pmu, Integral) for pmu in chosen):
        raise UserError(f"pmus is {pmus!r}; give ID codes as whole numbers, such as [7, 9]")
    return sorted(set(map(int, chosen)))


def read(
    source: str | Path, start: Moment = None, end: Moment = None, pmus: int | Iterable[int] | None = None
) -> "pandas.DataFrame":
    """A recording as a DataFrame, with a row per PMU and instant from `start` up to `end`.

    `source` is a .c37 file, a folder of them, a capture or a phasor table. A time is ISO 8601 text, a
    datetime or Unix seconds, and UTC unless it names a zone. `pmus` are ID codes.
    """
    pandas = optional("pandas", "tinypmu.read")
    columns = Columns()
    try:
        parts = [
            columns.rows_of(block)
            for block in Recording(source, Window.of(start, end), pmu_set(pmus)).blocks()
        ]
    except NothingThere as error:
        print_note(str(error))
        parts = [{name: np.empty(0, kind) for name, kind in FIXED_TYPES.items()}]
    (rows,) = without_repeats([ordered(joined(parts))], print_note)
    rows["time"] = pandas.DatetimeIndex(microseconds(rows["time"]).view("datetime64[us]"), tz="UTC")
    return pandas.DataFrame({name: rows[name] for name in columns.names}, copy=False)
