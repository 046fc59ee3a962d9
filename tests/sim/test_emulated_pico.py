"""A whole emulated Pico with stock MicroPython, handled as a user would. Each test takes minutes."""

import os
import signal
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest

from tinypmu.c37118 import Command, Decoder, Discarded, HeaderFrame, encode_command
from tinypmu.firmware.pico_settings import pico_cycles_per_s
from tinypmu.firmware.settings_file import SettingsFile, Table
from tinypmu.phasors.phasor_csv import read_phasors
from tinypmu_edge import status
from tinypmu_sim.pico.board import IMAGE_VARIABLE
from tinypmu_sim.pico.desk import SKEW_PPM, Desk

pytestmark = pytest.mark.skipif(
    IMAGE_VARIABLE not in os.environ, reason=f"set {IMAGE_VARIABLE} to a MicroPython .uf2 file for the RP2040"
)
CURRENTS = 'current_groups = 1\n[pico]\nconverter = "ad7606"\n'


@pytest.fixture(scope="module")
def flashed_memory():
    """The flash memory of a new board after `tinypmu flash`, which had a program of its owner's."""
    desk = Desk(Path(os.environ[IMAGE_VARIABLE]))
    desk.execute("open('main.py', 'w').close()")
    result = desk.flash()
    assert result.returncode == 0, result.stderr
    assert "main_before_1.py" in result.stderr and f"tinypmu monitor {desk.port}" in result.stderr
    desk.board.close()
    return bytes(desk.board.mcu.flash)


@pytest.fixture
def desk(flashed_memory):
    desk = Desk(Path(os.environ[IMAGE_VARIABLE]))
    desk.board.mcu.flash[:] = flashed_memory
    yield desk
    desk.board.close()


def reflash(desk, settings):
    result = desk.flash(settings)
    assert result.returncode == 0, result.stderr
    return result.stderr


def assert_refused(result, words):
    found, refusal = result.stderr.splitlines()
    assert result.returncode == 1 and "RP2040" in found and words in refusal


def check_steady(desk, spell, settings, seconds):
    """The heap is locked, so an allocation would end the stream. Return spent over planned cycles."""
    settings = SettingsFile(Table(tomllib.loads(settings), "")).settings(sample_rate_hz=2400)
    outcome = desk.judge(spell.reports, settings.groups - 1)
    megahertz = desk.board.pll.hz / 1e6
    print(f"\nTVE {outcome.tve_percent.max():.3f} %, idle {spell.idle_share:.1%} at {megahertz:g} MHz")
    assert len(outcome.time_s) >= 50 * seconds - 1 and np.allclose(np.diff(outcome.time_s), 0.02)
    assert outcome.valid.all() and outcome.synchronised.all()
    assert outcome.tve_percent.max() < 0.3
    assert not outcome.analog(status.SAMPLES_MISSING).any()
    assert np.ptp(outcome.analog(status.FRAMES_DROPPED)) == 0
    assert np.allclose(outcome.analog(status.CLOCK_SKEW_PPM), SKEW_PPM, atol=1)
    return (1 - spell.idle_share) * 1e6 * megahertz / pico_cycles_per_s(settings)


def check_idle(desk, settings):
    spell = desk.watch(1)
    assert check_steady(desk, spell, settings, 1) == pytest.approx(1, abs=0.05)
    assert spell.idle_share >= 0.25


@pytest.mark.parametrize("settings", ["", CURRENTS], ids=["adc", "ad7606"])
def test_flash_then_monitor(desk, tmp_path, settings):
    if settings:
        desk.watch(0.8)
        reflash(desk, settings)  # while it streams
    desk.await_lock()
    check_idle(desk, settings)
    # Idle time comes first: to monitor, a slow emulator seems stalled, and gets a flood of commands.
    command = desk.command("monitor", desk.port, "-o", tmp_path / "phasors.csv")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as monitor:
        spell = desk.watch(5, through_port=True)
        monitor.send_signal(signal.SIGINT)

    check_steady(desk, spell, settings, 5)
    seen = desk.judge(list(read_phasors(tmp_path / "phasors.csv")), int(bool(settings)))
    assert len(seen.time_s) > 150 and seen.tve_percent.max() < 0.3
    assert desk.board.resets == 0


@pytest.mark.parametrize(
    "settings",
    ['class = "M"', "sample_rate_hz = 5100", "sample_rate_hz = 3900\n" + CURRENTS],
    ids=["class_m", "adc_5100", "ad7606_3900"],
)
def test_it_holds_the_most_that_flash_allows(desk, settings):
    reflash(desk, settings)
    desk.await_lock()
    check_idle(desk, settings)


@pytest.mark.parametrize("settings", ["", CURRENTS], ids=["adc", "ad7606"])
def test_an_overrun_is_flagged_and_survived(desk, settings):
    if settings:
        reflash(desk, settings)
    desk.await_lock()
    reports = desk.watch(0.1).reports
    desk.board.stall(1.2)
    outcome = desk.judge(reports + desk.watch(1).reports, int(bool(settings)))

    assert outcome.analog(status.SAMPLES_MISSING).max() > 0.99 and not outcome.valid.all()
    assert outcome.valid[-10:].all() and outcome.synchronised[-10:].all()
    assert outcome.where(outcome.valid & outcome.synchronised).tve_percent.max() < 0.3
    assert desk.bench.time_s - outcome.time_s[-1] < 0.07, "it has not caught up"


@pytest.mark.parametrize("settings", ["", CURRENTS], ids=["adc", "ad7606"])
def test_a_converter_restarts_after_a_fifo_overrun(desk, settings):
    desk.watch(0.6)
    desk.store(settings)
    desk.restart()
    before = desk.watch(0.1).reports
    channel, led, blinks = desk.board.mcu.dma.channels[0], desk.board.mcu.gpio[25], []
    led.add_listener(lambda *states: blinks.append(states))
    channel.schedule_transfer = lambda: None
    desk.watch(0.002)
    del channel.schedule_transfer
    channel.schedule_transfer()

    after = desk.watch(0.7).reports

    assert before[-1].valid and after[-1].valid and not all(report.valid for report in after)
    rms = [[abs(report.phasors[name]) for name in ("VA", "VB", "VC")] for report in after if report.valid]
    assert np.allclose(rms, [1, 1.05, 0.9], rtol=0.003)
    assert blinks


def test_the_stop_phrase_leaves_a_repl_without_a_watchdog(desk):
    assert desk.watch(0.7).reports
    desk.board.usb.to_board += b"stop tinypmu"

    spell = desk.watch(6)

    assert spell.sent.endswith(b">>> ") and b"Error" not in spell.sent and desk.board.resets == 0


def test_a_bad_host_and_a_noisy_gps_line_cost_no_sample(desk):
    usb, random = desk.board.usb, np.random.default_rng(0)
    desk.await_lock()
    usb.is_reading = False
    spells = [desk.watch(0.7)]
    usb.is_reading = True
    spells.append(desk.watch(0.3))
    usb.set_port_open(False)
    usb.is_reading = False
    spells.append(desk.watch(0.3))
    usb.set_port_open(True)
    usb.is_reading = True
    usb.to_board += random.bytes(400) + b"\x03" * 40 + encode_command(1, Command.SEND_HEADER)
    desk.receiver.send(random.bytes(900))
    spells.append(desk.watch(1))

    outcome = desk.judge([report for spell in spells for report in spell.reports])
    assert outcome.valid.all() and outcome.synchronised.all() and outcome.tve_percent.max() < 0.3
    assert not outcome.analog(status.SAMPLES_MISSING).any()
    absent = round(np.ptp(outcome.time_s) * 50) + 1 - len(outcome.time_s)
    assert np.ptp(outcome.analog(status.FRAMES_DROPPED)) == absent > 10
    events = Decoder().feed(b"".join(spell.sent for spell in spells))
    assert sum(isinstance(event, HeaderFrame) for event in events) == 1
    assert not any(isinstance(event, Discarded) for event in events[1:])


def test_an_allocation_stops_the_loop_and_the_watchdog_restarts_it(desk):
    allocating = "from tinypmu_edge.port import Outbox\nOutbox.flush = lambda self: [self]\nimport main"
    assert b"MemoryError" in desk.execute(allocating)

    spell = desk.watch(5)

    assert desk.board.resets == 1 and spell.reports[-1].valid


def test_flash_recovers_a_board_in_any_state(desk):
    assert_refused(desk.flash("sample_rate_hz = 9600"), "cannot hold")

    desk.execute("import os; os.remove('tinypmu_edge/pmu.mpy'); open('tinypmu_edge/meter.py', 'w').close()")
    with subprocess.Popen(desk.command("flash", desk.port), stderr=subprocess.DEVNULL) as flash:
        desk.board.serve(until=lambda: b"draft.write" in desk.board.usb.to_board)
        flash.kill()
    reflash(desk, "id = 7\nscale = 230")

    desk.watch(0.1)
    assert "keeping" in reflash(desk, None)
    report = desk.watch(0.3).reports[-1]
    assert report.pmu == 7 and abs(report.phasors["VA"]) == pytest.approx(230, rel=0.003)

    desk.execute("open('tinypmu.json', 'a').write(' '); import gc; gc.collect()")
    desk.restart(until=b"settings are missing or damaged")
    assert_refused(desk.flash(), "settings on the board are damaged")
    reflash(desk, "id = 8")
