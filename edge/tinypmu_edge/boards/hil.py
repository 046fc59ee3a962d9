"""Hardware in the loop: the loop runs on packets from the computer, and answers each before the next.

Every answer is a tag and a 24-bit little-endian number. The tags are not text, so a traceback stands out.
"""

import gc
import sys
from time import ticks_diff, ticks_us  # type: ignore[attr-defined]

import machine
import micropython

from .. import translated as kernels  # type: ignore[attr-defined]
from ..pmu import Pmu
from ..settings import Settings
from .feed import Feed

_READY, _FRAME_BYTES, _BUSY_US, _HEAP_BYTES = 0xF0, 0xF1, 0xF2, 0xF3
_PATIENCE_MS = 20_000


class _Wire:
    """The feed's stream and the loop's link. It keeps the time that it takes off the loop's account."""

    def __init__(self) -> None:
        self._in, self._out, self._answer = sys.stdin.buffer, sys.stdout.buffer, bytearray(4)
        self.waited_us, self._heard = 0, True

    def answer(self, tag: int, number: int) -> None:
        answer = self._answer
        answer[0] = tag
        answer[1], answer[2], answer[3] = number & 0xFF, number >> 8 & 0xFF, number >> 16 & 0xFF
        self._out.write(answer)

    def readinto(self, buffer: bytearray, count: int = 0) -> int:
        began = ticks_us()
        count = self._in.readinto(buffer, count or len(buffer))  # type: ignore[union-attr]
        self._heard = True
        self.waited_us += ticks_diff(ticks_us(), began)
        return count

    def read(self, buffer: bytearray) -> int:
        return 0

    def write(self, buffer: bytearray, start: int, count: int) -> int:
        began = ticks_us()
        self.answer(_FRAME_BYTES, count)
        self._out.write(buffer, start, count)  # type: ignore[call-overload]
        self.waited_us += ticks_diff(ticks_us(), began)
        return count

    def restart_if_abandoned(self, _timer: object) -> None:
        if not self._heard:
            machine.reset()
        self._heard = False


def _heap_bytes() -> int:
    gc.collect()
    return gc.mem_alloc()  # type: ignore[attr-defined]


def tell_phases() -> None:
    _Wire().answer(_READY, kernels.PHASES)


def run(options: dict, start: tuple[int, float], has_pulses: bool) -> None:
    """Serve until a packet's header asks for more rows than a packet can hold."""
    settings, wire = Settings(**options), _Wire()
    feed = Feed(kernels, settings.groups, wire)
    pmu = Pmu(settings, kernels, feed, feed.pulses if has_pulses else None, wire, start)
    if hasattr(kernels, "on_entry"):
        kernels.on_entry, kernels.on_exit = micropython.heap_unlock, micropython.heap_lock
    # A read cannot time out and Ctrl-C is data, so only a timer can free a board whose computer has gone.
    timer = hasattr(machine, "Timer") and machine.Timer(
        period=_PATIENCE_MS, callback=wire.restart_if_abandoned
    )
    micropython.kbd_intr(-1)
    try:
        wire.answer(_READY, _heap_bytes())
        micropython.heap_lock()
        while not feed.ended:
            wire.waited_us, began = 0, ticks_us()
            pmu.step()
            wire.answer(_BUSY_US, max(ticks_diff(ticks_us(), began) - wire.waited_us, 0))
    finally:
        micropython.heap_unlock()
        micropython.kbd_intr(3)
        if timer:
            timer.deinit()
    wire.answer(_HEAP_BYTES, _heap_bytes())
