"""The translator's targets against each other, and against numpy on the untranslated kernel."""

import operator

import numpy as np
import pytest

from support import real_data, tinypmu
from tinypmu.firmware.hosted import HostedPmu, decode_reports
from tinypmu.firmware.translate import translate
from tinypmu.waveforms.formats import open_recording
from tinypmu_edge.kernels.language import Record, kernel, select
from tinypmu_edge.settings import Settings
from tinypmu_sim.cortex import CortexKernels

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


def test_a_kernel_that_branches_is_refused():
    @kernel
    def branch(record: Many) -> None:
        record.x0 = 1.0 if record.x1 < 0 else 2.0

    with pytest.raises(TypeError, match="select"):
        translate("numba", [branch])


@pytest.mark.parametrize("pmu_class", "PM")
def test_machine_code_equals_numba_bit_for_bit_on_a_real_recording(pmu_class):
    recording = open_recording(real_data("waveforms/gen_50hz_5760.cfg"), print)
    by_name = {channel.name: channel for channel in recording.channels}
    channels = [by_name[f"{kind}{phase}_G1"] for kind in "VI" for phase in "ABC"]
    values = np.concatenate([block.values for block in recording.read(channels)])
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    values[9000:10_000] = np.nan
    values[12_000:12_600][abs(values[12_000:12_600]) > 4500] = np.inf
    pulses = [(100 + 5760.1 * second, 1_797_000_000 + second) for second in range(5)]

    settings = Settings(sample_rate_hz=5760, current_groups=1, pmu_class=pmu_class)
    board, host = (
        HostedPmu(settings, pulses=pulses, kernels=k) for k in (CortexKernels(translate("fpu")), None)
    )
    frames = board.feed((values, None))
    assert host.feed((values, None)) == frames
    for on_board, on_host in zip(board.pmu.meter.groups, host.pmu.meter.groups, strict=True):
        assert on_board.tobytes() == on_host.tobytes()
    assert sum(report.valid for report in decode_reports([frames])) > 100


def test_build_writes_compiled_modules(tmp_path):
    assert tinypmu("build", "--board", "pico2", "-o", tmp_path).returncode == 0
    header = (tmp_path / "tinypmu_edge/translated.mpy").read_bytes()[:3]
    assert header[:2] == b"M\x06" and header[2] >> 2 & 15 == 7  # armv7emsp in py/persistentcode.h
