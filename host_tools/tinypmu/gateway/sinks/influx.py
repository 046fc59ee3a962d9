"""Records as points of InfluxDB's line protocol, for the write API of 1.x or of 2.x."""

import asyncio
import base64
import json
import re
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from functools import lru_cache, partial
from typing import Any

import aiohttp

from tinypmu.c37118.frames import printable
from tinypmu.errors import Note, UserError
from tinypmu.gateway.sinks.address import Form, parse_sink, secret
from tinypmu.gateway.sinks.records import Values
from tinypmu.gateway.sinks.sink import TIMEOUT_S, Configurations, Record, Send, Sink
from tinypmu.links.transports import reason
from tinypmu.phasors.events import PmuEvent

_FORM = Form(
    "--influx",
    "http://127.0.0.1:8086?db=tinypmu",
    {"http": 8086, "https": 443},
    ("db", "rp", "org", "bucket"),
    "INFLUX_TOKEN, or INFLUX_USERNAME and INFLUX_PASSWORD",
)
_DEFAULT_DATABASE = "tinypmu"
_EVENT_TAGS = ("channel", "kind")
_REJECTED = (400, 413, 422)
_WRONG_URL = re.compile(r"orgID|(bucket|database) (is )?required|HTTPS (server|port)")  # also a 400
_MAX_ANSWER_BYTES = 4096
_MAX_QUOTED = 200
# In a name, the protocol cannot escape a backslash that would itself be read as an escape.
_AMBIGUOUS, _LOOKALIKE = re.compile(r'\\(?=[, ="\\]|$)'), "\u29f5"
_IN_NAMES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ "})
_IN_STRINGS = str.maketrans({"\\": r"\\", '"': r"\"", "\n": " ", "\r": " "})


@lru_cache(maxsize=4096)
def _name(text: str) -> str:
    return _AMBIGUOUS.sub(_LOOKALIKE, printable(text.encode(errors="replace"))).translate(_IN_NAMES)


def _fields(values: Values) -> Iterator[tuple[str, Any]]:
    """A channel's name gets a suffix, so that it can clash with no other field."""
    for key, value in values.items():
        if key == "phasors":
            for name, polar in value.items():
                yield from ((f"{name}.{part}", number) for part, number in polar.items())
        elif key in ("analogs", "digitals"):
            yield from ((f"{name}.{key[:-1]}", number) for name, number in value.items())
        else:
            yield key, value


def _literal(value: object) -> str:
    if isinstance(value, str):
        return f'"{value.translate(_IN_STRINGS)}"'
    return f"{value}i" if type(value) is int else str(value)


def line(record: Record) -> bytes:
    values = record.values()
    tags = {key: values.pop(key) for key in _EVENT_TAGS if record.kind == "events"}
    tags |= {"pmu": str(record.pmu), "station": record.station}
    series = "".join(f",{key}={_name(text)}" for key, text in tags.items() if text and _name(text))
    fields = ",".join(
        f"{_name(key)}={_literal(value)}" for key, value in _fields(values) if value is not None
    )
    return f"{record.kind}{series} {fields} {round(record.time_s * 1e6)}000\n".encode(errors="replace")


class InfluxSink(Sink):
    batch_records = 1000
    pause_s = 0.2

    def __init__(self, url: str, configurations: Configurations, note: Note) -> None:
        super().__init__(parse_sink(url, _FORM), configurations, note)
        self._query = {key: value for key, value in self.address.options.items() if key in _FORM.keys}
        # What is left of the path is a proxy's prefix; or, if nothing else names one, the database.
        prefix, is_endpoint = re.subn(r"(^|/)(api/v2/)?write$", "", self.address.path)
        is_v2 = bool({"org", "bucket"} & self._query.keys()) or self.address.path.endswith("api/v2/write")
        if is_v2 and ("bucket" not in self._query or {"db", "rp"} & self._query.keys()):
            raise UserError("--influx takes ?org=NAME&bucket=NAME for InfluxDB 2.x, or ?db=NAME for 1.x")
        if not is_v2 and "db" not in self._query:
            prefix, _, database = (prefix, "", "") if is_endpoint else prefix.rpartition("/")
            self._query["db"] = database or _DEFAULT_DATABASE
        self._base = f"{self.address.name}/{prefix}".rstrip("/")
        self._write_path = "/api/v2/write" if is_v2 else "/write"

        token, user, password = map(secret, ("INFLUX_TOKEN", "INFLUX_USERNAME", "INFLUX_PASSWORD"))
        basic = base64.b64encode(f"{user}:{password}".encode()).decode() if user else ""
        login = f"Token {token}" if token and (is_v2 or not user) else basic and f"Basic {basic}"
        self._headers = {"Authorization": login} if login else {}
        self._secrets = [each for each in (token, basic, password) if each]

    def add_event(self, event: PmuEvent, is_ongoing: bool) -> None:
        if not is_ongoing:  # its kind may yet change, and a point cannot be taken back
            super().add_event(event, is_ongoing)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[Send]:
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self.address.tls or True),
            headers=self._headers,
            timeout=aiohttp.ClientTimeout(TIMEOUT_S),
        ) as session:
            yield partial(self._send, session)

    async def _send(self, session: aiohttp.ClientSession, batch: list[Record]) -> None:
        lines = []
        for record in batch:
            lines.append(line(record))
            await asyncio.sleep(0)
        for count, answer in await self._write(session, lines):
            self.lose(count, f"InfluxDB rejected them ({answer})")

    async def _write(self, session: aiohttp.ClientSession, lines: list[bytes]) -> list[tuple[int, str]]:
        """Return how many points were rejected for good, and why. A point written twice is stored once."""
        status, answer = await self._post(session, self._write_path, self._query, b"".join(lines))
        if status == 404 and "database not found" in answer and await self._create_database(session):
            status, answer = await self._post(session, self._write_path, self._query, b"".join(lines))
        if status == 204:
            return []
        if status not in _REJECTED or _WRONG_URL.search(answer):
            raise UserError(self._explain(status, answer))
        if dropped := re.search(r"partial write.* dropped=([1-9]\d*)", answer):  # the others are stored
            return [(min(int(dropped[1]), len(lines)), answer[:_MAX_QUOTED])]
        if len(lines) == 1:
            return [(1, answer[:_MAX_QUOTED] or f"HTTP {status}")]
        half = len(lines) // 2
        return await self._write(session, lines[:half]) + await self._write(session, lines[half:])

    async def _create_database(self, session: aiohttp.ClientSession) -> bool:
        if name := self._query.get("db"):
            statement = f"CREATE DATABASE {json.dumps(name, ensure_ascii=False)}"
            status, answer = await self._post(session, "/query", {"q": statement}, b"")
            if status == 200 and "error" not in answer:
                self._note(f"{self.address.name}: created the database {name}")
                return True
        return False

    async def _post(
        self, session: aiohttp.ClientSession, path: str, query: dict[str, str], body: bytes
    ) -> tuple[int, str]:
        """The status, and the server's words without any secret that it may have repeated."""
        try:
            async with session.post(
                self._base + path, params=query, data=body, allow_redirects=False
            ) as reply:
                try:
                    content = await reply.content.readexactly(_MAX_ANSWER_BYTES)
                except asyncio.IncompleteReadError as short:
                    content = short.partial
        except aiohttp.ClientSSLError:
            raise UserError("TLS failed; check that the server speaks https, and give ?ca=FILE") from None
        except (aiohttp.ClientError, OSError) as error:
            cause = reason(error) if isinstance(error, OSError) else "no HTTP answer"
            raise UserError(f"no link to InfluxDB ({cause}); check that influxd runs there") from None
        with suppress(ValueError, AttributeError, KeyError, TypeError, RecursionError):
            fault = json.loads(content)
            content = (fault.get("message") or fault["error"]).encode()
        answer = printable(content)
        for each in self._secrets:
            answer = answer.replace(each, "***")
        return reply.status, answer

    def _explain(self, status: int, answer: str) -> str:
        if status in (401, 403):
            return f"InfluxDB refused the login or its rights; set {_FORM.variables}"
        said = f"HTTP {status}" + (f", {answer[:_MAX_QUOTED]}" if answer and answer[0] != "<" else "")
        if status == 429 or status >= 500:
            return f"InfluxDB cannot take points ({said}); see its log"
        return f"the points were not taken ({said}); check the URL, and that its database or bucket exists"
