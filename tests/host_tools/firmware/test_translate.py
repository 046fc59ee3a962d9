"""The translator's targets against each other, and against numpy on the untranslated kernel."""

import operator
from binascii import crc_hqx

import numpy as np
import pytest

from support import real_data, tinypmu
from tinypmu.firmware.compiled import load_source
from tinypmu.firmware.hosted import HostedPmu, decode_reports
from tinypmu.firmware.translate import translate
from tinypmu.waveforms.formats import open_recording
from tinypmu_edge.kernels import wire
from tinypmu_edge.kernels.language import Record, Row, kernel, select, stop_if
from tinypmu_edge.settings import Settings
from tinypmu_sim.cortex import CortexKernels
from tinypmu_sim.pico.rom_kernels import RomKernels

SLOTS = [f"x{index}" for index in range(48)]  # more than the FPU has registers
Many = type("Many", (Record,), {"__annotations__": dict.fromkeys(SLOTS, float)})
OPERATIONS = [
    operator.add,
    operator.sub,
    lambda a, b: a * b * 0.25,
    lambda a, b: a / (b * b + 1),
    lambda a, b: (a * a + 0.5) ** 0.5 - b,
    lambda a, b: select(a < b, a, -b),
    lambda a, b: select(a > 0.5, b, 2.0) + a // 1,
    lambda a, b: b,
]


def random_kernel(seed):
    @kernel
    def scramble(record: Many, count: int) -> int:
        random = np.random.default_rng(seed)
        values = [getattr(record, slot) for slot in SLOTS] + [count]
        for _ in range(120):
            a, b = random.integers(len(values), size=2)
            values.append(OPERATIONS[random.integers(len(OPERATIONS))](values[a], values[b]))
        for slot in SLOTS:
            setattr(record, slot, values[random.integers(len(values))])
        return values[-1] * 100

    return scramble


@pytest.mark.parametrize("seed", range(20))
def test_fpu_code_survives_register_pressure(seed):
    scramble, start = random_kernel(seed), np.random.default_rng(seed).normal(size=48).astype(np.float32)
    expected = Many()
    vars(expected).update(zip(SLOTS, start, strict=True))
    returned = scramble(expected, np.float32(-3))

    cortex = CortexKernels(translate("fpu", [scramble]))
    record = cortex.floats(len(SLOTS))
    record[:] = start
    assert cortex.scramble(record, -3) == int(returned)
    assert list(record) == [getattr(expected, slot) for slot in SLOTS]


def test_a_clobbered_register_is_noticed():
    source = translate("fpu", [random_kernel(0)])
    cortex = CortexKernels("\n".join(line for line in source.splitlines() if "# vp" not in line))
    with pytest.raises(AssertionError, match="does not restore"):
        cortex.scramble(cortex.floats(len(SLOTS)), 0)


class Number(Row):
    value: float


@kernel
def add_until_negative(record: Many, number: Number) -> None:
    stop_if(number.value < 0)
    record.x0 += number.value


@pytest.mark.parametrize("target", ["fpu", "rom", "numba"])
@pytest.mark.parametrize(("count", "total", "left"), [(2, 6, 0), (4, 6, 2)])
def test_a_kernel_stops_before_a_row(target, count, total, left):
    source = translate(target, [add_until_negative])
    kernels = {"fpu": CortexKernels, "rom": RomKernels, "numba": load_source}[target](source)
    record, numbers, span = kernels.floats(len(SLOTS)), kernels.floats(5), kernels.ints(2)
    numbers[:], span[:] = [1, 2, 4, -8, 16], [count, 1]
    assert kernels.add_until_negative(record, numbers, span) == left and record[0] == total


@pytest.mark.parametrize(("target", "emulate"), [("fpu", CortexKernels), ("rom", RomKernels)])
def test_the_crc_in_assembler(target, emulate):
    kernels = emulate(translate(target, [wire.crc]))
    frame = kernels.floats(64).view(np.uint8)
    frame[:] = np.random.default_rng(0).permutation(256)
    for length in 0, 1, 18, 256:
        assert kernels.crc_by_hand(frame, length) == crc_hqx(frame[:length].tobytes(), 0xFFFF)


def test_a_kernel_that_branches_is_refused():
    @kernel
    def branch(record: Many) -> None:
        record.x0 = 1.0 if record.x1 < 0 else 2.0

    with pytest.raises(TypeError, match="select"):
        translate("numba", [branch])


@pytest.mark.parametrize(("pmu_class", "phases"), [("P", 3), ("M", 3), ("P", 1)])
def test_machine_code_equals_numba_bit_for_bit_on_a_real_recording(pmu_class, phases):
    recording = open_recording(real_data("waveforms/gen_50hz_5760.cfg"), print)
    by_name = {channel.name: channel for channel in recording.channels}
    channels = [by_name[f"{kind}{phase}_G1"] for kind in "VI" for phase in "ABC"[:phases]]
    values = np.concatenate([block.values for block in recording.read(channels)])
    values[np.random.default_rng(0).random(values.shape) < 0.005] = np.nan
    values[9000:10_000] = np.nan
    values[12_000:12_600][abs(values[12_000:12_600]) > 4500] = np.inf
    pulses = [(100 + 5760.1 * second, 1_797_000_000 + second) for second in range(5)]

    wiring = "three-phase" if phases == 3 else "single-phase"
    settings = Settings(sample_rate_hz=5760, current_groups=1, pmu_class=pmu_class, wiring=wiring)
    board, host = (
        HostedPmu(settings, pulses=pulses, kernels=k)
        for k in (CortexKernels(translate("fpu", phases=phases)), None)
    )
    frames = board.feed((values, None))
    assert host.feed((values, None)) == frames
    for on_board, on_host in zip(board.pmu.meter.groups, host.pmu.meter.groups, strict=True):
        assert on_board.state.tobytes() == on_host.state.tobytes()
    assert sum(report.valid for report in decode_reports([frames])) > 100


def test_build_writes_compiled_modules(tmp_path):
    assert tinypmu("build", "--board", "pico2", "-o", tmp_path).returncode == 0
    header = (tmp_path / "tinypmu_edge/translated.mpy").read_bytes()[:3]
    assert header[:2] == b"M\x06" and header[2] >> 2 & 15 == 7  # armv7emsp in py/persistentcode.h
