"""The PMU's end of a link: whole frames out without ever waiting, and commands in."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .hardware import Kernels, Link
    from .settings import Settings

_STOP, _START, _SEND_HEADER, _SEND_CFG2 = 1, 2, 3, 5
_ANNOUNCE_EVERY_S = 60  # so that a listener that cannot send commands learns the configuration
_SYNC, _COMMAND_BYTES = 0xAA, 18
_READ_BYTES = 30  # from 32 up, MicroPython's SPI uses DMA, and a read can fail


class Port:
    """One client: its commands, the replies that it is owed, and the data frames that it missed.

    `replies` are in the order of their command codes. `stamp` seals one with the present time.
    """

    def __init__(
        self,
        settings: "Settings",
        kernels: "Kernels",
        link: "Link",
        replies: list[bytearray],
        stamp: "Callable[[bytearray], None]",
        outbox: "Any" = None,
    ) -> None:
        self._settings, self._kernels, self._replies, self._stamp = settings, kernels, replies, stamp
        self._inbox = Inbox(kernels, link, settings.id_code)
        self._outbox = outbox or Outbox(kernels, link, 2 * max(len(reply) for reply in replies))
        self.dropped = 0
        self.begin(settings.unsolicited)

    def beside(self, socket: "Any") -> "Port":
        """A port of the same PMU, on a link that is its own `Outbox`."""
        return Port(self._settings, self._kernels, socket, self._replies, self._stamp, socket)

    def begin(self, unsolicited: bool) -> None:
        """For a new client."""
        self.streaming = self._unsolicited = unsolicited
        self._owed = 0  # a bit for each reply that is waiting for room
        self._reports_to_announcement = 0

    def serve(self) -> None:
        if self._inbox.receive():
            while command := self._inbox.next_command():
                if command <= _START:
                    self.streaming = command == _START
                elif command - _SEND_HEADER < len(self._replies):
                    self._owed |= 1 << command - _SEND_HEADER
        self._outbox.flush()
        if self._owed:
            self._reply()

    def has_room(self, frame: bytearray) -> bool:
        return self._outbox.has_room(frame)

    def send(self, frame: bytearray) -> bool:
        """Offer a sealed data frame. Return whether the client wanted it and missed it."""
        if not self.streaming:
            return False
        if self._unsolicited:
            if self._reports_to_announcement == 0:
                self._reports_to_announcement = _ANNOUNCE_EVERY_S * self._settings.report_rate
                self._owed |= 1 << _SEND_CFG2 - _SEND_HEADER
            self._reports_to_announcement -= 1
        if self._owed:  # a reply goes first, or a slow link would never find room for it
            self._outbox.flush()
            self._reply()
        if self._owed or not self._outbox.offer(frame):
            self.dropped = (self.dropped + 1) & 0xFFFFFF
            return True
        return False

    def _reply(self) -> None:
        for index in range(len(self._replies)):
            reply = self._replies[index]
            if self._owed >> index & 1 and self._outbox.has_room(reply):
                self._stamp(reply)
                self._owed ^= self._outbox.offer(reply) << index


class Outbox:
    """A ring of bytes that takes a frame whole or not at all."""

    def __init__(self, kernels: "Kernels", link: "Link", min_bytes: int) -> None:
        self._kernels, self._link = kernels, link
        size = 256
        while size <= min_bytes:
            size *= 2
        self._ring, self._mask = bytearray(size), size - 1
        self._start = self._end = 0

    def has_room(self, frame: bytearray) -> bool:
        return len(frame) <= (self._start - self._end - 1) & self._mask

    def offer(self, frame: bytearray) -> bool:
        """Send what the link takes, and queue the rest. A frame mostly leaves at once, without a copy."""
        size, sent = len(frame), 0
        if self._start != self._end:
            self.flush()
        if self._start == self._end:
            sent = self._link.write(frame, 0, size)
            if sent == size:
                return True
        elif not self.has_room(frame):
            return False
        self._end = self._kernels.put_in_ring(self._ring, self._end, self._mask, frame, size)
        self._start = (self._start + sent) & self._mask
        return True

    def flush(self) -> None:
        start, end = self._start, self._end
        while start != end:
            count = (end if end > start else self._mask + 1) - start
            sent = self._link.write(self._ring, start, count)
            self._start = start = (start + sent) & self._mask
            if sent < count:
                return


class Inbox:
    """Finds the commands for one ID code in whatever arrives. Extended commands are ignored."""

    def __init__(self, kernels: "Kernels", link: "Link", id_code: int) -> None:
        self._kernels, self._link = kernels, link
        self._opening = bytes([_SYNC, 0x41, 0, _COMMAND_BYTES, id_code >> 8, id_code & 0xFF])
        self._chunk = bytearray(_READ_BYTES)
        self._at = self._end = 0
        self._frame, self._length = bytearray(_COMMAND_BYTES), 0

    def receive(self) -> int:
        """Fetch one small chunk, so that a flood of bytes cannot starve the sampling."""
        self._at, self._end = 0, self._link.read(self._chunk)
        return self._end

    def next_command(self) -> int:
        """The next command's code in the chunk, or 0."""
        frame = self._frame
        while self._at < self._end:
            frame[self._length] = byte = self._chunk[self._at]
            self._at += 1
            if byte != _SYNC and not self._length:
                continue
            self._length += 1
            if self._length == _COMMAND_BYTES and self._kernels.crc(frame, _COMMAND_BYTES) == 0:
                self._length = 0
                return frame[14] << 8 | frame[15]
            # A real command may start inside a damaged one.
            while self._length == _COMMAND_BYTES or not self._opens_well():
                self._length -= 1
                for index in range(self._length):
                    frame[index] = frame[index + 1]
        return 0

    def _opens_well(self) -> bool:
        for index in range(min(self._length, len(self._opening))):
            byte = self._frame[index]
            if byte != self._opening[index] and not (index == 1 and byte == 0x42):  # version 2
                return False
        return True
