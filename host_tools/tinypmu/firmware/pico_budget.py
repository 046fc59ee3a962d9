"""Whether a board has the time and the memory for its settings.

The figures are fitted to the emulated boards, whose tests hold them to it.
"""

from array import array
from ast import literal_eval
from collections.abc import Callable
from typing import Any

from tinypmu_edge.design import window_taps
from tinypmu_edge.meter import Meter
from tinypmu_edge.records import rows
from tinypmu_edge.settings import Settings

from .bundle import KERNELS_MODULE, board_sources, bundle
from .settings_file import Table
from .translate import operations_per_sample

MAX_BUSY_SHARE, MAX_LOSING_SHARE = 0.75, 0.96
MIN_FREE_BYTES = 20_000

_PICO_MEGAHERTZ = (132, 192)
_ETHERNET_CLIENTS = 4
_LOSING_CHANNELS = 3  # all of the ADC's; an AD7606 loses only what clips, such as a fault's currents
_RING_BYTES, _BLOCK_S = 32768, 0.026  # as in `boards.pico.ring`


def _cycles_per_sample(settings: Settings, board: dict[str, Any], is_losing: bool) -> float:
    """A sample that is lost, clipped or faded takes the slower kernels. With a reference, all are faded."""
    rounds = board["oversampling"] if board["converter"] == "adc" else 1
    gathering = (50 + 11 * rounds) * (settings.channels + bool(board["reference_volts"]))
    whole, lossy = (
        operations_per_sample(settings, lossy) for lossy in (bool(board["reference_volts"]), True)
    )
    losing_share = is_losing * min(_LOSING_CHANNELS / settings.channels, 1)
    return 72 * whole + 64 * (lossy - whole) * losing_share + gathering


def pico_cycles_per_s(settings: Settings, board: dict[str, Any], is_losing: bool = False) -> float:
    """What an RP2040 spends, with every Ethernet client that it can have, and perhaps losing samples."""
    currents, taps = settings.current_groups, len(window_taps(settings))
    per_tick = 90_000 + 15_000 * currents
    per_report = 122_000 + 33_000 * currents + 3500 * taps * settings.groups
    if board["ethernet"]:
        per_tick += 30_000
        per_report += 20_000 + 45_000 * (_ETHERNET_CLIENTS + bool(board["ethernet"]["udp_to"]))
    slow = per_tick * settings.ticks_per_second + per_report * settings.report_rate
    return _cycles_per_sample(settings, board, is_losing) * settings.sample_rate_hz + slow


def _spare_hz(settings: Settings, board: dict[str, Any], megahertz: int) -> float:
    """How many more samples a second would leave it some idle time, and let it keep up through a loss."""
    return min(
        (share * megahertz * 1e6 - pico_cycles_per_s(settings, board, is_losing))
        / _cycles_per_sample(settings, board, is_losing)
        for is_losing, share in [(False, MAX_BUSY_SHARE), (True, MAX_LOSING_SHARE)]
    )


def pico_megahertz(settings: Settings, board: dict[str, Any], table: Table, lowest_hz: int) -> int:
    """The lower of an RP2040's two clocks that leaves it enough time."""
    for megahertz in _PICO_MEGAHERTZ:
        if (spare_hz := _spare_hz(settings, board, megahertz)) >= 0:
            return megahertz
    most_hz = (settings.sample_rate_hz + spare_hz) // 100 * 100
    remedy = f"set sample_rate_hz to {most_hz:g} or less"
    if most_hz < lowest_hz:
        remedy = "lower report_rate or current_groups"
    raise table.fault(
        f"a Pico cannot hold {settings.sample_rate_hz:g} samples/s, which with these settings would keep it "
        f"{describe_load(settings, board, megahertz)}; {remedy}, or use a Pico 2"
    )


def describe_load(settings: Settings, board: dict[str, Any], megahertz: int) -> str:
    whole, losing = (pico_cycles_per_s(settings, board, each) / megahertz / 1e4 for each in (False, True))
    return f"{whole:.0f} % busy ({losing:.0f} % while samples are lost)"


class _Tally:
    """Stands in for the kernels, to add up the buffers that the firmware asks for."""

    def __init__(self, source: str, phases: int) -> None:
        self.LAYOUTS, self.PHASES = literal_eval(source.rpartition("LAYOUTS = ")[2]), phases
        self.total_bytes = 0

    def floats(self, count: int) -> array:
        self.total_bytes += 4 * count + 32  # with its object, and the heap's rounding
        return array("f", bytes(4 * count))

    ints = floats

    def __getattr__(self, _kernel: str) -> Callable[..., int]:
        return lambda *_: 1


def needed_bytes(board_name: str, stored: dict[str, Any]) -> int:
    """Of MicroPython's heap, once the firmware runs."""
    settings, board = Settings(**stored["pmu"]), stored["board"]
    tally = _Tally(board_sources(board_name, stored)[KERNELS_MODULE], settings.phases)
    blocks = settings.groups + bool(board["reference_volts"])
    Meter(
        settings,
        tally,
        [rows(tally, "Sample", int(_BLOCK_S * settings.sample_rate_hz)) for _ in range(blocks)],
    )
    code_bytes = sum(map(len, bundle(board_name, stored).values()))
    object_bytes = 20_000 + 1500 * settings.groups + 10_000 * bool(board["ethernet"])
    return code_bytes + object_bytes + tally.total_bytes + _RING_BYTES


def free_bytes(board_name: str, stored: dict[str, Any], heap_bytes: int, table: Table) -> int:
    """What the firmware would leave of this heap. Too little is refused."""
    needed = needed_bytes(board_name, stored)
    if heap_bytes - needed < MIN_FREE_BYTES:
        raise table.fault(
            f"this board has {heap_bytes // 1000} KB of memory, and these settings need {needed // 1000} KB "
            f"and {MIN_FREE_BYTES // 1000} to spare; lower sample_rate_hz or current_groups, raise class M's "
            "report_rate, or install the plain Pico build of MicroPython, which leaves the most"
        )
    return heap_bytes - needed
