"""A W5500 at its SPI pins, with its network on loopback.

Whatever address and port the chip is given, it listens at `tcp_address` and sends to `udp_port`, both on
127.0.0.1. Registers, commands and their order are as in WIZnet's ioLibrary_Driver. A driver that does what
that library never would, such as a second send before the first is done, gets an AssertionError.
"""

import socket
import struct
from contextlib import suppress

_LOOPBACK = "127.0.0.1"
_BUFFER_BYTES = 2048
_PHY, _VERSION = 0x2E, 0x39
_MODE, _COMMAND, _EVENTS, _STATUS, _PORT, _DESTINATION = 0x00, 0x01, 0x02, 0x03, 0x04, 0x0C
_TX_FREE, _TX_READ, _TX_WRITE, _RX_SIZE, _RX_READ, _RX_WRITE = range(0x20, 0x2C, 2)
_KEEP_ALIVE = 0x2F
_OPEN, _LISTEN, _DISCONNECT, _CLOSE, _SEND, _RECEIVED = 0x01, 0x02, 0x08, 0x10, 0x20, 0x40
_CONNECTED, _DISCONNECTED, _ARRIVED, _TIMED_OUT, _SENT = 1, 2, 4, 8, 16
_CLOSED, _INIT, _LISTENING, _ESTABLISHED, _CLOSE_WAIT, _UDP = 0x00, 0x13, 0x14, 0x17, 0x1C, 0x22
_COMMAND_NS, _SEND_NS, _WAKE_NS, _NETWORK_EVERY_NS = 5e3, 20e3, 1e6, 1e6
_ARP_TIMEOUT_NS, _TCP_TIMEOUT_NS = 1.8e9, 31.8e9  # with the default retries


def _reset(peer: socket.socket) -> None:
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    peer.close()


class _Socket:
    def __init__(self, chip: "W5500") -> None:
        self._chip, self.registers = chip, bytearray(0x30)
        self.tx, self.rx = bytearray(_BUFFER_BYTES), bytearray(_BUFFER_BYTES)
        self.peer: socket.socket | None = None
        self.has_vanished = self._has_spoken = False
        self._command_ns = self._heard_ns = 0.0
        self._send_ns: float | None = None  # when the send in progress began
        self._send_end = self._taken = 0  # as the latest SEND and RECEIVED left the pointers

    def word(self, address: int) -> int:
        return int.from_bytes(self.registers[address : address + 2])

    def _set_word(self, address: int, value: int) -> None:
        self.registers[address : address + 2] = (value & 0xFFFF).to_bytes(2)

    def write(self, now_ns: float, address: int, byte: int) -> None:
        if address == _COMMAND:
            assert not self.registers[_COMMAND], "a command came before the last was taken"
            self._command_ns = now_ns
        self.registers[address] = self.registers[address] & ~byte if address == _EVENTS else byte

    def _begin(self, status: int) -> None:
        """A connection starts its pointers at its sequence number, so here just short of their wrap."""
        self.registers[_STATUS], self._send_ns = status, None
        self._send_end = self._taken = 0xFF35 + status
        for pointer in (_TX_READ, _TX_WRITE, _RX_READ, _RX_WRITE):
            self._set_word(pointer, self._taken)

    def accept(self, now_ns: float, peer: socket.socket) -> None:
        self.peer, self._heard_ns, self.has_vanished, self._has_spoken = peer, now_ns, False, False
        self.registers[_EVENTS] |= _CONNECTED
        self._begin(_ESTABLISHED)

    def end(self, event: int = 0) -> None:
        """Without a word to the peer."""
        if self.peer:
            self._chip.forgotten.append(self.peer)
        self.registers[_STATUS], self.peer, self._send_ns = _CLOSED, None, None
        self.registers[_EVENTS] |= event

    def _obey(self, now_ns: float, command: int) -> None:
        status = self.registers[_STATUS]
        if command == _OPEN:
            assert status == _CLOSED and any(self._chip.ip_address) and self.word(_PORT)
            self._begin({1: _INIT, 2: _UDP}[self.registers[_MODE] & 15])
        elif command == _LISTEN:
            assert status == _INIT
            self.registers[_STATUS] = _LISTENING
        elif command in (_DISCONNECT, _CLOSE):
            if command == _DISCONNECT and self.peer:
                self.peer = self.peer.close()  # type: ignore[func-returns-value]
            self.end()
        elif command == _SEND and status != _CLOSED:
            assert self._send_ns is None, "a send began before the last was done"
            self._send_ns, self._send_end = now_ns, self.word(_TX_WRITE)
            assert 0 < (self._send_end - self.word(_TX_READ)) & 0xFFFF <= _BUFFER_BYTES
        elif command == _RECEIVED:
            self._taken = self.word(_RX_READ)

    def _unsent(self) -> bytes:
        start, count = self.word(_TX_READ), (self._send_end - self.word(_TX_READ)) & 0xFFFF
        return bytes((self.tx * 2)[start % _BUFFER_BYTES :][:count])

    def _note_sent(self, count: int) -> None:
        self._set_word(_TX_READ, self.word(_TX_READ) + count)
        if self.word(_TX_READ) == self._send_end:
            self.registers[_EVENTS] |= _SENT
            self._send_ns = None

    def _run_udp(self, now_ns: float) -> None:
        chip = self._chip
        if self._send_ns is None or now_ns < self._send_ns + _SEND_NS:
            return
        if chip.has_cable and chip.udp_port:
            address = socket.inet_ntoa(self.registers[_DESTINATION : _DESTINATION + 4])
            chip.udp_destinations.add((address, self.word(_DESTINATION + 4)))
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                self._note_sent(sender.sendto(self._unsent(), (_LOOPBACK, chip.udp_port)))
        elif now_ns > self._send_ns + _ARP_TIMEOUT_NS:
            self.registers[_EVENTS] |= _TIMED_OUT

    def _run_tcp(self, now_ns: float, peer: socket.socket) -> None:
        if self.has_vanished or not self._chip.has_cable:
            probes_ns = 5e9 * self.registers[_KEEP_ALIVE] * self._has_spoken
            is_waiting = self._send_ns is not None or probes_ns
            if is_waiting and now_ns > self._heard_ns + _TCP_TIMEOUT_NS + (0 if self._send_ns else probes_ns):
                self.end(_TIMED_OUT)
            return
        self._heard_ns, at = now_ns, self.word(_RX_WRITE)
        try:
            with suppress(BlockingIOError):
                if self._send_ns is not None and now_ns >= self._send_ns + _SEND_NS:
                    self._note_sent(peer.send(self._unsent()))
            with suppress(BlockingIOError):
                if room := _BUFFER_BYTES - (at - self._taken & 0xFFFF):
                    arrived = peer.recv(room)
                    for index, byte in enumerate(arrived, at):
                        self.rx[index % _BUFFER_BYTES] = byte
                    self._set_word(_RX_WRITE, at + len(arrived))
                    self._has_spoken |= bool(arrived)
                    self.registers[_EVENTS] |= _ARRIVED if arrived else _DISCONNECTED
                    self.registers[_STATUS] = _ESTABLISHED if arrived else _CLOSE_WAIT
        except ConnectionError:
            self.end(_DISCONNECTED)

    def run(self, now_ns: float) -> None:
        if self.registers[_COMMAND] and now_ns >= self._command_ns + _COMMAND_NS:
            self._obey(self._command_ns, self.registers[_COMMAND])
            self.registers[_COMMAND] = 0
        if self.peer:
            self._run_tcp(now_ns, self.peer)
        elif self.registers[_STATUS] == _UDP:
            self._run_udp(now_ns)
        self._set_word(_TX_FREE, _BUFFER_BYTES - (self._send_end - self.word(_TX_READ) & 0xFFFF))
        self._set_word(_RX_SIZE, self.word(_RX_WRITE) - self._taken)


class W5500:
    """Without a `udp_port`, nothing answers at the address that UDP is sent to."""

    def __init__(self, udp_port: int = 0) -> None:
        self.udp_port, self.has_cable = udp_port, True
        self.udp_destinations: set[tuple[str, int]] = set()
        """As the driver named them."""
        self.forgotten: list[socket.socket] = []
        """Peers of connections that the chip has lost. They are reset when they next speak."""
        self.is_in_reset = False
        self._listener = socket.create_server((_LOOPBACK, 0))
        self._listener.setblocking(False)
        self.tcp_address = self._listener.getsockname()
        self._awake_ns = self._network_ns = 0.0
        self.sockets: list[_Socket] = []
        self.reset()

    @property
    def ip_address(self) -> bytes:
        return bytes(self.common[0x0F:0x13])

    @property
    def listening_ports(self) -> list[int]:
        return [each.word(_PORT) for each in self.sockets if each.registers[_STATUS] == _LISTENING]

    def reset(self) -> None:
        """As after a dip in its supply."""
        for each in self.sockets:
            each.end()
        self.common, self.sockets = bytearray(0x40), [_Socket(self) for _ in range(8)]
        self.common[_VERSION] = 4

    def hold_in_reset(self, now_ns: float, is_held: bool) -> None:
        if is_held:
            self.reset()
        elif self.is_in_reset:
            self._awake_ns = now_ns + _WAKE_NS
        self.is_in_reset = is_held

    def _run_network(self, now_ns: float) -> None:
        for peer in self.forgotten[:]:
            with suppress(BlockingIOError):
                with suppress(ConnectionError):
                    peer.recv(1)
                self.forgotten.remove(peer)
                _reset(peer)
        with suppress(BlockingIOError):
            peer, _ = self._listener.accept()
            peer.setblocking(False)
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)  # as little as the system allows
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            free = next((each for each in self.sockets if each.registers[_STATUS] == _LISTENING), None)
            free.accept(now_ns, peer) if free else _reset(peer)

    def exchange(self, now_ns: float, sent: bytes) -> bytes:
        """One SPI transaction, from the fall of CS to its rise: what comes on MISO for this on MOSI."""
        if self.is_in_reset or now_ns < self._awake_ns:
            return bytes(len(sent))
        if now_ns >= self._network_ns:
            self._network_ns = now_ns + _NETWORK_EVERY_NS
            for each in self.sockets:
                each.run(now_ns)
            if self.has_cable:
                self._run_network(now_ns)
        address, control = struct.unpack_from(">HB", sent)
        each, kind, is_writing = self.sockets[control >> 5], control >> 3 & 3, control & 4
        assert not control & 3 and (kind or control < 8), "no such mode or block"
        each.run(now_ns)
        self.common[_PHY] = 0xBF if self.has_cable else 0xB8
        memory = [self.common, each.registers, each.tx, each.rx][kind]
        if not is_writing:
            return b"\x01\x02\x03" + bytes((memory * 5)[address % len(memory) :][: len(sent) - 3])
        for at, byte in enumerate(sent[3:], address):
            if kind == 1:
                each.write(now_ns, at, byte)
            else:
                memory[at % len(memory)] = byte
        if kind == 2 and each.registers[_STATUS] != _CLOSED:
            assert (address + len(sent) - 3 - each.word(_TX_READ)) & 0xFFFF <= _BUFFER_BYTES, "it overflowed"
        return bytes(len(sent))

    def close(self) -> None:
        self.reset()
        for each in [self._listener, *self.forgotten]:
            each.close()
