"""The phasor file: one row per phasor, written by `replay` and `monitor`, read by `estimate`."""

import cmath
import heapq
import math
import pickle
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import IO, NamedTuple, Self, TextIO

from tinypmu.errors import UserError
from tinypmu.report import Report
from tinypmu.tables.cells import AMPERES, SECONDS, VOLTS
from tinypmu.tables.output import check_csv_name
from tinypmu.tables.table import Column, Row, open_table

_HEADER = "time,pmu,channel,magnitude,angle_deg,freq_hz,rocof_hz_s,stat\n"
_DEGREES = {**dict.fromkeys(["deg", "degrees", "°"], 1.0), "rad": math.degrees(1)}
# A spreadsheet runs a cell that starts so, and in some locales a semicolon starts a cell.
_FORMULA = re.compile(r"""(^|;)(?=\s*[-=+@'"])""")
_DEFUSED = re.compile(r"""(^|;)'(?=\s*[-=+@'"])""")
_SORTED_ROWS = 100_000
_SPILLED_ROWS = 200
_TIME_AND_PMU = itemgetter(0, 1)


class PhasorWriter:
    """Writes each report whole and at once. An old file survives a failure before the first report."""

    def __init__(self, path: Path | None) -> None:
        if path is not None:
            check_csv_name(path, can_export=True)
        self._path = path
        self._started = False

    def __enter__(self) -> Self:
        self._file: TextIO = sys.stdout
        if self._path is not None:
            self._is_new = not self._path.exists()
            try:
                self._file = open(self._path, "a", encoding="utf-8", newline="")
            except OSError as error:
                raise UserError(f"cannot write {self._path}: {error.strerror}; choose another -o") from error
        return self

    def write(self, report: Report) -> None:
        start = f"{report.time_s:.6f},{report.pmu},"
        end = f",{_cell(report.freq_hz, '.5f')},{_cell(report.rocof_hz_s, '.4f')},0x{report.stat:04X}\n"
        self._put(
            "".join(
                f"{start}{name_cell(name)},{_cell(math.hypot(phasor.real, phasor.imag), '.7g')},"
                f"{math.degrees(math.atan2(phasor.imag, phasor.real)):.4f}{end}"
                for name, phasor in report.phasors.items()
            )
        )

    def _put(self, rows: str) -> None:
        if not self._started:
            if self._path is not None and self._path.is_file():
                self._file.truncate(0)
            rows = _HEADER + rows
            self._started = True
        self._file.write(rows)
        self._file.flush()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or (kind is KeyboardInterrupt and (self._path is None or self._is_new)):
            self._put("")
        if self._path is not None:
            self._file.close()
            if self._is_new and not self._started:
                self._path.unlink(missing_ok=True)


def _cell(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "nan"


@lru_cache(maxsize=4096)
def name_cell(name: str) -> str:
    name = _FORMULA.sub(r"\1'", "".join(char if char.isprintable() else " " for char in name))
    return '"' + name.replace('"', '""') + '"' if re.search('[",;]', name) else name


class _Phasor(NamedTuple):
    time_s: float
    pmu: int
    channel: str
    value: complex
    freq_hz: float
    rocof_hz_s: float
    stat: int
    line: int


def read_phasors(path: Path) -> Iterator[Report]:
    """Yield the reports in order of time, then PMU, however the rows are ordered.

    The whole file is checked before the first report. Memory stays flat: a long file is sorted on disk.
    """
    report = None
    for row in _in_order(_read_rows(path)):
        if report is None or (report.time_s, report.pmu) != (row.time_s, row.pmu):
            if report is not None:
                yield report
            report = Report(row.time_s, row.pmu, {}, row.freq_hz, row.rocof_hz_s, row.stat)
        earlier = report.phasors.setdefault(row.channel, row.value)
        report.stat |= row.stat
        if report.valid and abs(earlier - row.value) > 0:
            raise UserError(
                f"{path}, line {row.line}: PMU {row.pmu} has a second, different {row.channel} at "
                f"{row.time_s:.6f}; give each PMU its own ID (replay --id), "
                "and do not let a spreadsheet round the times"
            )
    if report is not None:
        yield report


def _read_rows(path: Path) -> Iterator[_Phasor]:
    with open_table(path, ["time", "pmu", "channel", "magnitude", "angle", "freq", "rocof", "stat"]) as table:
        if {"va", "vb", "vc"} <= {heading.name for heading in table.headings}:
            raise UserError(f"{path} holds waveforms; turn them into phasors with `tinypmu replay` first")
        time = table.column("time", "timestamp", units=SECONDS)
        pmu, channel = table.column("pmu"), table.column("channel")
        magnitude = table.column("magnitude", units={**VOLTS, **AMPERES, "pu": 1.0, "rms": 1.0})
        angle = table.column("angle", units=_DEGREES)
        freq = table.find("freq", "frequency", units={"Hz": 1.0})
        rocof = table.find("rocof", units={"Hz/s": 1.0, "hz_s": 1.0})
        stat = table.find("stat", "status")
        for row in table:
            yield _Phasor(
                round(time.seconds(row), 6),
                pmu.integer(row),
                _DEFUSED.sub(r"\1", channel.text(row)),
                magnitude.number(row, math.nan) * cmath.exp(1j * math.radians(angle.number(row, math.nan))),
                freq.number(row, math.nan) if freq else math.nan,
                rocof.number(row, math.nan) if rocof else math.nan,
                _stat_word(stat, row) if stat else 0,
                table.line,
            )


def _stat_word(column: Column, row: Row) -> int:
    text = column.text(row)
    if not re.fullmatch(r"0[xX][0-9a-fA-F]{1,4}|0+|[1-9][0-9]{0,4}", text) or int(text, 0) > 0xFFFF:
        raise column.error(row, "is not a STAT word; write it as 0x0000")
    return int(text, 0)


def _in_order(rows: Iterator[_Phasor]) -> Iterator[_Phasor]:
    with ExitStack() as stack:
        spill = None
        runs = []
        while len(run := sorted(islice(rows, _SORTED_ROWS), key=_TIME_AND_PMU)) == _SORTED_ROWS:
            spill = spill or stack.enter_context(tempfile.TemporaryFile())
            start = spill.tell()
            for first in range(0, len(run), _SPILLED_ROWS):
                pickle.dump(run[first : first + _SPILLED_ROWS], spill)
            runs.append(_read_back(spill, start, spill.tell()))
        yield from heapq.merge(*runs, run, key=_TIME_AND_PMU)


def _read_back(spill: IO[bytes], position: int, end: int) -> Iterator[_Phasor]:
    while position < end:
        spill.seek(position)
        rows = pickle.load(spill)
        position = spill.tell()
        yield from rows
