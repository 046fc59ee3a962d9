"""The USB serial port as a link that never waits.

MicroPython says only whether its queue has one byte free, and a write of more waits: half a second, or for
ever on a suspended bus. Room for two packets is certain if the IN endpoint is idle both before and after the
USB task runs, and the bus is awake. So no more than that is written, and only then.
"""

import select
import sys

from machine import mem16

STOP_PHRASE = b"stop tinypmu"  # Ctrl-C is data here, so this takes its place

_READ_BYTES = 9  # per call; each costs a poll
_CERTAIN_BYTES = 128
# These are read as halfwords, which are always small integers.
_ENDPOINT_CONTROL, _ARMED = 0x50100090, 1 << 10
# It stands still on a suspended or unplugged bus. Reading it also clears the start-of-frame interrupt, which
# TinyUSB needs during a transfer, for erratum RP2040-E15. So it is read only while the endpoint is idle.
_FRAME_NUMBER = 0x50110048


def _poll(stream: object, event: int) -> "select.poll":
    poll = select.poll()
    poll.register(stream, event)  # type: ignore[arg-type]
    poll.ipoll(0)  # type: ignore[attr-defined]  # its first use allocates
    return poll


class UsbLink:
    def __init__(self) -> None:
        self._in, self._out, self._byte = sys.stdin.buffer, sys.stdout.buffer, bytearray(1)
        self._readable, self._writable = _poll(sys.stdin, select.POLLIN), _poll(sys.stdout, select.POLLOUT)
        self._room = self._matched = self._frame_number = 0
        self.told_to_stop = False
        self.has_more = False  # set by a write that sent only a part

    def read(self, buffer: bytearray) -> int:
        count = 0
        while count < _READ_BYTES:
            for _ in self._readable.ipoll(0):  # type: ignore[attr-defined]
                self._in.readinto(self._byte)  # type: ignore[union-attr]
                break
            else:
                break
            buffer[count] = byte = self._byte[0]
            count += 1
            self._matched = (
                self._matched + 1 if byte == STOP_PHRASE[self._matched] else int(byte == STOP_PHRASE[0])
            )
            if self._matched == len(STOP_PHRASE):
                self.told_to_stop, self._matched = True, 0
                break
        return count

    def write(self, buffer: bytearray, start: int, count: int) -> int:
        room, halfwords = self._room, mem16
        if count > room and not halfwords[_ENDPOINT_CONTROL] & _ARMED:
            number = halfwords[_FRAME_NUMBER]
            if number != self._frame_number:
                self._frame_number = number
                for _ in self._writable.ipoll(0):  # type: ignore[attr-defined]
                    if not halfwords[_ENDPOINT_CONTROL] & _ARMED:
                        room = _CERTAIN_BYTES
        if count > room:
            count = room
            self.has_more |= count > 0
        self._room = room - count
        return count and self._out.write(buffer, start, count) or 0  # type: ignore[call-overload]
