"""The firmware's cost: instructions on a Cortex-M33, speed on this computer, and heap."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tinypmu.firmware.bundle import KERNELS_MODULE, bundle, write_files
from tinypmu.firmware.compiled import compiled_kernels
from tinypmu.firmware.hosted import HostedPmu, sample_rows
from tinypmu.firmware.packets import packets
from tinypmu.firmware.translate import translate
from tinypmu.firmware.translate.trace import trace
from tinypmu_edge.kernels import rftekf
from tinypmu_edge.kernels.language import Record, kernel
from tinypmu_edge.matrix_form import KNOWN_GAMMA
from tinypmu_edge.records import record, rows
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc
from tinypmu_sim.benchmarks import Figure, _gcc
from tinypmu_sim.clocks import Gps
from tinypmu_sim.cortex import CortexKernels
from tinypmu_sim.micropython_process import find_ulab, firmware_files
from tinypmu_sim.papers import wang
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

_RATE_HZ = 10_000
_EMULATED = "emulated Cortex-M33"
_MEASURED = "measured, CPU time"


class Measurement(Record):
    alpha: float
    beta: float
    gamma: float


@kernel
def filter_step(f: rftekf.Filter, y: Measurement) -> None:
    rftekf.predict(f, rftekf.turn_per_sample(f))
    weight = y.gamma * y.gamma
    rftekf.update(f, [y.gamma * y.alpha - weight * f.alpha.re, y.gamma * y.beta - weight * f.beta.re], weight)


def _rig(seconds: float, current_groups: int = 0, loss: float = 0.1, **options: Any) -> Rig:
    defaults: dict[str, Any] = {
        "nominal_hz": 60,
        "sample_rate_hz": _RATE_HZ,
        "current_groups": current_groups,
    }
    settings = Settings(**defaults | options)
    return Rig(
        settings,
        steady(settings.nominal_hz, 0.1, currents=[1] * current_groups),
        seconds,
        Adc(loss=loss),
        gps=Gps(),
        start_s=0.9,
    )


def _filter_step() -> Iterator[Figure]:
    cortex = CortexKernels(translate("fpu", [filter_step]), count_instructions=True)
    buffers = record(cortex, "Filter"), record(cortex, "Measurement")
    cortex.filter_step(*buffers)
    yield Figure("Filter step", cortex.instructions["filter_step"], "instructions", _EMULATED, at_most=430)
    if code := _gcc.machine_code(trace(filter_step)):
        cortex.load("gcc", code)(*buffers)
        yield Figure(
            "  the same operations from gcc -O2", cortex.instructions["gcc"], "instructions", _EMULATED
        )


def _instructions_per_sample(current_groups: int = 0, loss: float = 0.0, **options: Any) -> float:
    """Of every float kernel, those that run once a tick or a report included; after start-up."""
    rig = _rig(0.2, current_groups, loss, **options)
    cortex = CortexKernels(translate("fpu", phases=rig.settings.phases), count_instructions=True)
    hosted, rows = (
        HostedPmu(rig.settings, rig.start, rig.pulses(), cortex),
        round(0.1 * rig.settings.sample_rate_hz),
    )
    for block in rig.blocks(rows):
        cortex.instructions.clear()
        hosted.feed(block)
    return cortex.instructions.total() / rows


def _per_sample() -> Iterator[Figure]:
    millions = 9600e-6 * _instructions_per_sample(nominal_hz=50, sample_rate_hz=9600)
    yield Figure("Kernels, three voltages at 9600 Hz", millions, "million/s", _EMULATED, at_most=4.3)
    for loss, state, most, most_per_current in (0, "none lost", 450, 150), (0.3, "30 % lost", 900, 550):
        voltage, with_current = (_instructions_per_sample(groups, loss) for groups in (0, 1))
        single = _instructions_per_sample(0, loss, wiring="single-phase")
        yield Figure(f"Per sample, {state}: three voltages", voltage, "instructions", _EMULATED, at_most=most)
        yield Figure(
            "  each current group",
            with_current - voltage,
            "instructions",
            _EMULATED,
            at_most=most_per_current,
        )
        yield Figure("  a single phase instead", single, "instructions", _EMULATED, at_most=0.6 * most)
    more = 100 * (_instructions_per_sample(1, pmu_class="M") / _instructions_per_sample(1) - 1)
    yield Figure("Class M beyond class P", more, "%", _EMULATED, at_most=20)


def _times_real_time(work: Callable[[], object], seconds: float) -> float:
    costs_s = []
    for _ in range(5):
        began_s = time.process_time()
        work()
        costs_s.append(time.process_time() - began_s)
    return seconds / min(costs_s)


def _host() -> Iterator[Figure]:
    rig, kernels, seconds = _rig(10, loss=0), compiled_kernels(), 10
    (block,) = rig.blocks(seconds * _RATE_HZ)
    hosted = HostedPmu(rig.settings)
    whole = _times_real_time(lambda: hosted.feed(block), seconds)
    samples, span = sample_rows(block).ravel(), np.array([seconds * _RATE_HZ, 0, 0], np.int32)
    buffers = hosted.pmu.meter.groups[0].state, samples, rows(kernels, "Completed", seconds * _RATE_HZ), span
    alone = _times_real_time(lambda: kernels.track_voltage(*buffers), seconds)
    case = wang.Case("", (1, 1, 1), (0, 120, 240), {}, rate_hz=_RATE_HZ, seconds=0.2)
    matrix = _times_real_time(lambda: wang.track(case, KNOWN_GAMMA, 0), case.seconds)
    yield Figure("Compiled per-sample kernel at 10 kHz", alone, "x real time", _MEASURED, at_least=200)
    yield Figure("  the whole loop, to frames", whole, "x real time", _MEASURED)
    yield Figure("  the numpy matrix form", matrix, "x real time", _MEASURED)


_HEAP_STAGES = [
    """
import gc, micropython, uctypes
from tinypmu_edge import translated as kernels
packets = open("packets", "rb")
class Link:
    read = lambda self, buffer: 0
    write = lambda self, buffer, start, count: count
def refused_allocations():
    kernels.on_entry, kernels.on_exit = micropython.heap_unlock, micropython.heap_lock
    micropython.heap_lock()
    count = 0
    while not feed.ended:
        try:
            pmu.step()
        except MemoryError:
            count += 1
    micropython.heap_unlock()
    return count
""",
    """
from tinypmu_edge.boards.feed import Feed
feed = Feed(kernels, 2, packets)
""",
    """
from tinypmu_edge.pmu import Pmu
from tinypmu_edge.settings import Settings
pmu = Pmu(Settings(nominal_hz=60, sample_rate_hz=10000, current_groups=1), kernels, feed, feed.pulses, Link())
""",
]


def _heap() -> Iterator[Figure]:
    """The machine code takes the place of the flat kernels, which are loaded before the count starts."""
    if not (ulab := find_ulab()):
        print("left out the heap: it needs node, and `make tools` in a checkout", file=sys.stderr)
        return
    files = {path: code for path, code in bundle("pico2").items() if "boards/pico" not in path}
    machine_code = files.pop(KERNELS_MODULE.replace(".py", ".mpy"))
    rig = _rig(1.3, current_groups=1)
    files["packets"] = b"".join(packets(rig.blocks(), rig.pulses()))
    scripts = [part for stage in _HEAP_STAGES for part in (stage, "gc.collect()", "print(gc.mem_alloc())")]
    with tempfile.TemporaryDirectory() as folder:
        write_files(firmware_files() | files, Path(folder))
        for path in files.keys() - {"packets"}:
            Path(folder, path).with_suffix(".py").unlink(missing_ok=True)
        in_use = subprocess.check_output([*ulab, *scripts, "print(refused_allocations())"], cwd=folder)
    bare, fed, started, refused = map(int, in_use.split())
    in_use_kb, method = (started - fed + len(machine_code)) / 1000, "measured on 32-bit MicroPython"
    yield Figure("Heap, one voltage and one current group", in_use_kb, "KB", method, at_most=48)
    yield Figure("  and the source of samples, here 128 rows", (fed - bare) / 1000, "KB", method)
    yield Figure("  allocations in 13,000 samples", refused, "", method, at_most=0)


def run() -> Iterator[Figure]:
    for part in _filter_step, _per_sample, _host, _heap:
        yield from part()
