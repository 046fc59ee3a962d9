"""A board handled as a user would: flashed, monitored and tested."""

import signal
import subprocess
import tomllib
from contextlib import suppress

import numpy as np
import pytest

from support import ROOT
from tinypmu.errors import UserError
from tinypmu.firmware.pico_budget import (
    MAX_BUSY_SHARE,
    MAX_LOSING_SHARE,
    MIN_FREE_BYTES,
    free_bytes,
    needed_bytes,
    pico_cycles_per_s,
)
from tinypmu.firmware.pico_models import MODELS
from tinypmu.firmware.pico_settings import stored_settings
from tinypmu.firmware.settings_file import SettingsFile, Table
from tinypmu.phasors.phasor_csv import read_phasors
from tinypmu_edge import status
from tinypmu_sim.pico.desk import RMS_VOLTS, SKEW_PPM
from tinypmu_sim.signals import field

CURRENTS = 'current_groups = 1\n[pico]\nconverter = "ad7606"\n'
SINGLE_PHASE = 'wiring = "single-phase"\n'
ETHERNET = 'ip_address = "192.0.2.50"\nudp_to = "192.0.2.9"\n'


def reflash(desk, settings):
    result = desk.flash(settings)
    assert result.returncode == 0, result.stderr
    return result.stderr


def assert_refused(result, words):
    found, refusal = result.stderr.splitlines()
    assert result.returncode == 1 and "with RP2" in found and words in refusal


@pytest.mark.parametrize("settings", ["", SINGLE_PHASE, CURRENTS], ids=["adc", "single_phase", "ad7606"])
def test_flash_then_monitor(make_desk, kind, tmp_path, settings):
    desk, csv = make_desk(kind), tmp_path / "phasors.csv"
    if settings:
        desk.watch(0.4)
        reflash(desk, settings)  # while it streams
    desk.await_lock()
    command = desk.command("monitor", desk.port, "-o", csv)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as monitor:
        reports = desk.watch(1.2, through_port=True).reports
        monitor.send_signal(signal.SIGINT)

    # The heap is locked, so an allocation would have ended the stream.
    sent, seen = desk.judge(reports), desk.judge(list(read_phasors(csv)))
    print(f"\nTVE {sent.tve_percent.max():.3f} %, frequency error {1000 * abs(sent.fe_hz).max():.1f} mHz")
    assert len(sent.time_s) >= 59 and np.allclose(np.diff(sent.time_s), 0.02) and desk.board.resets == 0
    assert sent.valid.all() and sent.synchronised.all() and not sent.analog(status.SAMPLES_MISSING).any()
    assert np.allclose(sent.analog(status.CLOCK_SKEW_PPM), SKEW_PPM, atol=1)
    assert len(seen.time_s) > 10 and max(sent.tve_percent.max(), seen.tve_percent.max()) < 0.1


@pytest.mark.parametrize(("kind", "settings"), [("pico", None), ("pico2", None), ("pico2", SINGLE_PHASE)])
def test_a_streaming_board_passes_hil_and_then_streams_again(make_desk, kind, settings):
    desk = make_desk(kind, settings)
    desk.watch(0.4)

    result = desk.board.run_command(desk.command("hil", desk.port))

    print(result.stdout)
    assert result.returncode == 0, result.stderr
    assert desk.watch(1, through_port=True).reports


def test_flash_recovers_a_board_in_any_state(make_desk):
    desk = make_desk("pico")
    desk.watch(0.4)
    assert_refused(desk.flash("sample_rate_hz = 10000\n" + CURRENTS), "cannot hold")

    desk.execute("import os; os.remove('tinypmu_edge/pmu.mpy'); open('tinypmu_edge/meter.py', 'w').close()")
    with subprocess.Popen(desk.command("flash", desk.port), stderr=subprocess.DEVNULL) as flash:
        desk.board.serve(until=lambda: b"draft.write" in desk.board.usb.to_board)
        flash.kill()
    assert "no W5500 answers" in reflash(desk, f"scale = 230\n[pico]\n{ETHERNET}w5500_first_pin = 12")
    assert abs(desk.watch(0.3).reports[-1].phasors["VA"]) == pytest.approx(230 * RMS_VOLTS[0], rel=0.01)

    desk.execute("open('tinypmu.json', 'a').write(' '); import gc; gc.collect()")
    desk.restart(until=b"settings are missing or damaged")
    assert_refused(desk.flash(), "settings on the board are damaged")


def test_a_board_keeps_the_settings_that_a_release_stored(make_desk):
    desk, stored = make_desk("pico2"), (ROOT / "tests/release/fixtures/tinypmu.json").read_bytes()
    desk.execute(f"with open('tinypmu.json', 'wb') as file: file.write({stored!r})")

    assert "keeping" in reflash(desk, None)

    desk.watch(0.5)
    script = "from tinypmu_edge.boards.pico.main import open_board\ns = open_board()[0]\n"
    assert b"7 Lab bench M 30" in desk.execute(
        script + "print(s.id_code, s.name, s.pmu_class, s.report_rate)"
    )


HEAVIEST = {
    "adc": "sample_rate_hz = {rate}\n",
    "class_m": 'nominal_hz = 60\nclass = "M"\nreport_rate = 10\nsample_rate_hz = {rate}\n' + CURRENTS,
    "single_phase": SINGLE_PHASE + "current_groups = 2\nsample_rate_hz = {rate}\n",
}


def fastest(template, kind="pico"):
    """The settings with the highest sample rate that `flash` takes for that board."""
    for rate in range(10_000, 2300, -100):
        with suppress(UserError):
            file = SettingsFile(Table(tomllib.loads(template.format(rate=rate)), ""))
            free_bytes("pico", stored_settings(file, MODELS[kind]), MODELS[kind].heap_bytes, file.top)
            return template.format(rate=rate)
    pytest.fail("no rate is accepted")


@pytest.mark.parametrize("template", HEAVIEST.values(), ids=HEAVIEST)
def test_a_pico_holds_the_most_that_flash_allows(make_desk, template):
    desk = make_desk("pico", fastest(template))
    desk.watch(0.2)

    whole = desk.watch(0.5)
    desk.sensors.error_share = 1 - 0.7 ** (1 / desk.stored["board"]["oversampling"])
    if desk.stored["board"]["converter"] == "ad7606":  # which loses only what clips
        desk.bench.signal = field(desk.settings.nominal_hz, 0.3, unbalance=RMS_VOLTS, currents=[3.7])
    desk.watch(0.1)
    losing = desk.watch(0.5)

    for spell, most in [(whole, MAX_BUSY_SHARE), (losing, MAX_LOSING_SHARE)]:
        planned = pico_cycles_per_s(desk.settings, desk.stored["board"], spell is losing) / desk.board.hz
        print(f"\n{desk.settings.sample_rate_hz} Hz: busy {1 - spell.idle_share:.1%}, planned {planned:.1%}")
        assert len(spell.reports) == pytest.approx(desk.settings.report_rate / 2, abs=1)
        assert 1 - spell.idle_share == pytest.approx(planned, abs=0.06) and planned <= most
        assert spell.idle_share > 0.005


def test_a_pico_that_is_overloaded_flags_its_reports_and_recovers(make_desk):
    """Every channel clips, which is more than `flash` allows for."""
    desk = make_desk("pico", fastest(HEAVIEST["adc"] + CURRENTS))
    desk.await_lock()
    sound, desk.bench.signal = desk.bench.signal, field(50, 0.3, unbalance=[3.7] * 3, currents=[3.7])

    overloaded = desk.watch(3)
    clipped = desk.judge(overloaded.reports[10:])
    desk.bench.signal = sound
    desk.watch(1.5)
    after = desk.judge(desk.watch(0.2).reports)

    assert overloaded.idle_share < 0.01 and desk.board.resets == 0 and not clipped.valid.all()
    assert clipped.tve_percent[clipped.valid].max(initial=0) < 3
    assert after.valid.all() and after.synchronised.all() and after.tve_percent.max() < 0.1
    assert desk.bench.time_s - after.time_s[-1] < 0.07, "it has not caught up"


@pytest.mark.parametrize(
    "template",
    [HEAVIEST["class_m"] + ETHERNET, SINGLE_PHASE + HEAVIEST["class_m"].replace("= 1\n", "= 3\n") + ETHERNET],
    ids=["three_phase", "single_phase"],
)
def test_a_pico_w_has_memory_to_spare(make_desk, template):
    desk = make_desk("pico_w", fastest(template, "pico_w"))

    free, planned = desk.free_bytes(), MODELS["pico_w"].heap_bytes - needed_bytes("pico", desk.stored)

    print(f"\n{desk.settings.sample_rate_hz} Hz: {free} bytes free, planned {planned}")
    assert MIN_FREE_BYTES <= planned <= free < planned + 8000
