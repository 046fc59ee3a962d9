"""Debian's influxd and mosquitto on loopback, and a sink on an event loop of its own."""

import asyncio
import getpass
import json
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from urllib.parse import urlencode

import pytest

from stream_support import PATIENCE_S, free_port, until
from support import tool
from tinypmu.report import Snapshot


class Daemon:
    """It can be killed, and started again on the same port and folder."""

    def start(self):
        self.process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        until(self._listens)

    def _listens(self):
        assert self.process.poll() is None, f"{self.command} has exited"
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


class Influxd(Daemon):
    def __init__(self, folder, needs_login=False):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.command = [tool("influxd"), "run", "-config", folder / "influxdb.conf"]
        # Debian renames the switch for usage reports. The first address is its RPC listener's.
        (folder / "influxdb.conf").write_text(
            f"""reporting-enabled = false
            reporting-disabled = true
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = "{folder}/meta"
            [data]
            dir = "{folder}/data"
            wal-dir = "{folder}/wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "127.0.0.1:{self.port}"
            auth-enabled = {str(needs_login).lower()}
            """
        )

    def post(self, path, body=b"", **query):
        connection = HTTPConnection("127.0.0.1", self.port, PATIENCE_S)
        try:
            connection.request("POST", f"{path}?{urlencode(query)}", body)
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def rows(self, statement, db="tinypmu", **login):
        """Times are in microseconds, and a field that a point lacks is left out."""
        (result,) = json.loads(self.post("/query", q=statement, db=db, epoch="u", **login)[1])["results"]
        return [
            series.get("tags", {})
            | {key: value for key, value in zip(series["columns"], row, strict=True) if value is not None}
            for series in result.get("series", [])
            for row in series["values"]
        ]


class Mosquitto(Daemon):
    def __init__(self, folder, settings="allow_anonymous true"):
        pytest.importorskip("aiomqtt")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.command = [tool("mosquitto"), "-c", folder / "mosquitto.conf"]
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    @contextmanager
    def subscribed(self):
        """Yield a list that fills with every message."""
        from paho.mqtt.client import CallbackAPIVersion, Client

        messages, is_ready = Messages(), threading.Event()
        client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = lambda *arguments: messages.append(arguments[-1])
        client.on_subscribe = lambda *_: is_ready.set()
        client.connect("127.0.0.1", self.port)
        client.subscribe("#")
        client.loop_start()
        try:
            assert is_ready.wait(PATIENCE_S)
            yield messages
        finally:
            client.disconnect()
            client.loop_stop()


class Messages(list):
    def texts(self, topic):
        return [message.payload.decode() for message in self if message.topic == topic]

    def values(self, topic):
        return [json.loads(text, parse_constant=pytest.fail) for text in self.texts(topic)]


class Driven:
    """A running sink, and its notes."""

    def __init__(self, kind, url, *configurations):
        self.notes, self._loop = [], asyncio.new_event_loop()
        self.configurations = {each.pmu: each for each in configurations}
        self.sink = kind(url, self.configurations.get, self.notes.append)
        self._task = self._loop.create_task(self.sink.run())
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=[asyncio.wait([self._task])]
        )

    def call(self, method, *arguments):
        self._loop.call_soon_threadsafe(getattr(self.sink, method), *arguments)

    def add(self, *reports):
        """All at once, so that they make one batch."""
        snapshots = [Snapshot(report.time_s, {report.pmu: report}) for report in reports]
        self._loop.call_soon_threadsafe(lambda: list(map(self.sink.add_snapshot, snapshots)))

    def says(self, words):
        return until(lambda: [note for note in self.notes if words in note])[0]

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        self._loop.close()
        assert self._task.cancelled(), self._task.exception()
