"""The [linux] table of a settings file."""

import re
from dataclasses import dataclass
from pathlib import Path

from tinypmu.errors import did_you_mean
from tinypmu.firmware.settings_file import Table

from .alsa import FORMATS, Alsa
from .scans import Layout, ScanType

DEFAULT_PORT = 4712
_PIPE_KEYS = ("format", "columns")
_KEYS = (
    *("source", "channels", "timestamps", *_PIPE_KEYS),
    *("pps", "pulse_channel", "pulse_error_us", "calibrate"),
    *("listen", "port", "serial", "baud"),
)
_MAX_COLUMNS = 256


@dataclass(frozen=True)
class Pipe:
    path: Path | None
    layout: Layout


@dataclass(frozen=True)
class Iio:
    name: str
    channels: list[str]
    pulse_channel: str | None
    timestamps: bool


@dataclass(frozen=True)
class Options:
    source: Pipe | Iio | Alsa
    pps: str | None
    pulse_error_us: float | None
    tcp: tuple[str, int] | None
    serial: tuple[str, int] | None
    calibrate: bool


def read_options(table: Table, channel_count: int, folder: Path) -> Options:
    """`folder` is where relative paths start."""
    table.allow(_KEYS)
    for key, value in table.values.items():
        if value == "":
            raise table.fault(f"{key} is empty; give it a value or remove it")
    pulse_keys = [key for key in ("pps", "pulse_channel") if key in table.values]
    if len(pulse_keys) > 1:
        raise table.fault("pps and pulse_channel are both set; keep one")

    name = table.get("source", str, "-")
    source: Pipe | Iio | Alsa
    if name.lower().startswith("alsa:"):
        source = _alsa(table, name[len("alsa:") :].strip(), channel_count)
    elif re.match(r"(plug)?hw:", name):
        raise table.fault(f'{name} is a sound card; write source = "alsa:{name}"')
    elif name == "-" or ("/" in name and not Path(name).name.startswith("iio:")):
        source = Pipe(None if name == "-" else folder / name, _pipe_layout(table, channel_count))
    else:
        source = _iio(table, Path(name).name, channel_count)
    has_card_pulse = isinstance(source, Alsa) and source.pulse is not None
    if not has_card_pulse:
        _refuse(table, "calibrate", because="it needs a sound card that records the pulse")
    error_us = table.get("pulse_error_us", float)
    if error_us is not None and not (error_us > 0 and (pulse_keys or has_card_pulse)):
        raise table.fault("pulse_error_us must be above zero, and needs pps or pulse_channel")

    serial, port = table.get("serial", str), table.get("port", int, DEFAULT_PORT)
    if not 0 <= port <= 65535:
        raise table.fault(f"port is {port}; give one from 0 to 65535")
    if not serial:
        _refuse(table, "baud", because="it needs serial")
    wants_tcp = not serial or "listen" in table.values or "port" in table.values
    return Options(
        source,
        table.get("pps", str),
        error_us,
        (table.get("listen", str, "127.0.0.1"), port) if wants_tcp else None,
        (serial, table.get("baud", int, 115200)) if serial else None,
        table.get("calibrate", bool, True),
    )


def _refuse(table: Table, *keys: str, because: str) -> None:
    for key in keys:
        if key in table.values:
            raise table.fault(f"{key} has no effect, since {because}; remove it")


def _chosen(table: Table, default: list, kind: type) -> tuple[list, list]:
    """The channels, and the pulse's channel as a list of at most one."""
    channels = table.values.get("channels", default)
    if not isinstance(channels, list) or not channels or any(type(each) is not kind for each in channels):
        raise table.fault(f"channels is {channels!r}; give a list such as {default!r}")
    pulse = [table.get("pulse_channel", kind)] if "pulse_channel" in table.values else []
    if len({*channels, *pulse}) < len(channels + pulse):
        raise table.fault("a channel is used twice; give each phase, and the pulse, its own")
    return channels, pulse


def _iio(table: Table, name: str, channel_count: int) -> Iio:
    _refuse(table, *_PIPE_KEYS, because=f"{name} is an IIO device (a named pipe is written ./{name})")
    channels, pulse = _chosen(table, [f"voltage{index}" for index in range(channel_count)], str)
    return Iio(name, channels, pulse[0] if pulse else None, table.get("timestamps", bool, True))


def _pipe_layout(table: Table, channel_count: int) -> Layout:
    _refuse(table, "timestamps", because="a pipe has none")
    try:
        kind = ScanType.parse(table.get("format", str, "le:s16/16"))
    except ValueError as error:
        raise table.fault(f"format {error}; correct it") from error
    if kind.repeat > 1:
        raise table.fault("format describes one value; remove its X, and set columns")
    channels, pulse = _chosen(table, list(range(channel_count)), int)
    return Layout.interleaved(kind, _column_count(table, channels + pulse), channels, next(iter(pulse), None))


def _alsa(table: Table, device: str, channel_count: int) -> Alsa:
    _refuse(table, "timestamps", because="a sound card has none")
    if not device.isprintable() or not device:
        raise table.fault("source names no card; `arecord -l` lists them, and card NAME is alsa:hw:NAME")
    formats = (table.get("format", str).upper(),) if "format" in table.values else tuple(FORMATS)
    if formats[0] not in FORMATS:
        raise table.fault(f"format is {table.values['format']!r}; {did_you_mean(formats[0], FORMATS)}")
    channels, pulse = _chosen(table, list(range(channel_count)), int)
    if not pulse and "pps" not in table.values:
        inputs = range(min(table.get("columns", int, _MAX_COLUMNS), _MAX_COLUMNS))
        pulse = [column for column in inputs if column not in channels][:1]
    return Alsa(device, formats, _column_count(table, channels + pulse), channels, next(iter(pulse), None))


def _column_count(table: Table, used: list[int]) -> int:
    count = table.get("columns", int, len(used))
    if count > _MAX_COLUMNS or not all(0 <= column < count for column in used):
        raise table.fault(
            f"columns {used} do not fit a scan of {count}; count from 0,"
            f" and set columns to the number of values in a scan, at most {_MAX_COLUMNS}"
        )
    return count
