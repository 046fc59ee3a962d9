"""One stream of frames to several clients, each with its own start and stop. Nothing here waits."""

import logging
import os
import select
import socket
import struct
import time
from binascii import crc_hqx
from contextlib import suppress

import serial

from tinypmu.c37118 import Command, CommandFrame, Decoder
from tinypmu.c37118.frames import CHECKSUM_START, FrameType
from tinypmu.errors import UserError
from tinypmu_edge import frames, status
from tinypmu_edge.settings import Settings

from .notices import Notices
from .sources import Source

MAX_CLIENTS = 32

_BACKLOG_S = 2  # of frames for each client, beyond what the kernel holds
_SOCKET_BYTES = 32768
_READ_BYTES = 256  # from each client at a turn, so that a flood cannot starve the sampling
_STAMP = slice(6, frames.BODY_AT)
_NEVER_SET_STAMP = bytes([0, 0, 0, 0, 15, 0, 0, 0])
_DROPPED_AT = -2 - 4 * (len(status.ANALOGS) - status.ANALOGS.index(status.FRAMES_DROPPED))
_SERIAL_HEADROOM = 1.05
_log = logging.getLogger(__name__)


def _sealed(frame: bytearray) -> bytearray:
    frame[-2:] = crc_hqx(frame[:-2], CHECKSUM_START).to_bytes(2)
    return frame


class _Client:
    def __init__(self, name: str, stream: socket.socket | serial.Serial, unsolicited: bool = False) -> None:
        self.name, self.stream = name, stream
        self.streaming = self.unsolicited = unsolicited
        self.decoder, self.unsent = Decoder(), bytearray()
        self.owed: list[int] = []  # requests, which wait for room where data frames are dropped
        self.frames_dropped = 0

    def fileno(self) -> int:
        return self.stream.fileno()


class Server:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._notices = settings, Notices()
        self._listeners: list[socket.socket] = []
        self._clients: list[_Client] = []
        self._replies: dict[int, bytearray] = {}
        self._stamp = _NEVER_SET_STAMP
        self._backlog_bytes = _BACKLOG_S * settings.report_rate * len(frames.data(settings))

    def listen(self, host: str, port: int) -> str:
        """Return the address that clients connect to."""
        family, shown = (socket.AF_INET6, f"[{host}]") if ":" in host else (socket.AF_INET, host)
        try:
            listener = socket.create_server((host, port), family=family)
        except (OSError, TypeError) as error:  # the latter for a name that cannot be encoded
            reason = str(error).partition(" (")[0]
            raise UserError(
                f"cannot listen on {shown}:{port}: {reason}; set listen to an address of this computer,"
                " and port to a free one"
            ) from error
        listener.setblocking(False)
        self._listeners.append(listener)
        return f"tcp://{shown}:{listener.getsockname()[1]}"

    def open_serial(self, path: str, baud: int) -> str:
        needed = round(10 * self._backlog_bytes / _BACKLOG_S * _SERIAL_HEADROOM)
        if baud < needed:
            raise UserError(f"the frames need {needed} baud, not {baud}; raise baud or lower report_rate")
        try:
            port = serial.Serial(path, baud, timeout=0, exclusive=True)
        except (OSError, ValueError) as error:
            raise UserError(
                f"cannot use the serial port {path} ({error}); check its name and baud"
            ) from error
        self._clients.append(_Client(path, port, self._settings.unsolicited))
        return path

    def describe(self, delay_ticks: int) -> None:
        """Prepare the answers to commands, before the first `serve`."""
        self._replies = {
            Command.SEND_HEADER: frames.header(self._settings),
            Command.SEND_CFG1: frames.configuration(self._settings, capability=True),
            Command.SEND_CFG2: frames.configuration(self._settings),
            Command.SEND_CFG3: frames.configuration3(self._settings, delay_ticks),
        }

    def serve(self, source: Source, timeout_s: float) -> bool:
        """Wait until something can be done, and do the clients' share. Return whether the source has data."""
        readers: list[Source | socket.socket | _Client] = [source, *self._listeners, *self._clients]
        writers = [client for client in self._clients if client.unsent or client.owed]
        readable, writable, _ = select.select(readers, writers, [], timeout_s)
        for client in list(self._clients):
            if client in readable or client in writable:
                self._exchange(client, client in readable)
        for listener in self._listeners:
            if listener in readable:
                self._accept(listener)
        return source in readable

    def publish(self, frame: bytes) -> None:
        self._stamp = frame[_STAMP]
        for client in [client for client in self._clients if client.streaming]:
            if frame[1] >> 4 == FrameType.DATA:
                self._offer(client, bytearray(frame))
            elif client.unsolicited:
                self._obey(client, Command.SEND_CFG2)
            self._exchange(client)

    def close(self) -> None:
        for stream in [*self._listeners, *(client.stream for client in self._clients)]:
            stream.close()

    def _accept(self, listener: socket.socket) -> None:
        with suppress(OSError):  # it has gone again
            stream, (host, port, *_) = listener.accept()
            if len(self._clients) >= MAX_CLIENTS:
                stream.close()
                return self._warn("full", f"refused {host}: {MAX_CLIENTS} clients are connected")
            stream.setblocking(False)
            self._clients.append(_Client(f"{host}:{port}", stream))
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)

    def _offer(self, client: _Client, frame: bytearray) -> None:
        if client.owed or len(client.unsent) >= self._backlog_bytes:
            client.frames_dropped += 1
            return self._warn("slow", f"{client.name} reads too slowly; its frames are being dropped")
        struct.pack_into(">f", frame, _DROPPED_AT, client.frames_dropped)
        client.unsent += _sealed(frame)

    def _obey(self, client: _Client, command: int) -> None:
        if command in (Command.STOP, Command.START):
            client.streaming = command == Command.START
        elif command in self._replies and command not in client.owed:
            client.owed.append(command)

    def _receive(self, client: _Client) -> None:
        chunk = os.read(client.fileno(), _READ_BYTES)
        if not chunk:
            raise ConnectionResetError
        for event in client.decoder.feed(chunk):
            if isinstance(event, CommandFrame) and event.stream_id == self._settings.id_code:
                self._obey(client, event.command)
            elif isinstance(event, CommandFrame):
                ours = self._settings.id_code
                self._warn("id", f"{client.name} addresses ID code {event.stream_id}, but ours is {ours}")

    def _exchange(self, client: _Client, is_readable: bool = False) -> None:
        try:
            with suppress(BlockingIOError):
                if is_readable:
                    self._receive(client)
                while client.owed and len(client.unsent) < self._backlog_bytes:
                    reply = self._replies[client.owed.pop(0)]
                    reply[_STAMP] = self._stamp
                    client.unsent += _sealed(reply)
                if client.unsent:
                    del client.unsent[: os.write(client.fileno(), client.unsent)]
        except OSError as error:
            if isinstance(client.stream, serial.Serial):
                raise UserError(
                    f"the serial port {client.name} has gone; plug it in and start again"
                ) from error
            self._clients.remove(client)
            client.stream.close()

    def _warn(self, kind: str, message: str) -> None:
        if self._notices.is_due(kind, time.monotonic_ns()):
            _log.warning(message)
