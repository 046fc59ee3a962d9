"""Boards that run the shipped loop behind pseudo-terminals, at the pace of the wall clock."""

import os
import subprocess
import tempfile
import threading
import time
import tty
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tinypmu.firmware.bundle import write_files
from tinypmu.firmware.hosted import HostedPmu
from tinypmu.firmware.packets import packets
from tinypmu_sim.micropython_process import RUN_BOARD, board_files
from tinypmu_sim.rig import Rig

BLOCK_S = 0.05
_STOP_WAIT_S = 5


@dataclass(frozen=True)
class VirtualBoard:
    rig: Rig
    port: str
    """Opens like a serial port."""
    blocks: Iterator[object]
    """Each step gives the firmware another `BLOCK_S` of samples."""


class _TerminalLink:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def read(self, buffer: bytearray) -> int:
        with suppress(BlockingIOError):
            return os.readv(self._descriptor, [buffer])
        return 0

    def write(self, buffer: bytearray, start: int, count: int) -> int:
        with suppress(BlockingIOError):
            return os.write(self._descriptor, buffer[start : start + count])
        return 0


def _start_micropython(stack: ExitStack, micropython: str, rig: Rig, link: int) -> Callable[[bytes], object]:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    write_files(board_files(rig.settings, rig.start, rig.gps is not None, (0, link, link)), folder)
    # In a session of its own, so that Ctrl-C reaches only us; it ends when its samples do.
    process = subprocess.Popen(
        [micropython, "-c", RUN_BOARD],
        bufsize=0,
        cwd=folder,
        stdin=subprocess.PIPE,
        pass_fds=[link],
        start_new_session=True,
    )
    assert stack.enter_context(process).stdin
    return process.stdin.write  # type: ignore[union-attr]


@contextmanager
def virtual_board(rig: Rig, micropython: str | None = None) -> Iterator[VirtualBoard]:
    """The loop runs in the given MicroPython or, without one, in this process on the compiled kernels."""
    with ExitStack() as stack:
        board_end, host_end = os.openpty()
        stack.callback(os.close, board_end)
        stack.callback(os.close, host_end)
        tty.setraw(host_end)
        os.set_blocking(board_end, False)
        blocks = rig.blocks(round(BLOCK_S * rig.settings.sample_rate_hz))
        steps: Iterator[object]
        if micropython:
            steps = map(
                _start_micropython(stack, micropython, rig, board_end),
                packets(blocks, rig.pulses(), rig.settings.phases),
            )
        else:
            hosted = HostedPmu(rig.settings, rig.start, rig.pulses(), link=_TerminalLink(board_end))
            steps = map(hosted.take, blocks)
        yield VirtualBoard(rig, os.ttyname(host_end), steps)


class Pacer(threading.Thread):
    """Steps boards that start together, so that their simulated time is the wall clock's."""

    def __init__(self, boards: Sequence[VirtualBoard]) -> None:
        super().__init__(daemon=True)
        self._boards, self._stopping = boards, threading.Event()
        self.error: Exception | None = None

    def run(self) -> None:
        rig = self._boards[0].rig
        due_s = time.monotonic() + rig.epoch + rig.start_s - time.time()
        steps = zip(*(board.blocks for board in self._boards), strict=True)
        try:
            while not self._stopping.wait((due_s := due_s + BLOCK_S) - time.monotonic()) and next(
                steps, None
            ):
                pass
        except Exception as error:
            self.error = error

    def stop(self) -> None:
        self._stopping.set()
        self.join(_STOP_WAIT_S)
