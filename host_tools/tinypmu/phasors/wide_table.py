"""Reads tables with a row per instant and columns per channel: our export, and those of historians."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tinypmu.errors import Note, UserError
from tinypmu.phasors.block import Block, Channels
from tinypmu.phasors.long_table import ADVICE_ON_REPEATS, pmu_ids, stat_word
from tinypmu.phasors.spool import Rows, Spool, is_first, taken
from tinypmu.phasors.wide_layout import Device, Layout, Source
from tinypmu.site import Site
from tinypmu.tables.batches import Batch, batches
from tinypmu.tables.header import Heading
from tinypmu.tables.stamps import Stamps
from tinypmu.tables.table import Column, Row, Table
from tinypmu_edge import status

_FLAGS = {
    "valid": (0, status.DATA_INVALID),
    "synchronised": (0, status.SYNC_LOST),
    "predicted": (1, status.PREDICTED),
}
_TRUTHS = {"true": 1, "yes": 1, "1": 1, "1.0": 1, "false": 0, "no": 0, "0": 0, "0.0": 0, "": math.nan}
_QUALITIES = {"": 0, "good": 0, "ok": 0, "bad": status.DATA_INVALID}
_RATES = (10, 12, 15, 20, 24, 25, 30, 50, 60, 100, 120, 200, 240)
_BITS_PER_WORD = 16


def wide_layout(table: Table) -> Layout:
    reserved = [*Stamps(table).columns, _id_column(table)]
    return Layout(table.path, table.headings, {column.index for column in reserved if column})


def _id_column(table: Table) -> Column | None:
    return table.find("pmu", "idcode", "pmu_id")


def read_wide(table: Table, layout: Layout, site: Site | None, note: Note) -> Iterator[list[Block]]:
    """Stretches of time in order, each with a block per PMU."""
    stamps, ids = Stamps(table), _id_column(table)
    devices = layout.devices(ids is not None, site, note)

    def parts() -> Iterator[Rows]:
        for batch in batches(table):
            time_s = stamps.seconds(batch)
            rows = {
                "time": time_s if layout.is_export else _on_grid(time_s),
                "pmu": pmu_ids(batch, ids) if ids else np.zeros(len(batch), int),
            }
            for device in devices:
                rows |= _columns(batch, device)
            yield rows

    return _in_blocks(table.path, parts(), devices)


def read_parquet(path: Path, site: Site | None, note: Note) -> Iterator[list[Block]]:
    """As `read_wide`, for a table that `export` wrote."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise UserError(f"{path} is a Parquet table; install tinypmu[tables] to read it") from None
    try:
        # Given the name, pyarrow would take one with a colon for an address.
        with path.open("rb") as source, pq.ParquetFile(source) as file:
            names = file.schema_arrow.names
            reserved = {index for index, name in enumerate(names) if name in ("time", "pmu")}
            layout = Layout(path, [Heading(name, "") for name in names], reserved)
            if not layout.is_export or "time" not in names:
                raise UserError(
                    f"{path} is a Parquet table that `tinypmu export` did not write; save it as CSV"
                )

            def parts() -> Iterator[Rows]:
                for batch in file.iter_batches(8192):
                    time = batch["time"].to_numpy()
                    if time.dtype.kind == "M":
                        time = time.astype("datetime64[us]").astype(np.int64) / 1e6
                    columns = (k for k in range(len(names)) if k not in reserved)
                    rows = {
                        str(k): batch[k].cast(pa.float64()).to_numpy(zero_copy_only=False) for k in columns
                    }
                    yield {"time": time.astype(float), "pmu": batch["pmu"].to_numpy().astype(int), **rows}

            yield from _in_blocks(path, parts(), layout.devices(True, site, note))
    except pa.ArrowException as error:
        raise UserError(f"cannot read the Parquet table {path}: {error}; export it again") from None


def _columns(batch: Batch, device: Device) -> Rows:
    """By the number of each column, in volts or amperes and degrees."""

    def column(source: Source) -> Column:
        return Column(batch.table, source.index, source.factor)

    rows = {str(each.index): batch.any_numbers(column(each)) for each in device.others.values()}
    for magnitude, angle in device.pairs.values():
        rows |= {str(each.index): batch.numbers(column(each), math.nan) for each in (magnitude, angle)}
        if not batch.table.headings[angle.index].unit and angle.factor == 1:
            _refuse_radians(batch.table, angle, rows[str(angle.index)])
    for role, source in device.roles.items():
        if role == "stat" or role in _FLAGS:
            read = partial(_stat if role == "stat" else _truth, column(source))
            rows[str(source.index)] = np.array(batch.each(column(source), read), float)
        else:
            rows[str(source.index)] = batch.numbers(column(source), math.nan)
    return rows


def _stat(column: Column, row: Row) -> float:
    text = column.text(row).lower()
    return (
        _QUALITIES[text]
        if text in _QUALITIES
        else stat_word(column, [cell.removesuffix(".0") for cell in row])
    )


def _truth(column: Column, row: Row) -> float:
    if (text := column.text(row).lower()) not in _TRUTHS:
        raise column.error(row, "is neither true nor false; write 1 or 0")
    return _TRUTHS[text]


def _refuse_radians(table: Table, source: Source, angle: np.ndarray) -> None:
    """An angle that wraps at π is in radians. One that never wraps cannot be told."""
    label, step = table.headings[source.index].label, np.abs(np.diff(angle))
    wraps = np.abs(step - 2 * math.pi) < 0.2
    if (
        "deg" not in label.lower()
        and wraps.any()
        and not (np.abs(angle) > 6.3).any()
        and np.median(step) < 0.2
    ):
        raise UserError(
            f'{table.path}: column {label} seems to be in radians; head it "{label} (rad)" or "(deg)"'
        )


def _on_grid(time_s: np.ndarray) -> np.ndarray:
    """Historians cut times to the millisecond, so 0.066 stands for the third report of 30 a second."""
    fraction_s = time_s % 1
    is_cut = np.abs(fraction_s * 1000 - np.round(fraction_s * 1000)).max() < 0.002
    for rate in _RATES:
        exact_s = np.round(fraction_s * rate) / rate
        if np.abs(exact_s - fraction_s).max() < (0.00099 if is_cut else 2e-6):
            return np.floor(time_s) + np.round(exact_s, 6)
    return time_s


def _in_blocks(path: Path, parts: Iterable[Rows], devices: list[Device]) -> Iterator[list[Block]]:
    """A PMU has the channels whose columns it ever fills. One that holds only 0 and 1 is digital."""
    filled: dict[int, set[str]] = defaultdict(set)
    analog: set[str] = set()
    with Spool() as spool:
        for rows in parts:
            spool.add(rows)
            for name, values in rows.items():
                is_filled = ~np.isnan(values)
                for pmu in np.unique(rows["pmu"][is_filled]).tolist():
                    filled[pmu].add(name)
                analog.update([name] if (is_filled & (values != 0) & (values != 1)).any() else [])
        for rows in spool:
            rows = _without_repeats(path, rows)
            by_pmu = {pmu: taken(rows, rows["pmu"] == pmu) for pmu in np.unique(rows["pmu"]).tolist()}
            blocks = (
                _block(own, each, filled[pmu], analog) for pmu, own in by_pmu.items() for each in devices
            )
            yield [block for block in blocks if len(block)]


def _without_repeats(path: Path, rows: Rows) -> Rows:
    """Rows of one instant may repeat or complete each other, but not differ."""
    firsts = np.flatnonzero(is_first(rows))
    if len(firsts) == len(rows["time"]):
        return rows
    merged = {name: np.fmax.reduceat(values, firsts) for name, values in rows.items()}
    for name, values in rows.items():
        if (differs := np.fmin.reduceat(values, firsts) < merged[name]).any():
            time_s = merged["time"][differs][0]
            raise UserError(f"{path} has two different rows for the time {time_s:.6f}; {ADVICE_ON_REPEATS}")
    return merged


def _block(rows: Rows, device: Device, filled: set[str], analog: set[str]) -> Block:
    count = len(rows["time"])

    def table(sources: Iterable[Source]) -> np.ndarray:
        return np.array([rows[str(source.index)] for source in sources]).reshape(-1, count).T

    def role(name: str) -> np.ndarray:
        return rows[str(device.roles[name].index)] if name in device.roles else np.full(count, math.nan)

    has_ids = device.pmu is None
    pairs = {name: pair for name, pair in device.pairs.items() if not has_ids or str(pair[0].index) in filled}
    others = {name: source for name, source in device.others.items() if str(source.index) in filled}
    analogs = {name: s for name, s in others.items() if str(s.index) in analog or name in status.ANALOGS}
    bits = [name for name in others if name not in analogs]
    places = [(name, k // _BITS_PER_WORD, 1 << k % _BITS_PER_WORD) for k, name in enumerate(bits)]
    words = np.zeros((count, -(-len(bits) // _BITS_PER_WORD)), np.uint16)
    for name, word, mask in places:
        words[rows[str(others[name].index)] == 1, word] |= mask

    stat = np.nan_to_num(role("stat")).astype(np.int64)
    for flag, (raised_by, bit) in _FLAGS.items():
        stat[(role(flag) == raised_by) & (stat & bit == 0)] |= bit
    magnitude, angle_deg = (table(pair[part] for pair in pairs.values()) for part in (0, 1))
    phasors = magnitude * np.exp(1j * np.radians(angle_deg))
    block = Block(
        int(rows["pmu"][0]) if device.pmu is None else device.pmu,
        Channels(tuple(pairs), tuple(analogs), tuple(places)),
        *(rows["time"], stat, role("freq"), role("rocof"), phasors, table(analogs.values()), words),
    )
    return block if has_ids else block[~np.isnan(magnitude).all(axis=1)]
