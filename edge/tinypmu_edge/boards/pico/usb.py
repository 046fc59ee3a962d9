"""The USB serial port as a link that never waits."""

import select
import sys

from machine import mem16

STOP_PHRASE = b"stop tinypmu"  # Ctrl-C is data here, so this takes its place

_READ_BYTES = 9  # per call; each costs a poll
# MicroPython says only whether its queue has one byte free, and a write of more may wait half a second.
# If the IN endpoint is idle both before and after the USB task runs, two packets' room is certain.
_ENDPOINT_CONTROL, _ARMED = 0x50100090, 1 << 10  # read as a halfword, which is always a small integer
_CERTAIN_BYTES = 128


def _is_ready(poll: "select.poll") -> bool:
    for _ in poll.ipoll(0):  # type: ignore[attr-defined]
        return True
    return False


class UsbLink:
    def __init__(self) -> None:
        self._in, self._out, self._byte = sys.stdin.buffer, sys.stdout.buffer, bytearray(1)
        self._readable, self._writable = select.poll(), select.poll()
        self._readable.register(sys.stdin, select.POLLIN)
        self._writable.register(sys.stdout, select.POLLOUT)
        _is_ready(self._readable)  # a poll's first use allocates
        _is_ready(self._writable)
        self._room = self._matched = 0
        self.told_to_stop = False
        self.has_more = False  # set by a write that sent only a part

    def read(self, buffer: bytearray) -> int:
        count = 0
        while count < _READ_BYTES and _is_ready(self._readable) and not self.told_to_stop:
            self._in.readinto(self._byte)  # type: ignore[union-attr]
            buffer[count] = byte = self._byte[0]
            count += 1
            self._matched = (
                self._matched + 1 if byte == STOP_PHRASE[self._matched] else int(byte == STOP_PHRASE[0])
            )
            self.told_to_stop = self._matched == len(STOP_PHRASE)
        return count

    def _is_idle(self) -> bool:
        return not mem16[_ENDPOINT_CONTROL] & _ARMED

    def write(self, buffer: bytearray, start: int, count: int) -> int:
        if count > self._room and self._is_idle() and _is_ready(self._writable) and self._is_idle():
            self._room = _CERTAIN_BYTES
        if count > self._room:
            count = self._room
            self.has_more |= count > 0
        self._room -= count
        return count and self._out.write(buffer, start, count) or 0  # type: ignore[call-overload]
