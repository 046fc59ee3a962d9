"""With `pytest --port PORT` the tests that take `device` or `port` run on that board."""

import numpy as np
import pytest

from support import assert_one_line_error, missing_tool, tinypmu
from tinypmu.errors import UserError
from tinypmu_edge.settings import Settings
from tinypmu_sim.hil import open_device
from tinypmu_sim.hil.boards import virtual_board
from tinypmu_sim.hil.checks import check, scenarios
from tinypmu_sim.micropython_process import find_micropython, firmware_files
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

SHORT = Rig(Settings(sample_rate_hz=2400), steady(rms=230), seconds=0.2)
LOSSY = scenarios()["lost samples, a short gap and a long one"]


@pytest.fixture(autouse=True)
def _needs_a_board_or_micropython(port):
    if not port and not find_micropython():
        missing_tool("micropython")


@pytest.fixture
def device(port):
    with open_device(port) as opened:
        yield opened


def measured(device, rig, blocks=None):
    return rig.judge(device.measure(rig.settings, blocks or rig.blocks(), rig.start, rig.pulses()))


def test_the_command_passes_every_scenario(port):
    result = tinypmu("hil", *[port] if port else [], timeout=3600)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("time per sample") == result.stdout.count("heap growth") == len(scenarios())
    assert result.stdout.endswith("passed\n")


def test_a_single_phase_board_is_given_a_single_phase():
    with open_device(None, "single-phase") as device:
        assert device.wiring() == "single-phase"
        for scenario in scenarios(device.wiring()).values():
            assert [each for each in check(device, scenario)[0] if not each.passed] == []


def test_one_device_takes_one_set_of_settings_after_another(device):
    for nominal_hz, scale in [(50, 2.0), (60, 0.5)]:
        settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=np.float64(2400), scale=np.full(3, scale))
        outcome = measured(device, Rig(settings, steady(nominal_hz, rms=100), seconds=0.2))
        assert outcome.valid[-5:].all()
        assert outcome.phasors[-5:, 0] == pytest.approx(100 * scale, rel=1e-3)
        assert device.usage.samples == 480
        assert device.usage.busy_us > 0
        assert device.usage.heap_growth_bytes == 0


def test_bytes_that_a_terminal_obeys_are_data(device):
    [(values, gamma)] = SHORT.blocks()
    words = values.astype("<f4").view("<u4")
    low_bytes = np.resize([0x03, 0x04, 0x0A, 0x0D, 0x11, 0x13, 0x1A, 0x1C, 0x7F], words.shape)
    marked = (words >> 8 << 8 | low_bytes.astype("<u4")).view("<f4")
    outcome = measured(device, SHORT, [(marked, gamma)])
    assert outcome.valid[-5:].all()
    assert outcome.tve_percent[-5:].max() < 0.01


def test_a_run_that_the_computer_breaks_off_leaves_the_device_usable(device):
    with pytest.raises(ValueError, match="needs 3 columns"):
        measured(device, SHORT, [*SHORT.blocks(), (np.zeros((8, 6)), None)])
    assert measured(device, SHORT).valid[-1]


def test_a_missing_port_is_one_line(tmp_path):
    assert_one_line_error(tinypmu("hil", tmp_path / "ttyACM9"), "ttyACM9")


def with_fault(module, addition):
    files = firmware_files()
    files[f"tinypmu_edge/{module}.py"] += addition.encode()
    return virtual_board(files)


@pytest.mark.parametrize(
    ("module", "addition", "failing"),
    [
        ("design", "radians = lambda degrees: 0.01", {"TVE, %", "phasors against the host's, ppm"}),
        ("design", "radians = lambda degrees: 0.0005", {"phasors against the host's, ppm"}),
        ("status", "DATA_INVALID = 0", {"reports flagged wrongly", "stamps or STATs unlike the host's"}),
        (
            "translated",
            "kept, _retune = [], retune\ndef retune(a, b):\n on_entry(); kept.append(0); on_exit()\n"
            " return _retune(a, b)",
            {"heap growth, bytes"},
        ),
    ],
)
def test_faulty_firmware_fails_its_checks(module, addition, failing):
    with with_fault(module, addition) as device:
        checks, _ = check(device, LOSSY)
    assert failing <= {each.name for each in checks if not each.passed}


def test_an_allocation_in_the_loop_is_caught():
    allocating = "_step = Pmu.step\nPmu.step = lambda self: [_step(self)][0]"
    with with_fault("pmu", allocating) as device, pytest.raises(UserError, match="heap is locked"):
        measured(device, SHORT)


def test_old_firmware_is_told_to_flash():
    with with_fault("boards/hil", "del run") as device, pytest.raises(UserError, match="tinypmu flash"):
        measured(device, SHORT)
