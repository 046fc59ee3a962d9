"""Puts rows in order of time, then PMU, in bounded memory. What does not fit waits in a temporary file."""

import math
import pickle
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Self

import numpy as np

Rows = dict[str, np.ndarray]
"""Columns of one length, by name. "time" and "pmu" are among them."""

RUN_BYTES = 8 << 20
_PIECES_PER_RUN = 64
_LEAP_S = 600.0


def joined(parts: Sequence[Rows]) -> Rows:
    """A column that a part lacks is NaN there."""
    if len(parts) == 1:
        return parts[0]
    names = dict.fromkeys(name for part in parts for name in part)
    return {
        name: np.concatenate([p[name] if name in p else np.full(len(p["time"]), np.nan) for p in parts])
        for name in names
    }


def taken(rows: Rows, which: slice | np.ndarray) -> Rows:
    return {name: column[which] for name, column in rows.items()}


def ordered(rows: Rows) -> Rows:
    """Rows of one PMU and instant keep their order."""
    time_s, pmu = rows["time"], rows["pmu"]
    if ((time_s[1:] > time_s[:-1]) | ((time_s[1:] == time_s[:-1]) & (pmu[1:] >= pmu[:-1]))).all():
        return rows
    return taken(rows, np.lexsort((pmu, time_s)))


def is_first(rows: Rows) -> np.ndarray:
    """Of ordered rows, those that start a new PMU or instant."""
    time_s, pmu = rows["time"], rows["pmu"]
    return np.concatenate([[True], (time_s[1:] != time_s[:-1]) | (pmu[1:] != pmu[:-1])])[: len(pmu)]


class Spool:
    """Add everything, then iterate once. No instant is split between two of the parts that come out."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._run: list[Rows] = []
        self._run_names: set[str] = set()
        self._run_rows = self._run_extra_bytes = 0
        self._pieces: list[tuple[float, int]] = []
        """The first time of each sorted piece, and its place in the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            self._file.close()

    def add(self, rows: Rows, extra_bytes: int = 0) -> None:
        """`extra_bytes` is what the objects in its columns take."""
        if not len(time_s := rows["time"]):
            return
        self._run.append(rows)
        self._run_names.update(rows)
        self._run_rows += len(time_s)
        self._run_extra_bytes += extra_bytes
        if 8 * self._run_rows * len(self._run_names) + self._run_extra_bytes > RUN_BYTES:
            self._spill()

    def _spill(self) -> None:
        run = ordered(joined(self._run))
        self._run, self._run_names, self._run_rows, self._run_extra_bytes = [], set(), 0, 0
        self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        time_s = run["time"]
        # A piece stays in memory from its first time to its last, so none should span a leap.
        leaps = np.flatnonzero(np.diff(time_s) > _LEAP_S)[:_PIECES_PER_RUN] + 1
        cuts = np.union1d(np.linspace(0, len(time_s), _PIECES_PER_RUN + 1, dtype=int), leaps)
        for first, end in zip(cuts[:-1], cuts[1:], strict=True):
            self._pieces.append((float(time_s[first]), self._file.tell()))
            pickle.dump(taken(run, slice(first, end)), self._file)

    def __iter__(self) -> Iterator[Rows]:
        if self._file and self._run:
            self._spill()
        if self._file is None:
            yield from [ordered(joined(self._run))] if self._run else []
            return
        pieces = sorted(self._pieces)
        rest: list[Rows] = []
        loaded: list[tuple[int, Rows]] = []
        loaded_rows, least_rows = 0, 0
        for (_, place), (next_s, _) in zip(pieces, [*pieces[1:], (math.inf, 0)], strict=True):
            self._file.seek(place)
            loaded.append((place, pickle.load(self._file)))
            loaded_rows += len(loaded[-1][1]["time"])
            if next_s == math.inf or (len(loaded) >= _PIECES_PER_RUN // 4 and loaded_rows >= least_rows):
                rows = ordered(
                    joined(rest + [piece for _, piece in sorted(loaded, key=lambda each: each[0])])
                )
                ready = int(rows["time"].searchsorted(next_s))
                yield from [taken(rows, slice(ready))] if ready else []
                rest, loaded = [taken(rows, slice(ready, None))], []
                loaded_rows, least_rows = 0, (len(rows["time"]) - ready) // 2
