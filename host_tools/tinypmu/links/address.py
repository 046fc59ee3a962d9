"""What a source's name means. docs/streams.md lists the forms."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import parse_qsl, unquote, urlsplit

from tinypmu.errors import UserError
from tinypmu.links.packets import is_capture as is_capture

LOOPBACK = "127.0.0.1"
DEFAULT_BAUD = 115200
DEFAULT_PORTS = {"tcp": 4712, "udp": 4713, "nats": 4222}
STREAM_SUFFIXES = (".c37", ".pcap", ".pcapng", ".cap")

Kind = Literal["serial", "tcp", "udp", "nats", "file"]

_KINDS: dict[str, Kind] = {"tcp": "tcp", "udp": "udp", "nats": "nats", "tls": "nats"}
_OPTIONS = {
    "serial": ("id", "cfg", "baud"),
    "tcp": ("id", "cfg", "udp"),
    "udp": ("id", "cfg"),
    "nats": ("resume", "since", "ca", "cert", "key"),
}
_NUMBERS = {"id": (0, 65535), "cfg": (1, 3), "baud": (50, 10**8), "udp": (1, 65535), "since": (0, 10**9)}
_SERIAL_NAME = re.compile(r"(/dev/|COM\d+$|\\\\\.\\)", re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    kind: Kind
    name: str
    """For messages: without options and passwords."""
    path: str = ""
    """Of a port or file; for a broker, the name of the stream."""
    host: str = ""
    port: int = 0
    listens: bool = False
    """UDP: wait at host and port for frames that are sent unasked."""
    user: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    options: tuple[tuple[str, str], ...] = ()

    def option(self, key: str) -> str | None:
        return dict(self.options).get(key)

    def number(self, key: str) -> int | None:
        value = self.option(key)
        return None if value is None else int(value)


def is_recording(source: str) -> bool:
    """Whether it names a file or folder, which may not exist, and not a port or an address."""
    return not (
        re.search(r"://|^COM\d+|^/dev/(tty|cu\.|serial/|pts/)", source) or Path(source).is_char_device()
    )


def is_stream_file(path: str | Path) -> bool:
    """Whether `read_reports`, and not a CSV reader, is the one for this file or folder."""
    path = Path(path)
    if path.is_dir() or path.suffix.lower() in STREAM_SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(1) == b"\xaa" or is_capture(path)


def parse_address(source: str, **overrides: int | None) -> Address:
    """`overrides` are options given apart from the name, such as the baud rate."""
    source = source.strip()
    extra = {key: str(value) for key, value in overrides.items() if value is not None}
    if "://" in source:
        return _parse_url(source, extra)
    path, _, query = (source, "", "") if Path(source).exists() else source.partition("?")
    place = Path(path)
    if path and (place.is_file() or place.is_dir() or place.is_fifo()):
        return Address("file", path, path)
    if not place.exists() and not _SERIAL_NAME.match(path):
        if re.fullmatch(r"[\w.-]+:\d+|\d+(\.\d+){3}", path):
            raise UserError(f"{path} names no protocol; write tcp://{path} or udp://{path}")
        if place.suffix:
            raise UserError(f"there is no file {path}; check the path")
    if not path:
        raise UserError("the source is empty; name a serial port, tcp://, udp://, nats:// or a file")
    return Address("serial", path, path, options=_options("serial", path, query, extra))


def parse_listener(text: str, default_port: int) -> tuple[str, int]:
    """PORT, HOST or HOST:PORT. Without a host it is loopback."""
    try:
        url = urlsplit("//:" + text if text.isdigit() else "//" + text.removeprefix("tcp://"))
        (url.hostname or "").encode("idna")
        return url.hostname or LOOPBACK, default_port if url.port is None else url.port
    except ValueError:
        raise UserError(
            f"cannot listen at {text!r}; give a port such as {default_port}, or 0.0.0.0:{default_port}"
        ) from None


def _parse_url(source: str, extra: dict[str, str]) -> Address:
    name = re.sub(r"://.+@", "://", source).partition("?")[0]
    try:
        url = urlsplit(source)
        port = url.port
        (url.hostname or "").encode("idna")
    except ValueError:
        raise UserError(f"{name} has a faulty host or port; write it as tcp://192.168.1.20:4712") from None
    kind = _KINDS.get(url.scheme)
    if kind is None:
        raise UserError(f"{name}: unknown protocol {url.scheme!r}; use tcp://, udp:// or nats://")
    path = url.path.strip("/")
    if path and (kind != "nats" or not re.fullmatch(r"[A-Za-z0-9_-]+", path)):
        remedy = "use letters, digits, - and _" if kind == "nats" else "give an ID code as ?id=7"
        raise UserError(f"{name}: {url.path} after the port is not understood; {remedy}")
    return Address(
        kind,
        name,
        path,
        url.hostname or LOOPBACK,
        DEFAULT_PORTS[kind] if port is None else port,
        listens=kind == "udp" and ("@" in url.netloc or url.hostname in (None, "0.0.0.0", "::")),
        user=unquote(url.username) if url.username else None,
        password=unquote(url.password) if url.password else None,
        options=_options(kind, name, url.query, extra),
    )


def _options(kind: Kind, name: str, query: str, extra: dict[str, str]) -> tuple[tuple[str, str], ...]:
    options = dict(parse_qsl(query, keep_blank_values=True))
    options |= {key: value for key, value in extra.items() if key in _OPTIONS[kind]}
    for key, value in options.items():
        if key not in _OPTIONS[kind]:
            raise UserError(f"{name}: unknown option {key!r}; choose from {', '.join(_OPTIONS[kind])}")
        if key in _NUMBERS:
            low, high = _NUMBERS[key]
            if not (re.fullmatch(r"[0-9]{1,10}", value) and low <= int(value) <= high):
                raise UserError(f"{name}: {key} is {value!r}; give a whole number from {low} to {high}")
        elif key == "resume" and not re.fullmatch(r"[A-Za-z0-9_-]+", value):
            raise UserError(f"{name}: resume is {value!r}; give a name of letters, digits, - and _")
    return tuple(sorted(options.items()))
