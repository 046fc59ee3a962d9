"""A COMTRADE record as a `Recording`: find its files, then scale and time its samples."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tinypmu.errors import Note, UserError
from tinypmu.tables.foreign import sibling
from tinypmu.tables.text import open_input
from tinypmu.waveforms.comtrade.config import Analog, parse_config
from tinypmu.waveforms.comtrade.data import read_ascii, read_binary
from tinypmu.waveforms.comtrade.time_axis import TimeAxis
from tinypmu.waveforms.recording import LARGEST_VALUE, LEAST_PER_CYCLE, Channel, Samples, in_range, resting
from tinypmu_edge.kernels.track import CLIPPED

MAX_CONFIG_BYTES = 8 * 2**20
_COARSE_STEPS = 100  # with more, a sine rests on its peaks too briefly to spoil a report
_MAX_SKEW_US = 2000
_BESIDE = (".dat", ".hdr", ".inf")
_SECTION = re.compile(
    rb"(?im)^(?:\xef\xbb\xbf)?-{1,9} {0,9}file type[: ]{0,9}(cfg|inf|hdr|dat)([^\r\n]{0,99})(?:\r\n|\n|\r|\Z)"
)


def is_comtrade(path: Path) -> bool:
    """Other programs name their tables .dat too."""
    suffix = path.suffix.lower()
    return suffix in (".cfg", ".cff") or (suffix in _BESIDE and sibling(path, ".cfg") is not None)


class ComtradeRecord:
    max_gap_s = 0.15  # beyond what the firmware bridges; segments need not share one grid
    truncation = ""

    def __init__(self, path: Path, note: Note, rate_hz: float | None = None, primary: bool = False) -> None:
        self._note, self._primary = note, primary
        if path.suffix.lower() in _BESIDE:
            path = sibling(path, ".cfg") or path
        with open_input(path) as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
        self._data_start, self._data_bytes = 0, math.inf
        is_combined = path.suffix.lower() == ".cff"
        if is_combined:
            content, self._data_start, self._data_bytes = _split_combined(content, path)
        if len(content) > MAX_CONFIG_BYTES:
            raise UserError(
                f"{path} is over the limit of {MAX_CONFIG_BYTES >> 20} MiB; is it a configuration?"
            )
        config = parse_config(content, path, note)
        if not config.analogs:
            raise UserError(
                f"{path} has no analog channels, only status; export the record with its waveforms"
            )
        data_path = path if is_combined else sibling(path, ".dat")
        if data_path is None:
            raise UserError(f"{path} has no {path.stem}.dat beside it; copy the two files together")
        self.files = [path, data_path]
        self._config = replace(config, rates=[(rate_hz, config.sample_count)]) if rate_hz else config
        self.nominal_hz: float | None = config.nominal_hz or None
        self.origin_s = config.start[0]
        self.channels = [self._channel(index, analog) for index, analog in enumerate(config.analogs)]

    def _channel(self, index: int, analog: Analog) -> Channel:
        skew_us = analog.skew_us
        if abs(skew_us) > _MAX_SKEW_US:
            self._note(
                f"{self.files[0]}: ignoring skews of over {_MAX_SKEW_US} µs, which no sampling explains"
            )
            skew_us = 0.0
        channel = Channel(index, analog.name, analog.unit, analog.phase, analog.circuit, skew_us)
        # Under 0.1 % of the range is noise. Declared ranges can be far too wide, so the floor is
        # never above both 30 counts and half a volt. A current input spans a fault, so load is only
        # a few counts.
        count = abs(analog.gain) * channel.to_si
        is_counted = self._config.format != "FLOAT32" and analog.gain != 1
        ceiling = max(
            (3 if channel.kind == "current" else 30) * count * is_counted,
            0.5 if channel.kind == "voltage" else 0.0,
        )
        floor = min(1e-3 * count * (analog.highest - analog.lowest) / 2, ceiling)
        ratio = (analog.to_primary or 1.0) if self._primary else 1.0
        floor = min(floor * ratio, LARGEST_VALUE) if floor > 0 else 0.0
        return replace(channel, noise_floor=floor, to_primary=(analog.to_primary or 1.0) / ratio)

    def read(self, channels: Sequence[Channel], strict: bool = True) -> Iterator[Samples]:
        path, config = self.files[0], self._config
        analogs = [config.analogs[channel.index] for channel in channels]
        scale = np.array(
            [channel.to_si * self._ratio(config.analogs[channel.index], strict) for channel in channels]
        )
        gain, offset = np.array([(analog.gain, analog.offset) for analog in analogs]).T
        axis = TimeAxis(config, path, self._note)
        count = slow = 0
        least_hz = LEAST_PER_CYCLE * (60 if config.nominal_hz == 60 else 50)
        for records in self._records([channel.index for channel in channels], strict):
            time_s, rates_hz = axis.advance(records[:, :2])
            clipped = _clipped(records[:, 2:], analogs)
            counts = np.where(clipped, np.nan, records[:, 2:])
            with np.errstate(over="ignore", invalid="ignore"):
                values = in_range((counts * gain + offset) * scale)
            samples = Samples(time_s + config.start[1], values, np.where(clipped, CLIPPED, 1.0))
            count += len(records)
            fast = rates_hz >= min(least_hz, max((rate for rate, _ in config.rates), default=0))
            slow += len(records) - int(fast.sum())
            if fast.any():
                yield samples if fast.all() else samples.rows(fast)
        if max(count, axis.position + bool(count)) < config.sample_count:
            self.truncation = (
                f"it is truncated, with {count:,} of the {config.sample_count:,} samples declared"
            )
        elif count > config.sample_count:
            self._note(
                f"{path} holds {count:,} samples, though it declares {config.sample_count:,}; using all"
            )
        if slow:
            self._note(
                f"skipped {slow:,} samples in segments of under eight a cycle, "
                "where recorders store envelopes, not waveforms"
            )
        axis.note_mismatch()

    def _ratio(self, analog: Analog, strict: bool) -> float:
        if strict and self._primary and analog.to_primary is None:
            raise UserError(
                f"{self.files[0]} gives no transformer ratio for {analog.name}; leave out --primary"
            )
        return (self._primary and analog.to_primary) or 1.0

    def _records(self, indices: list[int], strict: bool) -> Iterator[np.ndarray]:
        path = self.files[1]
        with open_input(path) as file:
            file.seek(self._data_start)
            if self._config.format == "ASCII":
                yield from read_ascii(file, path, self._config, indices, strict)
            else:
                yield from read_binary(file, path, self._config, indices, self._data_bytes)


def _clipped(counts: np.ndarray, analogs: list[Analog]) -> np.ndarray:
    lowest, highest = np.array([(analog.lowest, analog.highest) for analog in analogs]).T
    at_limit = ((counts == lowest) | (counts == highest)) & (lowest < 0) & (highest > 0)
    clipped = resting(at_limit, counts)
    for at in np.flatnonzero(clipped.any(axis=0)):
        clipped[:, at] &= bool(analogs[at].gain) and not _is_coarse(counts[:, at], highest[at] - lowest[at])
    return clipped


def _is_coarse(counts: np.ndarray, span: float) -> bool:
    """Whether a few even steps fill the range, which then is just the extremes of a small signal."""
    steps = np.diff(np.unique(counts[np.isfinite(counts)]))
    if not len(steps) or steps.min() < span / _COARSE_STEPS:
        return False
    multiples = steps / steps.min()
    return bool(np.abs(multiples - np.rint(multiples)).max() < 0.01)


def _split_combined(content: bytes, path: Path) -> tuple[bytes, int, float]:
    """The configuration, where the data start, and how many bytes they take."""
    config, opened = None, None
    for header in _SECTION.finditer(content):
        if opened:
            config, opened = content[opened.end() : header.start()], None
        if header[1].lower() == b"cfg":
            opened = header
        elif header[1].lower() == b"dat" and config is not None:
            size = re.search(rb":\s*(\d+)[\s-]*$", header[2])
            return config, header.end(), (size and int(size[1])) or math.inf
    raise UserError(
        f"{path} lacks a CFG section followed by a DAT section in its first {MAX_CONFIG_BYTES >> 20} MiB; "
        "export the record again"
    )
