"""A W5500's own TCP and UDP, through its registers. The chip does all the waiting.

An SPI transaction is a header (an address, then a block and a direction) and any number of bytes.
"""

from struct import pack

from machine import SPI, Pin

_SPI_HZ = 24_000_000
_WRITE = 4
_REGISTERS, _TX_BUFFER, _RX_BUFFER = 1, 2, 3  # blocks of socket 0; each socket has four
_IDENTITY, _PHY, _LINK_UP = 0x01, 0x2E, 1  # common registers
_MODE, _COMMAND, _EVENTS, _PORT, _DESTINATION = 0x00, 0x01, 0x02, 0x04, 0x0C  # a socket's
_TX_FREE, _TX_WRITE, _RX_READ, _KEEP_ALIVE = 0x20, 0x24, 0x28, 0x2F
_TCP_ACKING_AT_ONCE, _UDP = 0x21, 0x02
_OPEN, _LISTEN, _DISCONNECT, _CLOSE, _SEND, _RECEIVED = 0x01, 0x02, 0x08, 0x10, 0x20, 0x40
_TIMED_OUT, _SENT = 0x08, 0x10
_CLOSED, _OPENED, _CONNECTED, _PEER_DONE, _UDP_OPEN = 0x00, 0x13, 0x17, 0x1C, 0x22
_BUSY, _READY = 0x100, 0x101  # ours, for the last three
_BUFFER_BYTES = 2048
_KEEP_ALIVE_5S = 2
_TRIES = 30  # polls before a reset: over a second, since a module's reset circuit can take half of one
_SILENT_POLLS = 100  # 5 to 10 s. The chip probes a peer only once it has sent something


def _header(block: int, address: int, direction: int = 0) -> bytearray:
    return bytearray(pack(">HB", address, block << 3 | direction))


class W5500:
    """`identity` is the gateway, the subnet mask, the MAC address and the IP address, in that order."""

    def __init__(self, first_pin: int, identity: bytes) -> None:
        miso, cs, sck, mosi, reset = range(first_pin, first_pin + 5)
        self._deselect, self._run = Pin(cs, Pin.OUT, value=1), Pin(reset, Pin.OUT, value=0)
        self._spi = SPI(first_pin >> 3 & 1, _SPI_HZ, sck=Pin(sck), mosi=Pin(mosi), miso=Pin(miso))
        self._identity, self._found, self._phy = identity, bytearray(identity), bytearray(1)
        self._set_identity, self._get_identity = _header(0, _IDENTITY, _WRITE), _header(0, _IDENTITY)
        self._get_phy = _header(0, _PHY)
        self._tries = 0
        self.is_up = False

    def write(self, header: bytearray, content: "bytes | bytearray") -> None:
        deselect, spi = self._deselect, self._spi
        deselect(0)
        spi.write(header)
        spi.write(content)
        deselect(1)

    def tell(self, transactions: list[bytearray]) -> None:
        deselect, spi = self._deselect, self._spi
        for transaction in transactions:
            deselect(0)
            spi.write(transaction)
            deselect(1)

    def read(self, header: bytearray, into: bytearray) -> None:
        deselect, spi = self._deselect, self._spi
        deselect(0)
        spi.write(header)
        spi.readinto(into)
        deselect(1)

    def poll(self) -> None:
        """Take one step toward a chip that knows its address and has a cable. Steps must be 1 ms apart."""
        self.is_up = False
        self._tries += 1
        if self._tries == 1:
            self._run(1)
            return
        self.read(self._get_identity, self._found)
        if self._found == self._identity:
            self.read(self._get_phy, self._phy)
            self.is_up, self._tries = self._phy[0] & _LINK_UP > 0, 1
        elif self._tries < _TRIES:  # it is absent, is waking, or has been reset
            self.write(self._set_identity, self._identity)
        else:
            self._run(0)
            self._tries = 0

    def close(self) -> None:
        self._run(0)
        self._spi.deinit()


class Socket:
    """Takes a frame whole or not at all. It listens on TCP; or with a `destination`, it sends UDP there.

    The chip's counts of free and of received bytes only grow between our commands, and their high bytes come
    first. So one that changes as it is read comes out too small, which is safe.
    """

    def __init__(self, chip: W5500, number: int, port: int, destination: bytes = b"") -> None:
        self._chip, self.is_udp = chip, bool(destination)
        block = 4 * number + _REGISTERS

        def setting(address: int, *content: int) -> bytearray:
            return _header(block, address, _WRITE) + bytes(content)

        self._opening = [
            setting(_MODE, _UDP if destination else _TCP_ACKING_AT_ONCE),
            setting(_EVENTS, 0xFF),
            setting(_PORT, port >> 8, port & 0xFF),
            setting(_DESTINATION, *destination) if destination else setting(_KEEP_ALIVE, _KEEP_ALIVE_5S),
            setting(_COMMAND, _OPEN),
        ]
        self._set_written, self._set_read = setting(_TX_WRITE, 0, 0), setting(_RX_READ, 0, 0)
        self._sending = [setting(_EVENTS, _SENT), self._set_written, setting(_COMMAND, _SEND)]
        self._taking = [self._set_read, setting(_COMMAND, _RECEIVED)]
        self._listening, self._closing = [setting(_COMMAND, _LISTEN)], [setting(_COMMAND, _CLOSE)]
        self._disconnecting = [setting(_COMMAND, _DISCONNECT)]
        self._get_state, self._state = _header(block, _COMMAND), bytearray(3)  # command, events, status
        self._get_counts, self._counts = _header(block, _TX_FREE), bytearray(10)
        self._put = _header(4 * number + _TX_BUFFER, 0, _WRITE)
        self._get = _header(4 * number + _RX_BUFFER, 0)
        self._written = self._sent = self._room = self._arrived = self._silent_polls = 0
        self._has_sent = self.is_connected = False
        self.undelivered_bytes = 0  # as of the latest poll that found it connected

    def _look(self) -> int:
        """Return the status. That of an open socket is _READY if it can take a send command, or _BUSY."""
        state = self._state
        self._chip.read(self._get_state, state)
        status = state[2]
        if status != _CONNECTED and status != _PEER_DONE and status != _UDP_OPEN:
            return status
        return _READY if not state[0] and (state[1] & _SENT or not self._has_sent) else _BUSY

    def poll(self, is_wanted: bool) -> None:
        """Take one step toward being connected. A peer that has finished speaking is kept if `is_wanted`."""
        status, state, counts = self._look(), self._state, self._counts
        if state[0]:  # the last command is still to be taken
            return
        if status < _BUSY:
            self.is_connected, self._room, self._arrived = False, 0, 0
            if status == _CLOSED or status == _OPENED:  # noqa: SIM109
                self._chip.tell(self._listening if status else self._opening)
            return
        self._chip.read(self._get_counts, counts)
        if not self.is_connected:
            self._written = self._sent = counts[4] << 8 | counts[5]
            self.is_connected, self._has_sent, self._silent_polls = True, False, int(not self.is_udp)
        self._room = (counts[0] << 8 | counts[1]) - (self._written - self._sent & 0xFFFF)
        self.undelivered_bytes = _BUFFER_BYTES - self._room
        self._arrived = 0 if self.is_udp else counts[6] << 8 | counts[7]
        if self._silent_polls:
            self._silent_polls = 0 if self._arrived else self._silent_polls + 1
        if state[1] & _TIMED_OUT or self._silent_polls > _SILENT_POLLS:
            self._chip.tell(self._closing)
        elif state[2] == _PEER_DONE and not (is_wanted or self._arrived or self.undelivered_bytes):
            self._chip.tell(self._disconnecting)

    def read(self, buffer: bytearray) -> int:
        """Some of what the latest poll found."""
        if not self._arrived:
            return 0
        counts, header, pointer = self._counts, self._get, self._set_read
        count = min(self._arrived, len(buffer))
        header[0], header[1] = counts[8], counts[9]
        self._chip.read(header, buffer)
        at = (counts[8] << 8 | counts[9]) + count
        pointer[3], pointer[4] = at >> 8 & 0xFF, at & 0xFF
        self._chip.tell(self._taking)
        self._arrived = 0
        return count

    def has_room(self, frame: bytearray) -> bool:
        return self._chip.is_up and len(frame) <= self._room

    def offer(self, frame: bytearray) -> bool:
        """A frame may queue behind one that is being sent."""
        chip, size = self._chip, len(frame)
        if size > self._room or not chip.is_up:
            return False
        if self.is_udp and self._written != self._sent:  # the two would make one datagram
            self.flush()
            if self._written != self._sent:
                return False
        status = self._look()
        if status < _BUSY:
            return False
        header, at = self._put, self._written
        header[0], header[1] = at >> 8, at & 0xFF
        chip.write(header, frame)
        self._written = (at + size) & 0xFFFF
        self._room -= size
        if status == _READY:
            self._send()
        return True

    def flush(self) -> None:
        if self._written != self._sent and self.is_connected and self._look() == _READY:
            self._send()

    def _send(self) -> None:
        pointer = self._set_written
        self._sent = at = self._written
        pointer[3], pointer[4] = at >> 8, at & 0xFF
        self._chip.tell(self._sending)
        self._has_sent = True
