"""Reads the phasor CSV, which has one row per phasor."""

import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from tinypmu.errors import UserError
from tinypmu.phasors.phasor_csv import name_in
from tinypmu.phasors.spool import Rows, Spool, is_first
from tinypmu.report import Report
from tinypmu.tables.batches import Batch, batches
from tinypmu.tables.cells import AMPERES, VOLTS
from tinypmu.tables.stamps import Stamps
from tinypmu.tables.table import Column, Row, Table

MAGNITUDES = {**VOLTS, **AMPERES, "pu": 1.0, "p.u.": 1.0, "rms": 1.0}
DEGREES = {
    **dict.fromkeys(["deg", "degree", "degrees", "°"], 1.0),
    **dict.fromkeys(["rad", "radians"], math.degrees(1)),
}
HERTZ = {"Hz": 1.0}
HERTZ_PER_S = {"Hz/s": 1.0, "hz_s": 1.0, "Hz/sec": 1.0}
ADVICE_ON_REPEATS = "give each PMU its own ID (replay --id), and do not let a spreadsheet round the times"

_STAT_WORD = re.compile(r"0[xX][0-9a-fA-F]{1,4}|0+|[1-9][0-9]{0,4}")


def read_long(table: Table) -> Iterator[Report]:
    stamps, pmu, channel = Stamps(table), table.column("pmu"), table.column("channel")
    magnitude, angle = table.column("magnitude", units=MAGNITUDES), table.column("angle", units=DEGREES)
    freq, rocof = table.find("freq", "frequency", units=HERTZ), table.find("rocof", units=HERTZ_PER_S)
    stat = table.find("stat", "status")
    codes: dict[str, int] = {}

    def code(row: Row) -> int:
        return codes.setdefault(name_in(channel.text(row)), len(codes))

    def numbers(batch: Batch, column: Column | None) -> np.ndarray:
        return batch.numbers(column, math.nan) if column else np.full(len(batch), math.nan)

    with Spool() as spool:
        for batch in batches(table):
            rows = {
                "time": stamps.seconds(batch),
                "pmu": pmu_ids(batch, pmu),
                "channel": np.array(batch.each(channel, code)),
                "value": numbers(batch, magnitude) * np.exp(1j * np.radians(numbers(batch, angle))),
                "freq": numbers(batch, freq),
                "rocof": numbers(batch, rocof),
                "stat": np.array(batch.each(stat, partial(stat_word, stat)) if stat else [0] * len(batch)),
                "line": np.array(batch.lines),
            }
            spool.add(rows)
        names = np.array(list(codes), object)
        for rows in spool:
            yield from _reports(table, rows, names[rows["channel"]].tolist())


def _reports(table: Table, rows: Rows, names: list[str]) -> Iterator[Report]:
    firsts = np.flatnonzero(is_first(rows))
    heads = [rows[name][firsts].tolist() for name in ("time", "pmu", "freq", "rocof")]
    stats, values = np.bitwise_or.reduceat(rows["stat"], firsts).tolist(), rows["value"].tolist()
    bounds = [*firsts.tolist(), len(values)]
    for first, end, time_s, pmu, freq_hz, rocof, stat in zip(bounds, bounds[1:], *heads, stats, strict=False):
        phasors = dict(zip(names[first:end], values[first:end], strict=True))
        report = Report(time_s, pmu, phasors, freq_hz, rocof, stat)
        if len(phasors) < end - first:
            phasors.clear()
            for row in range(first, end):
                if abs(phasors.setdefault(names[row], values[row]) - values[row]) > 0 and report.valid:
                    raise UserError(
                        f"{table.path}, line {rows['line'][row]}: PMU {pmu} has a second, different "
                        f"{names[row]} at {time_s:.6f}; {ADVICE_ON_REPEATS}"
                    )
        yield report


def pmu_ids(batch: Batch, column: Column) -> np.ndarray:
    def read(row: Row) -> int:
        if abs(pmu := column.integer(row)) >= 2**31:
            raise column.error(row, "is too large for an ID code; correct it")
        return pmu

    return np.array(batch.each(column, read))


def stat_word(column: Column, row: Row) -> int:
    text = column.text(row)
    if not _STAT_WORD.fullmatch(text) or int(text, 0) > 0xFFFF:
        raise column.error(row, "is not a STAT word; write it as 0x0000")
    return int(text, 0)
