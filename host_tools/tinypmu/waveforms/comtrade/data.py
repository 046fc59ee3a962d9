"""The records of a COMTRADE data file, as rows of: sample number, timestamp, then the chosen channels."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tinypmu.errors import UserError
from tinypmu.tables.bulk import parse_plain
from tinypmu.tables.text import line_batches, read_chunks
from tinypmu.waveforms.comtrade.config import Config

_BINARY = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", math.nan)}
_ASCII_MISSING = (99999, 999999)
_NO_TIMESTAMP = 0xFFFFFFFF
_PADDING = 0x1A1A1A1A
_BLOCK_BYTES = 2**22
_BLOCK_ROWS = 2**14


def read_ascii(
    file: BinaryIO, path: Path, config: Config, indices: Sequence[int], strict: bool
) -> Iterator[np.ndarray]:
    width = 2 + len(config.analogs) + config.status_count
    columns = [0, 1, *(2 + index for index in indices)]
    count = 0
    for batch in line_batches(read_chunks(file), path):
        lines = [line for line in batch if line.strip("\0 \t\n")]
        records = parse_plain(lines, ",", columns, width)
        if records is None:
            rows = []
            for number, line in enumerate(lines, count + 1):
                fields = line.rstrip("\0").split(",")
                if len(fields) < width and not line.endswith("\n"):
                    break  # cut off in mid-record; the count of samples will show it
                try:
                    rows.append(_ascii_record(fields, columns, width, strict))
                except ValueError as error:
                    raise UserError(
                        f"{path}, record {number}: {error}; check that it is the ASCII data of this record"
                    ) from None
            records = np.array(rows).reshape(-1, len(columns))
        count += len(records)
        values = records[:, 2:]
        values[np.isin(values, _ASCII_MISSING)] = np.nan
        if len(records):
            yield records


def _ascii_record(fields: list[str], columns: list[int], width: int, strict: bool) -> list[float]:
    if len(fields) < width or "".join(fields[width:]).strip():
        raise ValueError(f"{len(fields)} fields where the configuration declares {width}")
    record = []
    for column in columns:
        try:
            record.append(float(fields[column].strip() or "nan"))
        except ValueError:
            record.append(math.inf)
        if math.isinf(record[-1]) and not strict and column > 1:
            record[-1] = math.nan
        if math.isinf(record[-1]):
            raise ValueError(f"{fields[column].strip()[:40]!r} is not a number")
    return record


def read_binary(
    file: BinaryIO, path: Path, config: Config, indices: Sequence[int], byte_count: float
) -> Iterator[np.ndarray]:
    sample_type, missing = _BINARY[config.format]
    layout = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analogs", sample_type, (len(config.analogs),)),
            ("status", "<u2", (math.ceil(config.status_count / 16),)),
        ]
    )
    block_bytes = layout.itemsize * min(_BLOCK_ROWS, _BLOCK_BYTES // layout.itemsize)
    count = 0
    while chunk := file.read(int(min(block_bytes, byte_count))):
        byte_count -= len(chunk)
        raw = np.frombuffer(chunk, layout, len(chunk) // layout.itemsize)
        if not count:
            _check_layout(raw["number"][: config.sample_count or None], path, config)
        surplus = count + np.arange(len(raw)) >= max(config.sample_count, 1)
        zeroed = (raw["number"] == 0) & (raw["stamp"] == 0) & surplus
        count += len(raw)
        raw = raw[(raw["number"] != _PADDING) & ~zeroed]
        with np.errstate(invalid="ignore"):  # signalling NaNs
            values = raw["analogs"][:, indices].astype(float)
        values[values == missing] = np.nan
        stamps = np.where(raw["stamp"] == _NO_TIMESTAMP, np.nan, raw["stamp"])
        if len(raw):
            yield np.column_stack([raw["number"], stamps, values])


def _check_layout(numbers: np.ndarray, path: Path, config: Config) -> None:
    """Records of the wrong size would still decode, to nonsense; their numbers give them away."""
    steps = np.diff(numbers[:256].astype(np.int64))
    if len(steps) >= 4 and steps.any() and np.mean((steps > 0) & (steps <= 16)) < 0.8:
        raise UserError(
            f"{path} does not hold {config.format} records of {len(config.analogs)} analog and "
            f"{config.status_count} status channels; check that it belongs to this configuration"
        )
