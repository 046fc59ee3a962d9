"""A sink's URL and its login. The URL holds no secret, so that none reaches `ps`, a history or a log."""

import math
import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote, urlsplit

from tinypmu.errors import UserError, did_you_mean

_DEFAULT_RATE_HZ = "1"
_SECRET_OPTION = re.compile(r"[?&;](u|p|\w*(user|pass|token|secret|key)\w*)=", re.IGNORECASE)


@dataclass(frozen=True)
class Form:
    """What one option of `serve` takes."""

    option: str
    example: str
    ports: Mapping[str, int]
    """The default for each scheme. A scheme that ends in s uses TLS."""
    keys: tuple[str, ...]
    variables: str
    """Where its secrets belong."""


@dataclass(frozen=True)
class SinkAddress:
    name: str
    """For messages: the scheme, host and port."""
    host: str
    port: int
    path: str
    options: Mapping[str, str]
    rate_hz: float
    """Readings a second, of each PMU."""
    tls: ssl.SSLContext | None


def parse_sink(text: str, form: Form) -> SinkAddress:
    """No message repeats the URL, in case it holds a secret after all."""
    if "@" in text or _SECRET_OPTION.search(text):
        raise UserError(
            f"{form.option} takes no login in its URL, where others can see it; set {form.variables}"
        )
    try:
        url = urlsplit(text.strip(), allow_fragments=False)
        host, port = url.hostname or "", form.ports[url.scheme] if url.port is None else url.port
        is_sound = url.scheme in form.ports and port and host.encode("idna") and " " not in host
    except (ValueError, KeyError):
        is_sound = False
    if not is_sound:
        raise UserError(f"{form.option} takes a URL with a host; write it as '{form.example}'")
    options, keys = dict(parse_qsl(url.query, keep_blank_values=True)), (*form.keys, "rate", "ca")
    for key, value in options.items():
        if key not in keys:
            raise UserError(f"{form.option} has the unknown option {key[:12]!r}; {did_you_mean(key, keys)}")
        if not value:
            raise UserError(f"{form.option} gives {key} no value; write it as '{form.example}'")
    uses_tls = url.scheme.endswith("s")
    if "ca" in options and not uses_tls:
        raise UserError(f"{form.option} has ca= but no TLS; write {url.scheme}s://")
    name = f"{url.scheme}://{f'[{host}]' if ':' in host else host}:{port}"
    tls = _tls_context(form, options.get("ca")) if uses_tls else None
    return SinkAddress(name, host, port, unquote(url.path).strip("/"), options, _rate_hz(form, options), tls)


def _rate_hz(form: Form, options: Mapping[str, str]) -> float:
    try:
        rate_hz = float(options.get("rate", _DEFAULT_RATE_HZ))
    except ValueError:
        rate_hz = math.nan
    if not 0 <= rate_hz <= 1000:
        raise UserError(
            f"{form.option} has a faulty rate; give readings a second, such as rate=10 or rate=0.1"
        )
    return rate_hz


def _tls_context(form: Form, ca: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca)
    except (OSError, ValueError):
        raise UserError(f"{form.option} cannot load its ca= file; give a readable PEM file") from None


def secret(variable: str) -> str:
    """Empty if it is not set. A file of variables saved on Windows leaves a line end in it."""
    value = os.environ.get(variable, "").strip("\r\n")
    if not value.isprintable():
        raise UserError(f"{variable} holds a character that is not text; set it again")
    return value
