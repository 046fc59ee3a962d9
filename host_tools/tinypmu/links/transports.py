"""Serial, TCP and UDP. Each opens an address, hands bytes to a `Peer`, and yields a way to send."""

import asyncio
import errno
import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, Protocol

import serial

from tinypmu.errors import UserError
from tinypmu.links.address import DEFAULT_BAUD, Address

Send = Callable[[bytes], None]

CONNECT_TIMEOUT_S = 5.0
_READ_BYTES = 1 << 16
_POLL_S = 0.002
_UDP_BUFFER_BYTES = 4 << 20


class Ended(UserError):
    """The other side closed the link in good order."""


class Peer(Protocol):
    def received(self, chunk: bytes) -> None: ...
    def lost(self, error: Exception) -> None: ...


def reason(error: OSError) -> str:
    """The system's words for an error, without asyncio's additions."""
    if isinstance(error, TimeoutError):
        return "no answer"
    text = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
    return text[:1].lower() + text[1:]


@asynccontextmanager
async def open_serial(address: Address, peer: Peer) -> AsyncIterator[Send]:
    baud = address.number("baud") or DEFAULT_BAUD
    try:
        port = serial.Serial(address.path, baud, timeout=0, write_timeout=0.01, exclusive=True)
    except (OSError, ValueError) as error:
        raise UserError(_why_not_open(address.path, baud, error)) from error

    def read() -> None:
        try:
            chunk = port.read(_READ_BYTES)
        except OSError:
            peer.lost(UserError(f"{address.name} has gone; plug the device in again"))
        else:
            if chunk:
                peer.received(chunk)

    def send(frame: bytes) -> None:
        with suppress(OSError):  # a device may read nothing; a lost one shows when we read
            port.write(frame)

    async def poll() -> None:
        while True:
            read()
            await asyncio.sleep(_POLL_S)

    async with AsyncExitStack() as stack:
        stack.callback(port.close)
        if os.name == "posix":
            loop = asyncio.get_running_loop()
            loop.add_reader(port.fileno(), read)
            stack.callback(loop.remove_reader, port.fileno())
        else:
            stack.callback(asyncio.create_task(poll()).cancel)
        yield send


def _why_not_open(path: str, baud: int, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.ENOENT or "FileNotFoundError" in str(error):
        from serial.tools.list_ports import comports

        ports = ", ".join(sorted(port.device for port in comports() if port.vid))
        return f"there is no port or file {path}; " + (
            f"choose from {ports}" if ports else "plug the board in"
        )
    if code in (errno.EACCES, errno.EPERM):
        return (
            f"no permission to open {path}; join its group (sudo usermod -aG dialout $USER) and log in again"
        )
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return f"{path} is in use; close the program that has it open, or share it with `tinypmu serve`"
    if isinstance(error, ValueError):
        return f"{path} cannot run at {baud} baud; choose a usual rate such as {DEFAULT_BAUD}"
    return f"{path} does not work as a serial port; name the board's, such as /dev/ttyACM0"


class _Stream(asyncio.BufferedProtocol):
    # asyncio's plain Protocol allocates 256 kB for every read.
    def __init__(self, name: str, peer: Peer) -> None:
        self._name, self._peer = name, peer
        self._buffer = memoryview(bytearray(_READ_BYTES // 4))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._peer.received(bytes(self._buffer[:nbytes]))

    def connection_lost(self, exc: Exception | None) -> None:
        self._peer.lost(
            Ended(f"{self._name} closed the connection; check that it runs and admits this client")
        )


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, address: Address, peer: Peer, only_from: str | None = None) -> None:
        self._address, self._peer, self._only_from = address, peer, only_from

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        if self._only_from in (None, addr[0]):
            self._peer.received(data)

    def error_received(self, exc: Exception) -> None:
        address = self._address
        remedy = f"check the address, or wait for frames sent unasked with udp://:{address.port}"
        self._peer.lost(UserError(f"no PMU listens at {address.name}; {remedy}"))


async def _listen(protocol: _Datagrams, host: str, port: int) -> asyncio.DatagramTransport:
    try:
        loop = asyncio.get_running_loop()
        transport, _ = await loop.create_datagram_endpoint(lambda: protocol, local_addr=(host, port))
    except OSError as error:
        remedy = "choose a free port and an address of this computer"
        raise UserError(f"cannot listen at {host} UDP port {port}: {reason(error)}; {remedy}") from error
    with suppress(OSError):
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
    return transport


def _unreachable(address: Address, error: OSError) -> UserError:
    return UserError(f"cannot reach {address.name}: {reason(error)}; check the address and that the PMU runs")


@asynccontextmanager
async def open_tcp(address: Address, peer: Peer) -> AsyncIterator[Send]:
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            transport, _ = await asyncio.get_running_loop().create_connection(
                lambda: _Stream(address.name, peer), address.host, address.port
            )
    except OSError as error:
        raise _unreachable(address, error) from error

    def send(frame: bytes) -> None:
        if not transport.is_closing() and not transport.get_write_buffer_size():
            transport.write(frame)

    async with AsyncExitStack() as stack:
        stack.callback(transport.abort)
        if data_port := address.number("udp"):
            ours, theirs = transport.get_extra_info("sockname"), transport.get_extra_info("peername")
            stack.callback((await _listen(_Datagrams(address, peer, theirs[0]), ours[0], data_port)).close)
        yield send


@asynccontextmanager
async def open_udp(address: Address, peer: Peer) -> AsyncIterator[Send]:
    protocol = _Datagrams(address, peer)
    if address.listens:
        transport = await _listen(protocol, address.host, address.port)
    else:
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: protocol, remote_addr=(address.host, address.port)
            )
        except OSError as error:
            raise _unreachable(address, error) from error
    try:
        yield transport.sendto
    finally:
        transport.close()
