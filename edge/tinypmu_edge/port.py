"""The PMU's end of the link: whole frames out without ever waiting, and commands in."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Kernels, Link

_COMMAND_BYTES = 18
_READ_BYTES = 32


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
        self._opening = bytes([0xAA, 0x41, 0, _COMMAND_BYTES, id_code >> 8, id_code & 0xFF])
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
            frame[self._length] = self._chunk[self._at]
            self._at += 1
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
