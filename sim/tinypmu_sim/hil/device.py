"""The computer's end of `tinypmu_edge.boards.hil`."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass

from serial import Serial

from tinypmu.errors import UserError
from tinypmu.firmware.hosted import Block, TimedPulse, decode_reports
from tinypmu.firmware.packets import packets
from tinypmu.report import Report
from tinypmu_edge.boards.feed import HEADER_BYTES
from tinypmu_edge.settings import WIRINGS, Settings
from tinypmu_sim.micropython_process import settings_arguments

Launch = Callable[[str], AbstractContextManager[Serial]]
"""Starts a script on a board, and gives the link to it while it runs."""

_READY, _FRAME_BYTES, _BUSY_US, _HEAP_BYTES = range(0xF0, 0xF4)
_ANSWER_BYTES = 4
_END = b"\xff" * HEADER_BYTES
_ANSWER_TIMEOUT_S = 60.0
_TRACEBACK_TIMEOUT_S = 1.0


@dataclass
class Usage:
    """What one run cost, by the device's own clock and heap. Time on the link is left out."""

    samples: int = 0
    busy_us: int = 0
    heap_bytes: int = 0
    heap_growth_bytes: int = 0

    @property
    def us_per_sample(self) -> float:
        return self.busy_us / max(self.samples, 1)


class Device:
    def __init__(self, name: str, launch: Launch) -> None:
        self.name, self._launch = name, launch
        self.usage = Usage()
        """Of the latest `measure`."""

    def wiring(self) -> str:
        """The one that the device's kernels were translated for."""
        with self._launch("from tinypmu_edge.boards import hil\nhil.tell_phases()\n") as link:
            link.timeout = _ANSWER_TIMEOUT_S
            phases = self._await(link, _READY, [])
        return next(wiring for wiring, count in WIRINGS.items() if count == phases)

    def measure(
        self,
        settings: Settings,
        blocks: Iterable[Block],
        start: tuple[int, float] = (0, 0.0),
        pulses: Iterable[TimedPulse] | None = None,
    ) -> Iterator[Report]:
        """Like `tinypmu.firmware.hosted.measure`, except that the run is over when this returns."""
        # Through JSON, so that numpy's numbers become literals that MicroPython can read.
        arguments = json.dumps([settings_arguments(settings), start, pulses is not None], default=_plain)
        script = f"from tinypmu_edge.boards import hil\nhil.run(*{json.loads(arguments)!r})\n"
        self.usage = usage = Usage()
        frames: list[bytes] = []
        with self._launch(script) as link:
            link.timeout = link.write_timeout = _ANSWER_TIMEOUT_S
            usage.heap_bytes = self._await(link, _READY, frames)
            try:
                for packet in packets(self._counted(blocks, settings.channels), pulses, settings.phases):
                    usage.busy_us += self._exchange(link, packet, frames)
            except (Exception, KeyboardInterrupt):
                with suppress(OSError):
                    link.write(_END)  # or the board would go on taking Ctrl-C for data
                raise
            self._exchange(link, _END, frames)
            usage.heap_growth_bytes = self._await(link, _HEAP_BYTES, frames) - usage.heap_bytes
        return decode_reports(frames)

    def _counted(self, blocks: Iterable[Block], channels: int) -> Iterator[Block]:
        for block in blocks:
            if block[0].shape[1] != channels:
                raise ValueError(f"a block needs {channels} columns, not {block[0].shape[1]}")
            self.usage.samples += len(block[0])
            yield block

    def _exchange(self, link: Serial, packet: bytes, frames: list[bytes]) -> int:
        try:
            link.write(packet)
        except OSError as error:
            raise self._lost() from error
        return self._await(link, _BUSY_US, frames)

    def _await(self, link: Serial, tag: int, frames: list[bytes]) -> int:
        """Return the number of the next answer, and keep the frames that come before it."""
        while True:
            answer = self._read(link, _ANSWER_BYTES)
            number = int.from_bytes(answer[1:], "little")
            if answer[0] == tag:
                return number
            if answer[0] != _FRAME_BYTES:
                raise self._crash(link, answer)
            frames.append(self._read(link, number))

    def _read(self, link: Serial, count: int) -> bytes:
        try:
            received = link.read(count)
        except OSError as error:
            raise self._lost() from error
        if len(received) < count:
            raise self._lost()
        return received

    def _lost(self) -> UserError:
        return UserError(f"{self.name} stopped answering; check its cable, plug it in again and retry")

    def _crash(self, link: Serial, opening: bytes) -> UserError:
        link.timeout, text = _TRACEBACK_TIMEOUT_S, opening
        with suppress(OSError):
            text += link.read(4096)
        lines = [line.strip() for line in text.decode("ascii", "replace").splitlines()]
        cause = ", ".join([line for line in lines if line.isprintable() and line][-2:]) or repr(text[:20])
        remedy = (
            "it ran out of memory, or allocated in its loop"
            if "MemoryError" in cause
            else "a board needs this version's firmware, from tinypmu flash"
        )
        return UserError(f"the firmware on {self.name} failed ({cause}); {remedy}")


def _plain(value: object) -> object:
    return value.item()  # type: ignore[attr-defined]
