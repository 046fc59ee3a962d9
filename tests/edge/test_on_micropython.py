"""The shipped loop on real MicroPython, where any allocation outside a kernel raises MemoryError."""

import ast

import numpy as np
import pytest

from support import run_on_micropython, run_on_ulab
from tinypmu.c37118 import Command, ConfigurationFrame, Decoder, Discarded, HeaderFrame, encode_command
from tinypmu.firmware.bundle import sources
from tinypmu.firmware.hosted import decode_reports
from tinypmu.firmware.packets import packets
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc, Gap
from tinypmu_sim.clocks import Gps, Oscillator
from tinypmu_sim.micropython_process import RUN_BOARD, board_files
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

RUNTIMES = pytest.mark.parametrize("run", [run_on_micropython, run_on_ulab])
# The low half of the Unix second rolls over during the run; the second is far beyond a small integer.
EPOCH = 0x6B1C_0000 - 3


def files_for(rig, commands=b""):
    files = board_files(rig.settings, rig.start, True, ("packets", "commands", "frames"))
    return files | {"packets": b"".join(packets(rig.blocks(50), rig.pulses())), "commands": commands}


@RUNTIMES
@pytest.mark.parametrize("pmu_class", "PM")
def test_loop_runs_with_the_heap_locked(run, pmu_class, tmp_path):
    settings = Settings(id_code=7, sample_rate_hz=2400, current_groups=1, pmu_class=pmu_class)
    signal = steady(50, 0.4, 230, currents=[5 - 1j])
    adc = Adc(loss=0.2, gaps=[Gap(1.1, 0.3)])
    rig = Rig(settings, signal, 3.2, adc, Oscillator(skew_ppm=30), Gps(), start_s=0.6, epoch=EPOCH)
    asked = [Command.STOP, Command.START, *range(3, 7)]
    commands = b"".join(b"\xaa\x41noise" * 20 + encode_command(7, command) for command in asked)

    run(RUN_BOARD, files_for(rig, commands), tmp_path)

    frames = (tmp_path / "frames").read_bytes()
    events = Decoder().feed(frames)
    assert {event.kind for event in events if isinstance(event, ConfigurationFrame)} == {1, 2, 3}
    assert any(isinstance(event, HeaderFrame) for event in events)
    assert not any(isinstance(event, Discarded) for event in events)
    locked = rig.judge(decode_reports([frames])).between(2.5, 3.6)
    assert np.allclose(locked.time_s, np.arange(125, 180) / 50)
    assert locked.valid.all() and locked.synchronised.all()
    assert locked.tve_percent.max() < 0.1


@RUNTIMES
def test_an_allocation_in_the_loop_is_noticed(run):
    files = files_for(Rig(Settings(sample_rate_hz=2400), steady(), 0.1, gps=Gps()))
    allocating = "from tinypmu_edge.port import Outbox\nOutbox.flush = lambda self: [self]\n"
    with pytest.raises(AssertionError, match="MemoryError"):
        run(allocating + RUN_BOARD, files)


def test_no_method_assigns_through_a_tuple():
    """MicroPython spares the tuple only for up to three bare values, and a formatter may add brackets.

    The runs above would miss one on a rare path.
    """
    found = []
    for path, source in sources("flat").items():
        classes = [node for node in ast.parse(source).body if isinstance(node, ast.ClassDef)]
        methods = [node for each in classes for node in each.body if isinstance(node, ast.FunctionDef)]
        methods = [method for method in methods if method.name != "__init__"]
        for node in (node for method in methods for node in ast.walk(method)):
            if isinstance(node, ast.Assign) and isinstance(value := node.value, ast.Tuple):
                is_bracketed = value.end_lineno > value.lineno
                found += [f"{path}:{node.lineno}"] * (is_bracketed or len(value.elts) > 3)
    assert not found
