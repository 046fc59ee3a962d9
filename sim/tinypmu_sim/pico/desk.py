"""An emulated Pico with everything wired to it, and the ways in which a user handles it."""

import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tinypmu.c37118 import DataFrame, Decoder
from tinypmu.firmware.connection import STOP_PHRASE
from tinypmu.firmware.pico_settings import SETTINGS_PATH, encode_stored, stored_settings
from tinypmu.firmware.settings_file import SettingsFile, Table
from tinypmu.report import Report
from tinypmu_edge.settings import Settings
from tinypmu_sim.rig import Outcome, Rig
from tinypmu_sim.signals import steady

from .board import EmulatedPico
from .wiring import Ad7606, Bench, Receiver, Sensors

SKEW_PPM = 40.0

_PATIENCE_S = 10.0  # of the board's time


@dataclass(frozen=True)
class Spell:
    """What a board did for a while."""

    reports: list[Report]
    sent: bytes
    idle_share: float


class Desk:
    """Unbalanced voltages, 0.3 Hz off nominal, are on the ADC's pins and with currents on an AD7606."""

    def __init__(self, image: Path, nominal_hz: int = 50) -> None:
        self.board = EmulatedPico(image)
        signal = steady(nominal_hz, 0.3, 1.0, unbalance=(1, 1.05, 0.9), currents=[0.5 - 0.2j])
        self.bench = Bench(self.board, signal, SKEW_PPM)
        self.sensors, self.ad7606, self.receiver = (
            Sensors(self.bench),
            Ad7606(self.bench),
            Receiver(self.bench),
        )
        self.port = self.board.open_terminal()
        self._decoder = Decoder()
        self.board.usb.on_packet = self._hear
        self._reports: list[Report] = []
        self._sent = bytearray()

    def _hear(self, packet: bytes) -> None:
        self._sent += packet
        self._reports += [
            r for e in self._decoder.feed(packet) if isinstance(e, DataFrame) for r in e.reports
        ]

    def command(self, *arguments: object) -> list[str]:
        return [sys.executable, "-m", "tinypmu", *map(str, arguments)]

    def flash(self, settings: str | None = None) -> subprocess.CompletedProcess:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "pmu.toml")
            path.write_text(settings or "")
            options = [] if settings is None else ["--settings", path]
            return self.board.run_command(self.command("flash", self.port, *options))

    def _type(self, keys: bytes, until: bytes) -> bytes:
        self._sent.clear()
        self.board.usb.to_board += keys
        self.board.run(_PATIENCE_S, lambda: until in self._sent)
        if until not in self._sent:
            raise TimeoutError(
                f"the board did not answer {keys[:40]!r}, but sent {bytes(self._sent[-200:])!r}"
            )
        return bytes(self._sent)

    def execute(self, script: str, until: bytes = b"\x04>") -> bytes:
        """Stop the firmware, and run a script in a fresh interpreter. Return what it prints."""
        self._type(STOP_PHRASE + b"\x03\x01", b"raw REPL; CTRL-B to exit\r\n>")
        self._type(b"\x04", b"soft reboot\r\nraw REPL; CTRL-B to exit\r\n>")
        return self._type(script.encode() + b"\x04", until)

    def store(self, settings: str, board_name: str = "pico") -> dict[str, Any]:
        """Change the stored settings, as for an official board of this name, and stay in the REPL."""
        stored = stored_settings(SettingsFile(Table(tomllib.loads(settings), "the settings")), board_name)
        self.execute(f"with open({SETTINGS_PATH!r}, 'wb') as file: file.write({encode_stored(stored)!r})")
        return stored

    def restart(self, until: bytes = b"\xaa\x01") -> None:
        """From the REPL, up to the first data frame."""
        self._type(b"\x02\x04", until)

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

    def judge(self, reports: list[Report], current_groups: int = 0) -> Outcome:
        """Set reports at the nominal rate beside the truth at the converter's pins."""
        signal = self.bench.signal
        measured = type(signal)(signal.nominal_hz, lambda t: signal.phasors(t)[:, : 3 + 3 * current_groups])
        settings = Settings(nominal_hz=signal.nominal_hz, current_groups=current_groups)
        return Rig(settings, measured, 0).judge(reports)
