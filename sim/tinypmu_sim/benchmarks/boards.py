"""The Pico and Pico 2: the size of their firmware and, given a MicroPython image, how busy it keeps them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from tinypmu.firmware.bundle import BOARDS, bundle
from tinypmu_sim.signals import steady

from . import Figure

if TYPE_CHECKING:
    from tinypmu_sim.pico.desk import Desk

_CURRENTS = 'current_groups = 1\n[pico]\nconverter = "ad7606"\n'
_PICO_LOADS = {
    "ADC, 2.4 kHz": "",
    "ADC, 2.4 kHz, class M": 'class = "M"\n',
    "ADC, 2.4 kHz, 60 Hz": "nominal_hz = 60\n",
    "ADC, 5.1 kHz": "sample_rate_hz = 5100\n",
    "AD7606 with currents, 2.4 kHz": _CURRENTS,
    "AD7606 with currents, 2.4 kHz, class M": 'class = "M"\n' + _CURRENTS,
    "AD7606 with currents, 3.9 kHz": "sample_rate_hz = 3900\n" + _CURRENTS,
}
_PICO2_LOADS = {
    "AD7606 with currents, 10 kHz": "sample_rate_hz = 10000\n" + _CURRENTS,
    "AD7606 with currents, 10 kHz, 60 Hz": "nominal_hz = 60\nsample_rate_hz = 10000\n" + _CURRENTS,
}
_SETTLING_S, _WINDOW_S = 0.4, 1.0  # a whole second holds a pulse and its sentences


def _load(desk: "Desk", board_name: str, text: str) -> int:
    """Store these settings, and return the clock that they ask for, in MHz."""
    stored = desk.store(text, board_name)
    desk.bench.signal = steady(stored["pmu"].get("nominal_hz", 50), 0.3, currents=[0.5])
    return stored["board"]["megahertz"]


def _run_soundly(desk: "Desk") -> float:
    spell = desk.watch(_WINDOW_S)
    reports, due = spell.reports, desk.bench.signal.nominal_hz * _WINDOW_S
    is_whole = abs(len(reports) - due) <= 1 and not any(each.analogs["SAMPLES_MISSING"] for each in reports)
    if not is_whole or sum(each.valid for each in reports) < due / 2:  # the first pulse spoils a window
        raise RuntimeError(f"the emulated board is not measuring; it sent {spell.sent[-200:]!r}")
    return spell.idle_share


def _pico(desk: "Desk") -> Iterator[Figure]:
    for work, text in _PICO_LOADS.items():
        megahertz = _load(desk, "pico", text)
        desk.restart()
        desk.watch(_SETTLING_S)
        method = f"emulated RP2040 at {megahertz} MHz"
        yield Figure(f"Pico idle: {work}", 100 * _run_soundly(desk), "%", method, at_least=25)


def _pico2(desk: "Desk") -> Iterator[Figure]:
    from tinypmu_sim.pico.as_pico2 import AsPico2

    for work, text in _PICO2_LOADS.items():
        hz = 1e6 * _load(desk, "pico2", text)
        desk.restart(until=b"\xaa\x31")
        with AsPico2(desk.board) as counter:
            desk.watch(_SETTLING_S)
            counter.instructions.clear()
            _run_soundly(desk)
        shares = {part: 100 * count / _WINDOW_S / hz for part, count in counter.instructions.items()}
        method = f"instructions per cycle at 150 MHz, emulated; the kernels' part is {shares['kernels']:.1f}"
        yield Figure(f"Pico 2 busy: {work}", sum(shares.values()), "%", method, at_most=15)


def run() -> Iterator[Figure]:
    from tinypmu_sim.pico.board import IMAGE_VARIABLE
    from tinypmu_sim.pico.desk import Desk

    for name in BOARDS:
        size = sum(map(len, bundle(name).values()))
        yield Figure(f"Firmware for the {name}", size / 1000, "KB", "compiled by mpy-cross", at_most=48)
    if IMAGE_VARIABLE in os.environ:
        desk = Desk(Path(os.environ[IMAGE_VARIABLE]))
        desk.flash().check_returncode()
        yield from _pico2(desk)
        yield from _pico(desk)
