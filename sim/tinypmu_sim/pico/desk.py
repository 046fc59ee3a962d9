"""An emulated Pico or Pico 2 with everything wired to it, and the ways in which a user handles it."""

import subprocess
import sys
import tempfile
import tomllib
from ast import literal_eval
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from tinypmu.c37118 import DataFrame, Decoder
from tinypmu.firmware.bundle import bundle
from tinypmu.firmware.connection import STOP_PHRASE
from tinypmu.firmware.pico_models import MODELS
from tinypmu.firmware.pico_settings import SETTINGS_PATH, encode_stored, stored_settings
from tinypmu.firmware.settings_file import SettingsFile, Table
from tinypmu.report import Report
from tinypmu_edge.settings import Settings
from tinypmu_sim.rig import Outcome, Rig
from tinypmu_sim.signals import field

from .board import EmulatedPico
from .w5500 import W5500
from .wiring import Ad7606, Bench, Receiver, Sensors

SKEW_PPM = 40.0
RMS_VOLTS = (0.9, 0.945, 0.81)

_PATIENCE_S = 10.0  # of the board's time
_RAW_PROMPT = b"raw REPL; CTRL-B to exit\r\n>"


@dataclass(frozen=True)
class Spell:
    """What a board did for a while."""

    reports: list[Report]
    sent: bytes
    idle_share: float


class Desk:
    """The field supply, unbalanced, is on the ADC's pins, and with currents on an AD7606. A W5500 is wired.

    `flash_memory` is another board's `read_flash()`, to start from what that board held.
    """

    def __init__(self, image: Path, flash_memory: bytes | None = None) -> None:
        self.board = EmulatedPico(image)
        self.board_name = "pico" if self.board.chip_name == "RP2040" else "pico2"
        if flash_memory:
            self.board.write_flash(flash_memory)
        self.bench = Bench(self.board, field(), SKEW_PPM)
        self.sensors, self.ad7606 = Sensors(self.bench), Ad7606(self.bench)
        self.receiver = Receiver(self.bench)
        self.w5500 = W5500()
        self.board.wire_w5500(self.w5500, 16)
        self.wire_for("")
        self.port = self.board.open_terminal()
        self._decoder = Decoder()
        self.board.usb.on_bytes = self._hear
        self._reports: list[Report] = []
        self._sent = bytearray()
        self._installed: dict[str, bytes] = {}

    def close(self) -> None:
        self.board.close()
        self.w5500.close()

    def _hear(self, chunk: bytes) -> None:
        if b"FATAL" in chunk:
            raise RuntimeError(f"MicroPython has died: {chunk!r}")
        self._sent += chunk
        self._reports += [r for e in self._decoder.feed(chunk) if isinstance(e, DataFrame) for r in e.reports]

    def wire_for(self, settings: str) -> None:
        """Give the bench the supply and the wiring that this text of a settings file expects."""
        file = SettingsFile(Table(tomllib.loads(settings), "the settings"))
        self.stored: dict[str, Any] = stored_settings(file, MODELS[self.board_name])
        self.settings = Settings(**self.stored["pmu"])
        currents = [0.5 - 0.2j] * self.settings.current_groups
        self.bench.signal = field(self.settings.nominal_hz, 0.3, unbalance=RMS_VOLTS, currents=currents)
        self.bench.phases = self.settings.phases

    def command(self, *arguments: object) -> list[str]:
        return [sys.executable, "-m", "tinypmu", *map(str, arguments)]

    def flash(self, settings: str | None = None) -> subprocess.CompletedProcess:
        """Run `tinypmu flash`."""
        self._installed = {}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "pmu.toml")
            path.write_text(settings or "")
            options = [] if settings is None else ["--settings", path]
            result = self.board.run_command(self.command("flash", self.port, *options))
        if settings is not None and result.returncode == 0:
            self.wire_for(settings)
        return result

    def install(self, settings: str) -> None:
        """What `flash` does, far sooner: the files go through the board's RAM, and not through its port."""
        self.wire_for(settings)
        files = bundle(self.board_name, self.stored) | {SETTINGS_PATH: encode_stored(self.stored)}
        self.execute("import os, uctypes")
        folders = {str(folder) for path in files for folder in PurePosixPath(path).parents[:-1]}
        for folder in sorted(folders):
            self._evaluate(f"os.mkdir({folder!r})", may_fail=True)
        for path, content in files.items():
            if self._installed.get(path) != content:
                address = self._evaluate(f"uctypes.addressof(content := bytearray({len(content)}))")
                self.board.write_ram(address, content)
                self._evaluate(f"(file := open({path!r}, 'wb')).write(content), file.close()")
        self._installed = files
        self.restart()

    def _type(self, keys: bytes, until: bytes) -> bytes:
        self._sent.clear()
        self.board.usb.to_board += keys
        self.board.run(_PATIENCE_S, lambda: until in self._sent)
        if until not in self._sent:
            raise TimeoutError(
                f"the board did not answer {keys[:40]!r}, but sent {bytes(self._sent[-300:])!r}"
            )
        self.board.usb.from_board.clear()
        return bytes(self._sent)

    def _evaluate(self, expression: str, may_fail: bool = False) -> Any:
        printed, error, _ = self._type(f"print(({expression}))\x04".encode(), b"\x04>")[2:].split(b"\x04")
        if error and not may_fail:
            raise RuntimeError(error.decode())
        return None if error else literal_eval(printed.decode())

    def execute(self, script: str, until: bytes = b"\x04>") -> bytes:
        """Stop the firmware, and run a script in a fresh interpreter. Return what it prints."""
        self.board.run(0.6 - min(self.bench.time_s, 0.6))  # a board that has just started hears nothing yet
        self._type(STOP_PHRASE + b"\x03\x01", _RAW_PROMPT)
        self._type(b"\x04", b"soft reboot\r\n" + _RAW_PROMPT)
        return self._type(script.encode() + b"\x04", until)

    def restart(self, until: bytes = b"\xaa\x01") -> None:
        """From the REPL, up to the first data frame."""
        self._type(b"\x02\x04", until)

    def free_bytes(self) -> int:
        """Of the heap, once the installed firmware has all that it needs. It leaves the board in its REPL."""
        script = (  # main.py, stopped at the watchdog, which is made last
            "exec(open('main.py').read().replace('main()', 'import tinypmu_edge.boards.pico.main as m'))\n"
            "m.WDT = lambda timeout: (gc.collect(), print('free', gc.mem_free(), ''), 1 / 0)\nmain()"
        )
        return int(self.execute(script).partition(b"free")[2].split()[0])

    def watch(self, seconds: float, through_port: bool = False) -> Spell:
        board, clock = self.board, self.board.clock
        self._reports, began_ns, asleep_ns = [], clock.nanos, board.asleep_ns
        self._sent.clear()
        if through_port:
            board.serve(until=lambda: clock.nanos >= began_ns + 1e9 * seconds)
        else:
            board.run(seconds)
            board.usb.from_board.clear()
        return Spell(
            self._reports, bytes(self._sent), (board.asleep_ns - asleep_ns) / (clock.nanos - began_ns)
        )

    def await_lock(self) -> None:
        for _ in range(int(10 * _PATIENCE_S)):
            reports = self.watch(0.1).reports
            if reports and all(report.valid and report.synchronised for report in reports):
                return
        raise TimeoutError(f"the board did not lock; it last sent {bytes(self._sent[-200:])!r}")

    def judge(self, reports: list[Report]) -> Outcome:
        """Set reports beside the truth at the converter's pins."""
        return Rig(self.settings, self.bench.signal, 0).judge(reports)
