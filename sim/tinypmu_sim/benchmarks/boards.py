"""The Pico and Pico 2: the size of their firmware and, given MicroPython images, how busy it keeps them."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from tinypmu.c37118 import Command, encode_command
from tinypmu.firmware.bundle import BOARDS, bundle
from tinypmu.firmware.hosted import decode_reports

from . import Figure

if TYPE_CHECKING:
    from tinypmu_sim.pico.desk import Desk

_CURRENTS = 'current_groups = 1\n[pico]\nconverter = "ad7606"\n'
_SINGLE_PHASE = 'wiring = "single-phase"\n'
_FASTEST = "nominal_hz = 60\nsample_rate_hz = 10000\n" + _CURRENTS
_ETHERNET = 'ip_address = "192.0.2.50"\n'
_LARGEST = (
    'nominal_hz = 60\nclass = "M"\nreport_rate = 10\n' + _CURRENTS + _ETHERNET + 'udp_to = "192.0.2.9"\n'
)
_SETTLING_S, _WINDOW_S = 0.3, 1.0  # a whole second holds a pulse and its sentences


def _idle_percent(desk: "Desk", settings: str, lost_share: float = 0.0, clients: int = 0) -> float:
    desk.install(settings)
    desk.sensors.error_share = 1 - (1 - lost_share) ** (1 / desk.stored["board"]["oversampling"])
    with ExitStack() as stack:
        desk.board.run(1, until=lambda: len(desk.w5500.listening_ports) >= clients)
        peers = [
            stack.enter_context(socket.create_connection(desk.w5500.tcp_address, 1)) for _ in range(clients)
        ]
        for peer in peers:
            peer.sendall(encode_command(1, Command.SEND_CFG2) + encode_command(1, Command.START))
        desk.watch(_SETTLING_S)
        spell = desk.watch(_WINDOW_S)
        heard = [len(list(decode_reports([peer.recv(1 << 20)]))) for peer in peers]
    reports, due = spell.reports, desk.settings.report_rate * _WINDOW_S
    missing = max(report.analogs["SAMPLES_MISSING"] for report in reports)
    is_whole = abs(len(reports) - due) <= 1 and missing <= 2 * lost_share and min(heard, default=due) >= due
    if not is_whole or sum(report.valid for report in reports) < due / 2:  # the first pulse spoils a window
        raise RuntimeError(f"the emulated board is not measuring; it sent {spell.sent[-200:]!r}")
    return 100 * spell.idle_share


def _method(desk: "Desk") -> str:
    return f"cycles of an emulated {desk.board.chip_name} at {desk.board.hz / 1e6:g} MHz"


def _pico(desk: "Desk") -> Iterator[Figure]:
    for work, settings, lost_share, target in [
        ("ADC, 2.4 kHz", "", 0.0, 45),
        ("ADC, 2.4 kHz, 30 % of samples lost", "", 0.3, 25),
        ("ADC, 2.4 kHz, single phase", _SINGLE_PHASE, 0.0, 45),
        ("AD7606 with currents, 2.4 kHz", _CURRENTS, 0.0, 30),
    ]:
        idle = _idle_percent(desk, settings, lost_share)
        yield Figure(f"Pico idle: {work}", idle, "%", _method(desk), at_least=target)


def _pico2(desk: "Desk") -> Iterator[Figure]:
    for work, settings in [
        ("ADC, 9.6 kHz", ""),
        ("ADC, 9.6 kHz, single phase", _SINGLE_PHASE),
        ("AD7606 with currents, 10 kHz, 60 Hz", _FASTEST),
    ]:
        busy = 100 - _idle_percent(desk, settings)
        yield Figure(f"Pico 2 busy: {work}", busy, "%", _method(desk), at_most=14)
    busy = 100 - _idle_percent(desk, _FASTEST + _ETHERNET, clients=2)
    yield Figure("Pico 2 busy: the same, with Ethernet and two clients", busy, "%", _method(desk), at_most=18)


def _pico_w(desk: "Desk") -> Iterator[Figure]:
    desk.install(_LARGEST)
    work = "class M at 10 reports/s, currents and Ethernet"
    yield Figure(f"Pico W's free heap: {work}", desk.free_bytes() / 1000, "KB", "emulated", at_least=20)


def run() -> Iterator[Figure]:
    from tinypmu_sim.pico.board import find_image
    from tinypmu_sim.pico.desk import Desk

    for name in BOARDS:
        size = sum(map(len, bundle(name).values()))
        yield Figure(f"Firmware for the {name}, every module", size / 1000, "KB", "mpy-cross", at_most=64)
    for kind, figures in [("pico2", _pico2), ("pico", _pico), ("pico_w", _pico_w)]:
        if image := find_image(kind):
            with closing(Desk(image)) as desk:
                yield from figures(desk)
