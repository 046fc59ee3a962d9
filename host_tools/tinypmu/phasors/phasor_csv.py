"""The phasor file: one row per phasor, written by `replay` and `monitor`, read by `estimate`."""

import math
import re
import sys
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Self, TextIO

from tinypmu.errors import UserError
from tinypmu.report import Report
from tinypmu.tables.output import check_csv_name

_HEADER = "time,pmu,channel,magnitude,angle_deg,freq_hz,rocof_hz_s,stat\n"
# A spreadsheet runs a cell that starts so, and in some locales a semicolon starts a cell.
_FORMULA = re.compile(r"""(^|;)(?=\s*[-=+@'"])""")
_DEFUSED = re.compile(r"""(^|;)'(?=\s*[-=+@'"])""")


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


def name_in(cell: str) -> str:
    """Undoes `name_cell`, once the quotes are off."""
    return _DEFUSED.sub(r"\1", cell)


def read_phasors(path: Path) -> Iterator[Report]:
    """Yield the reports in order of time, then PMU, however the rows are ordered. Memory stays flat."""
    from tinypmu.phasors.table_files import table_reports  # writing needs no numpy

    return table_reports(path)
