"""The Cortex-M0+ machine code, on the RP2040's real boot ROM, against the host's kernels."""

import numpy as np
import pytest

from tinypmu.firmware.compiled import compiled_kernels
from tinypmu.firmware.hosted import HostedPmu, decode_reports
from tinypmu.firmware.translate import firmware_kernels, translate
from tinypmu.firmware.translate.trace import slots_of, trace
from tinypmu_edge.kernels.language import Record, kernel, select
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc, Gap
from tinypmu_sim.clocks import Oscillator
from tinypmu_sim.pico.rom_kernels import RomKernels
from tinypmu_sim.rig import EPOCH, Rig
from tinypmu_sim.signals import steady

PROGRAMS = [trace(function) for function in firmware_kernels() if function.translated_by == "tracing"]
ROWS = 3


@pytest.fixture(scope="module")
def rom():
    return RomKernels()


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.name)
def test_each_kernel_agrees_bit_for_bit_on_random_slots(rom, program):
    random, compared = np.random.default_rng(0), 0
    kinds = {argument: list(slots_of(argument.type).values()) for argument in program.buffers}
    theirs = {a: rom.floats(len(kinds[a]) * (ROWS + 1 if a.row_slots else 1)) for a in program.buffers}
    span = rom.ints(4)
    span[:] = ROWS, 1, 0, 1
    lowest = 0 if any(value.op == "sqrt" for value in program.values) else -2
    for trial in range(8):
        ours = {a: random.uniform(lowest * (trial % 2), 2, len(theirs[a])).astype(np.float32) for a in theirs}
        for argument, buffer in ours.items():
            theirs[argument][:] = buffer
            is_int = np.resize([kind is int for kind in kinds[argument]], len(buffer))
            buffer[is_int] = theirs[argument].view(np.int32)[is_int] = random.integers(
                -9999, 9999, is_int.sum()
            )
        integers = {a: int(random.integers(-(2**24), 2**24)) >> 3 * trial for a in program.arguments}

        results = [
            getattr(kernels, program.name)(
                *[(integers | given)[a] for a in program.arguments], *[span][: len(program.rows)]
            )
            for kernels, given in [(compiled_kernels(), ours), (rom, theirs)]
        ]

        written = [(ours[s.argument], theirs[s.argument], s) for s in program.stores]
        pairs = [
            (a[s.index :: s.argument.row_slots or len(a)], b[s.index :: s.argument.row_slots or len(a)])
            for a, b, s in written
        ]
        if abs(results[0]) < 2**31 and not any(np.isnan(a).any() for a, _ in pairs):  # the ROM has no NaN
            compared += 1
            assert results[0] == results[1] and all(np.array_equal(a, b) for a, b in pairs)
    assert compared >= 4


def test_the_loop_sends_the_same_bytes(monkeypatch):
    monkeypatch.setattr("tinypmu.firmware.hosted._ROWS", 64)
    settings = Settings(sample_rate_hz=800, current_groups=1)
    signal = steady(50, -0.7, 230, unbalance=(1, 1.2, 0.8), currents=[5 - 1j])
    rig = Rig(settings, signal, 0.15, Adc(noise_rms=0.01, loss=0.1, gaps=[Gap(0.13, 0.005)]), Oscillator(30))

    def run(kernels):
        return b"".join(map(HostedPmu(settings, pulses=[(9.25, EPOCH)], kernels=kernels).feed, rig.blocks()))

    sent = run(RomKernels())

    assert sent == run(compiled_kernels())
    assert abs(list(decode_reports([sent]))[-1].phasors["VB"]) == pytest.approx(1.2 * 230, rel=0.01)


class Pair(Record):
    a: float
    b: float
    less: float
    negative: float
    positive: float
    floor: float


@kernel
def corners(pair: Pair) -> int:
    pair.less, pair.negative = select(pair.a < pair.b, 1, 0), select(pair.a < 0, 1, 0)
    pair.positive = select(pair.a > 0, 1, 0)
    pair.a, pair.b, pair.floor = -pair.b, pair.a, pair.a // 1
    return pair.b


def test_signs_zeros_and_swaps():
    kernels = RomKernels(translate("rom", [corners]))
    pair, values = kernels.floats(6), [-1e6 - 0.5, -2, -1.5, -0.25, -0.0, 0.0, 0.25, 1.5, 2, 1e9]
    for a in values:
        for b in [*values, -np.inf, np.inf]:
            pair[:2] = a, b
            assert kernels.corners(pair) == int(a)
            assert list(pair) == [-b, a, a < b, a < 0, a > 0, a // 1]
