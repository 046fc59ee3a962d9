"""The concentrated stream as a commanded C37.118 server on TCP."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import cast

from tinypmu.c37118 import Command, encode_header
from tinypmu.c37118.frames import HEAD, MIN_FRAME_BYTES, FrameType
from tinypmu.c37118.splitter import Splitter
from tinypmu.errors import UserError
from tinypmu.gateway.concentrator import Concentrator
from tinypmu.links.transports import reason
from tinypmu.report import Snapshot

MAX_CLIENTS = 32
MAX_BACKLOG_BYTES = 8 << 20
MAX_BACKLOG_S = 5.0
_SOCKET_BUFFER_BYTES = 1 << 17
_COMMAND_BYTES = 256
_SETTLING_S = 3.0  # at start-up, a client waits this long at most for a configuration with every PMU in full
_KINDS: dict[int, int] = {Command.SEND_CFG1: 1, Command.SEND_CFG2: 2, Command.SEND_CFG3: 3}


class _Client(asyncio.BufferedProtocol):
    def __init__(self, server: "Server") -> None:
        self._server, self._splitter = server, Splitter()
        self._buffer = bytearray(_COMMAND_BYTES)  # small, so that a chatty client takes short turns
        self._drained_s = time.monotonic()
        self.streaming = False
        self.owed_kind: int | None = None
        self.kind = 2
        self.version: int | None = None
        """Of the configuration that it reads our data by."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.name = "client {}:{}".format(*transport.get_extra_info("peername") or "??")
        transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER_BYTES
        )
        self._server.admit(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.clients.pop(self, None)

    def eof_received(self) -> bool:
        return self.streaming  # it has said all that it had to, and may still be listening

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        for frame in self._splitter.feed(bytes(self._buffer[:nbytes])):
            if (
                isinstance(frame, bytes)
                and frame[1] >> 4 == FrameType.COMMAND
                and len(frame) > MIN_FRAME_BYTES
            ):
                self._server.obey(self, int.from_bytes(frame[HEAD.size : HEAD.size + 2]))

    def send(self, frame: bytes) -> None:
        if self._transport.is_closing():
            return
        backlog_bytes = self._transport.get_write_buffer_size()
        if not backlog_bytes:
            self._drained_s = time.monotonic()
        elif backlog_bytes > MAX_BACKLOG_BYTES or time.monotonic() - self._drained_s > MAX_BACKLOG_S:
            self._server.note(f"dropped {self.name}, which reads too slowly")
            return self.drop()
        self._transport.write(frame)

    def drop(self) -> None:
        self._server.clients.pop(self, None)
        self._transport.abort()


class Server:
    """It has one stream, so it obeys commands whatever ID code they carry."""

    def __init__(self, concentrator: Concentrator, stream_id: int, note: Callable[[str], None]) -> None:
        self.clients: dict[_Client, None] = {}
        self.note = note
        self._concentrator, self._stream_id = concentrator, stream_id
        self._settled_s = time.monotonic() + _SETTLING_S

    @asynccontextmanager
    async def listening(self, host: str, port: int) -> AsyncIterator[int]:
        """Yield the port, which the system chooses if given as 0."""
        try:
            listener = await asyncio.get_running_loop().create_server(lambda: _Client(self), host, port)
        except OSError as error:
            raise UserError(
                f"cannot listen at {host}:{port}: {reason(error)}; choose another --listen"
            ) from error
        try:
            yield listener.sockets[0].getsockname()[1]
        finally:
            listener.close()
            for client in list(self.clients):
                client.drop()

    def admit(self, client: _Client) -> None:
        self.clients[client] = None
        if len(self.clients) > MAX_CLIENTS:
            idle = next(other for other in self.clients if not other.streaming)  # at worst the newcomer
            self.note(f"dropped {idle.name}: there is room for {MAX_CLIENTS} clients")
            idle.drop()

    def obey(self, client: _Client, command: int) -> None:
        if command in (Command.START, Command.STOP):
            client.streaming = command == Command.START
        elif command == Command.SEND_HEADER:
            client.send(encode_header(self._stream_id, "tinypmu gateway", time.time()))
        elif command in _KINDS:
            client.owed_kind = _KINDS[command]
            self.answer()

    def answer(self) -> None:
        """Send the configurations that are owed, if there is one to send."""
        for client in list(self.clients):
            if client.owed_kind and self._is_ready(client.owed_kind):
                self._configure(client, client.owed_kind)

    def _is_ready(self, kind: int = 2) -> bool:
        concentrator = self._concentrator
        if concentrator.version > 0 and time.monotonic() > self._settled_s:
            return True
        return concentrator.is_complete and (kind != 3 or concentrator.has_details)

    def _configure(self, client: _Client, kind: int) -> None:
        client.send(self._concentrator.configuration_frame(kind))
        client.owed_kind = None
        if kind != 1:
            client.kind, client.version = kind, self._concentrator.version_of(kind)

    def broadcast(self, snapshot: Snapshot) -> None:
        listeners = [client for client in self.clients if client.streaming]
        if not listeners or not self._is_ready():
            return
        frame = self._concentrator.data_frame(snapshot)
        for client in listeners:
            if client.owed_kind or client.version != self._concentrator.version_of(client.kind):
                self._configure(client, client.owed_kind or client.kind)
            client.send(frame)
