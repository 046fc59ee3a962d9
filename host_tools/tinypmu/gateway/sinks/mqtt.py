"""Records as JSON on an MQTT broker. Topics hold ID codes, and no name from the wire."""

import asyncio
import hashlib
import json
import logging
import re
import socket
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import takewhile

from tinypmu.c37118 import PmuConfiguration
from tinypmu.errors import Note, UserError
from tinypmu.gateway.sinks.address import Form, parse_sink, secret
from tinypmu.gateway.sinks.home_assistant import discovery
from tinypmu.gateway.sinks.sink import TIMEOUT_S, Configurations, Record, Send, Sink

try:
    import aiomqtt
except ModuleNotFoundError:
    raise UserError('--mqtt needs the aiomqtt package; run pip install "tinypmu[mqtt]"') from None

_FORM = Form(
    "--mqtt",
    "mqtt://127.0.0.1/tinypmu",
    {"mqtt": 1883, "mqtts": 8883},
    ("discovery",),
    "MQTT_USERNAME and MQTT_PASSWORD",
)
_DEFAULT_PREFIX, _DEFAULT_DISCOVERY = "tinypmu", "homeassistant"
_MAX_PREFIX = 200
_KEEPALIVE_S = 15
_REFUSED_LOGIN = (134, 135)  # reason codes: bad user name or password, and not authorised

# Our own notes say what the library would.
_log = logging.getLogger(__name__)
_log.setLevel(logging.CRITICAL)


def _prefix(text: str) -> str:
    if re.search(r"[+#]|^\$", text) or not text.isprintable() or len(text) > _MAX_PREFIX:
        raise UserError(f"--mqtt has a faulty topic; leave out + # and $, as in '{_FORM.example}'")
    return text


def _json(values: object) -> str:
    return json.dumps(values, allow_nan=False, separators=(",", ":"))


def _has_succeeded(task: asyncio.Task[None]) -> bool:
    return not (task.cancelled() or task.exception())


class MqttSink(Sink):
    batch_records = 100
    shelf_s = 10.0  # subscribers take what arrives for the present

    def __init__(self, url: str, configurations: Configurations, note: Note) -> None:
        super().__init__(parse_sink(url, _FORM), configurations, note)
        self._prefix = _prefix(self.address.path or _DEFAULT_PREFIX)
        self._discovery = _prefix(self.address.options.get("discovery", _DEFAULT_DISCOVERY))
        self._user, self._password = secret("MQTT_USERNAME"), secret("MQTT_PASSWORD")
        if self._password and not self._user:
            raise UserError("MQTT_PASSWORD is set without a user; set MQTT_USERNAME too")
        self._entities: dict[int, set[str]] = {}

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[Send]:
        status = f"{self._prefix}/status"
        # With one name for one command, a connection ends the one before, whose will cannot then come late.
        name = hashlib.sha256(ascii([socket.gethostname(), sys.argv, self._prefix]).encode()).hexdigest()[:16]
        client = aiomqtt.Client(
            self.address.host,
            self.address.port,
            username=self._user or None,
            password=self._password or None,
            identifier=f"tinypmu{name}",
            will=aiomqtt.Will(status, "offline", qos=1, retain=True),
            keepalive=_KEEPALIVE_S,
            timeout=TIMEOUT_S,
            max_inflight_messages=self.batch_records,
            tls_context=self.address.tls,
            logger=_log,
        )
        try:
            async with client:
                try:
                    await client.publish(status, "online", qos=1, retain=True)
                    yield partial(self._send, client, {})
                finally:  # a broker keeps the will of a client that says goodbye
                    with suppress(aiomqtt.MqttError):
                        await client.publish(status, "offline", qos=1, retain=True, timeout=1)
        except aiomqtt.MqttError as error:
            raise UserError(_explain(error)) from None

    async def _send(
        self, client: aiomqtt.Client, announced: dict[int, PmuConfiguration], batch: list[Record]
    ) -> None:
        """If it fails, what the broker has acknowledged is taken out of `batch`."""
        sending: list[asyncio.Task[None]] = []
        last_of_record: list[asyncio.Task[None]] = []
        try:
            async with asyncio.TaskGroup() as group:
                # Nothing is subscribed to, so this ends only with the link; a publish would wait on.
                watching = group.create_task(anext(client.messages))
                for record in batch:
                    for topic, payload, retain in self._messages(record, announced):
                        if len(sending) >= self.batch_records:
                            await sending[-self.batch_records]
                        sending.append(
                            group.create_task(client.publish(topic, payload, qos=1, retain=retain))
                        )
                        await asyncio.sleep(0)
                    last_of_record.append(sending[-1])
                await asyncio.wait(sending)
                watching.cancel()
        except ExceptionGroup as failures:
            del batch[: len(list(takewhile(_has_succeeded, last_of_record)))]
            raise failures.exceptions[0] from None

    def _messages(
        self, record: Record, announced: dict[int, PmuConfiguration]
    ) -> Iterator[tuple[str, str, bool]]:
        """Each one's topic and payload, and whether the broker is to retain it."""
        if record.configuration and announced.get(record.pmu) != record.configuration:
            announced[record.pmu] = record.configuration
            for topic, payload in self._announcements(record.configuration).items():
                yield topic, payload, True
        head = {"time": round(record.time_s, 6), "pmu": record.pmu, "station": record.station}
        yield (
            f"{self._prefix}/{record.pmu}/{record.kind}",
            _json(head | record.values()),
            record.kind == "health",
        )

    def _announcements(self, pmu: PmuConfiguration) -> dict[str, str]:
        """By topic. An empty message removes the entity of a channel that is gone."""
        if self._discovery == "off":
            return {}
        entities = discovery(pmu, self._prefix, self.address.rate_hz)
        messages = {f"{self._discovery}/{topic}": _json(entity) for topic, entity in entities.items()}
        known = self._entities.setdefault(pmu.pmu, set())
        known.update(messages)
        return dict.fromkeys(known - messages.keys(), "") | messages


def _explain(error: aiomqtt.MqttError) -> str:
    if getattr(error, "rc", None) in _REFUSED_LOGIN:
        return f"the broker refused the login; set {_FORM.variables}"
    if re.search("SSL|EOF occurred", str(error)):
        return "TLS failed; check that the broker speaks it at this port, and give ?ca=FILE"
    if "isconnected" in str(error):
        return "no link to the broker (it hung up); check that it runs, and allows these topics and sizes"
    cause = re.sub(r"^\[.*?\] ", "", str(error)).lower()
    return f"no link to the broker ({cause}); check that it runs there"
