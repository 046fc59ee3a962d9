"""A whole Pico or Pico 2: a MicroPython image on rp2350js, with its USB port behind a pseudo-terminal.

The emulator, in emulator/, runs under node. Its cycles are those of memory without wait states. A real board
also waits for the parts of MicroPython that miss its flash cache; the kernels and the ROM never do.
"""

import json
import os
import select
import shutil
import subprocess
import time
import tty
from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rp2040py.clock.simulation_clock import SimulationClock

from tinypmu.errors import UserError

if TYPE_CHECKING:
    from .w5500 import W5500
    from .wiring import Ad7606, Sensors

IMAGE_VARIABLES = {
    "pico": "TINYPMU_PICO_IMAGE",
    "pico2": "TINYPMU_PICO2_IMAGE",
    "pico_w": "TINYPMU_PICO_W_IMAGE",
}

_LIBRARY = Path(__file__).parents[3] / ".tools" / "node_modules" / "rp2350js"
_RP2040_FAMILY = (0xE48BFF56).to_bytes(4, "little")  # in each block of a UF2 file
_SLICE_NS = 5e6  # between looks at what the board has sent
_TERMINAL_EVERY_S = 0.002


def find_image(kind: str) -> Path | None:
    """The MicroPython image that the environment names for one of `IMAGE_VARIABLES`."""
    path = os.environ.get(IMAGE_VARIABLES[kind])
    return Path(path) if path else None


def _text(content: bytes | bytearray) -> str:
    return b64encode(content).decode()


class UsbHost:
    """The computer's end of the serial port."""

    def __init__(self) -> None:
        self.to_board, self.from_board = bytearray(), bytearray()
        self.is_reading = True
        self.is_awake = True
        """A computer that sleeps suspends the bus. So, to the board, does an unplugged cable."""
        self.on_bytes: Callable[[bytes], None] = lambda _: None


class EmulatedPico:
    """Its clock counts the crystal's nanoseconds, which need not be true ones."""

    def __init__(self, image: Path) -> None:
        node = shutil.which("node")
        if node is None or not _LIBRARY.exists():
            raise UserError("the emulated board needs node and rp2350js; install node, and run make tools")
        self.chip_name = "RP2040" if image.read_bytes()[28:32] == _RP2040_FAMILY else "RP2350"
        self.clock, self.usb = SimulationClock(), UsbHost()
        self.asleep_ns, self.resets, self.hz = 0.0, 0, 0.0
        self._parts: dict[str, Callable[..., bytes | None]] = {}
        self._terminal = self._port = -1
        script = Path(__file__).parent / "emulator" / "main.js"
        command = [node, "--single-threaded-gc", str(script), str(_LIBRARY), str(image), self.chip_name]
        self._node = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def _request(self, *request: object) -> Any:
        """Call a method of board.js, and answer its questions to the parts until it is done."""
        assert self._node.stdin and self._node.stdout
        message: object = request
        while True:
            self._node.stdin.write(json.dumps(message).encode() + b"\n")
            self._node.stdin.flush()
            if not (line := self._node.stdout.readline()):
                raise RuntimeError("the emulator has stopped")
            name, *given = json.loads(line)
            if name == "done":
                return given[0]
            message = _text(self._parts[name](*given) or b"")

    def run(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        """For this long by the board's crystal."""
        clock, usb = self.clock, self.usb
        end_ns = clock.nanos + 1e9 * seconds
        while clock.nanos < end_ns and not until():
            alarm_ns = clock.nanos_to_next_alarm if clock.has_scheduled_alarm else _SLICE_NS
            step_ns = min(alarm_ns, _SLICE_NS, end_ns - clock.nanos + 1e-3)
            typed, usb.to_board = _text(usb.to_board), bytearray()
            sent, self.asleep_ns, self.resets, self.hz = self._request(
                "run", clock.nanos + step_ns, typed, usb.is_reading, usb.is_awake
            )
            clock.tick(step_ns)
            if sent:
                usb.from_board += b64decode(sent)
                usb.on_bytes(b64decode(sent))

    # What the bench asks of a chip, as `chip.Chip` has it too.

    def drive(self, gpio: int, level: bool) -> None:
        self._request("drive", gpio, level)

    def feed_uart(self, byte: int) -> None:
        self._request("feedUart", byte)

    def wire_adc(self, sensors: "Sensors") -> None:
        self._parts["adc"] = lambda *given: sensors.convert(*given).astype("<u2").tobytes()
        self._request("wire", "adc")

    def wire_ad7606(self, converter: "Ad7606") -> None:
        self._parts["ad7606"] = converter.convert
        self._request("wire", "ad7606", converter.first_gpio, 1e9 * converter.busy_s)

    def wire_w5500(self, chip: "W5500", first_gpio: int) -> None:
        self._parts["w5500"] = lambda now_ns, sent: chip.exchange(now_ns, b64decode(sent))
        self._parts["w5500_reset"] = chip.hold_in_reset
        self._request("wire", "w5500", first_gpio)

    # Mishaps, and a debugger's view.

    def set_port_open(self, is_open: bool) -> None:
        self._request("setPortOpen", is_open)

    def stall_processor(self, seconds: float) -> None:
        self._request("stallProcessor", 1e9 * seconds)

    def stall_dma(self, seconds: float) -> None:
        self._request("stallDma", 1e9 * seconds)

    def count_edges(self, gpio: int) -> int:
        """Since the first call for this pin."""
        return self._request("countEdges", gpio)

    def read_word(self, address: int) -> int:
        return self._request("readWord", address)

    def read_ram(self) -> bytes:
        return b64decode(self._request("readRam"))

    def write_ram(self, address: int, content: bytes) -> None:
        self._request("writeRam", address, _text(content))

    def read_flash(self) -> bytes:
        return b64decode(self._request("readFlash"))

    def write_flash(self, content: bytes) -> None:
        self._request("writeFlash", _text(content))

    def count_cycles(self, spans: Sequence[tuple[int, int]], seconds: float) -> list[float]:
        """Run, and return the cycles spent for the code at each address and length, then for interrupts."""
        self._request("startProfile", spans)
        self.run(seconds)
        return self._request("endProfile")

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
        self._node.communicate()
        if self._terminal >= 0:
            os.close(self._terminal)
            os.close(self._port)
