"""A whole Pico: a MicroPython image on rp2040py's processor, with its USB port behind a pseudo-terminal.

Cycles are rp2040py's, which are the data sheet's for memory without wait states. A real board also waits
for the parts of MicroPython that miss its flash cache; the kernels and the ROM's routines never do.
"""

import os
import select
import subprocess
import time
import tty
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from rp2040py.device.load_flash import load_uf2

from .chip import Chip
from .usb import UsbHost

IMAGE_VARIABLE = "TINYPMU_PICO_IMAGE"

_FLASH_AT = 0x1000_0000
BURST_CYCLES = 2000  # between looks at the peripherals: an interrupt may be this late
_NAP_NS = 50_000
_TERMINAL_EVERY_S = 0.0005


class EmulatedPico(Chip):
    def __init__(self, image: Path) -> None:
        super().__init__()
        load_uf2(image, self.mcu)
        self.usb = UsbHost(self.mcu)
        self.asleep_ns = 0.0
        self.resets = 0
        self.mcu.watchdog.on_watchdog_trigger = self._reset_soon
        self._must_reset = False
        self._terminal = -1
        self.mcu.core.pc = _FLASH_AT

    def _reset_soon(self) -> None:
        self._must_reset = True

    def power_cycle(self) -> None:
        self._reset(from_watchdog=False)

    def _reset(self, from_watchdog: bool) -> None:
        self._must_reset = False
        self.resets += 1
        self.mcu.watchdog.write_uint32(0, 0)  # rp2040py leaves it running
        self.pio.disturb(lambda: self.mcu.enter_reset(from_watchdog=from_watchdog))
        self.usb.reset()
        self.mcu.core.waiting = False
        self.mcu.leave_reset()

    def burst(self) -> int:
        """Run the processor for a moment, and return its cycles."""
        core, execute, cycles = self.mcu.core, self.mcu.core.execute_instruction, 0
        while cycles < BURST_CYCLES and not core.waiting:
            cycles += execute()
        return cycles

    def run(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        """For this long by the board's crystal."""
        clock, core = self.clock, self.mcu.core
        end_ns = clock.nanos + 1e9 * seconds
        while clock.nanos < end_ns and not until():
            if core.waiting:
                nap_ns = min(clock.nanos_to_next_alarm, _NAP_NS) if clock.has_scheduled_alarm else _NAP_NS
                self.asleep_ns += nap_ns
                clock.tick(nap_ns)
            else:
                clock.tick(self.burst() * self.cycle_ns())
            self.usb.serve()
            if self._must_reset:
                self._reset(from_watchdog=True)

    def stall(self, seconds: float) -> None:
        """The processor stands still, and everything else goes on."""
        self.clock.tick(1e9 * seconds)

    def open_terminal(self) -> str:
        """Return the path of a serial port that `serve` connects to the board's."""
        if self._terminal < 0:
            self._terminal, self._port = os.openpty()
            tty.setraw(self._port)
            os.set_blocking(self._terminal, False)
        return os.ttyname(self._port)

    def serve(self, until: Callable[[], object]) -> None:
        """Run behind the terminal, never faster than real time."""
        usb = self.usb
        while not until():
            began_s = time.monotonic()
            self.run(_TERMINAL_EVERY_S)
            with suppress(BlockingIOError):
                del usb.from_board[: os.write(self._terminal, usb.from_board) if usb.from_board else 0]
            spare_s = max(began_s + _TERMINAL_EVERY_S - time.monotonic(), 0)
            if select.select([self._terminal], [], [], spare_s)[0]:
                usb.to_board += os.read(self._terminal, 4096)

    def run_command(self, command: Sequence[str]) -> subprocess.CompletedProcess:
        """Serve the terminal for as long as a command runs. Its output must fit a pipe."""
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            self.serve(until=lambda: process.poll() is not None)
            output, messages = process.communicate()
        return subprocess.CompletedProcess(command, process.returncode, output, messages)

    def close(self) -> None:
        if self._terminal >= 0:
            os.close(self._terminal)
            os.close(self._port)
