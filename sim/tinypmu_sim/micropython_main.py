"""Runs in MicroPython, as a virtual board's main program: the shipped loop with the heap locked."""

import json

import micropython

from tinypmu_edge import translated as kernels  # type: ignore[attr-defined]
from tinypmu_edge.boards.feed import Feed
from tinypmu_edge.pmu import Pmu
from tinypmu_edge.settings import Settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class StreamLink:
    def __init__(self, commands: "Any", frames: "Any") -> None:
        self._commands, self._frames = commands, frames

    def read(self, buffer: bytearray) -> int:
        return self._commands.readinto(buffer) or 0

    def write(self, buffer: bytearray, start: int, count: int) -> int:
        return self._frames.write(buffer, start, count) or 0


def main() -> None:
    with open("board.json") as file:
        board = json.load(file)
    settings = Settings(**board["settings"])
    packets, commands, frames = map(open, board["streams"], ["rb", "rb", "wb"])
    feed = Feed(kernels, settings.groups, packets)
    pulses = feed.pulses if board["has_pulses"] else None
    pmu = Pmu(settings, kernels, feed, pulses, StreamLink(commands, frames), board["start"])
    # Flat Python stands in for machine code here, and it alone may allocate.
    kernels.on_entry, kernels.on_exit = micropython.heap_unlock, micropython.heap_lock
    micropython.heap_lock()
    try:
        while not feed.ended:
            pmu.step()
    finally:
        micropython.heap_unlock()  # or the WebAssembly port hangs while it reports an error
    frames.close()
