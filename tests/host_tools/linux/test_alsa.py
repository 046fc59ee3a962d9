"""`tinypmu run` on the real arecord and alsa-lib, with a file in the place of the card."""

import logging
import re
import subprocess
import sys
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from linux_bench import Client, FakeClock, SoundCard, monotonic_ns
from stream_support import until
from support import ROOT, tool
from tinypmu.errors import UserError
from tinypmu.linux import options, service
from tinypmu_edge import status
from tinypmu_edge.settings import Settings
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import field

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

PAGE = (ROOT / "docs/raspberry-pi.md").read_text()
RECIPE = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
START_S = 0.3
# Every name hw:CARD is the file. The null device gives its samples as fast as they are taken.
ALSA_CONF = """
pcm.hw {{
    @args [ CARD ]
    @args.CARD.type string
    type file
    slave.pcm.type null
    file "/dev/null"
    infile "{}"
}}
"""


class Stopped(Exception):
    pass


class SleptClock(FakeClock):
    """Time passes only in `sleep`: from when the test allows it, and up to `end_s`."""

    def __init__(self, end_s):
        super().__init__()
        self.now_s, self.end_s, self.may_run = START_S, end_s, threading.Event()

    def monotonic_ns(self):
        return int(monotonic_ns(self.now_s))

    def sleep(self, seconds):
        self.now_s += seconds
        if self.now_s > self.end_s:
            raise Stopped
        if self.now_s < START_S + 1:
            self.may_run.wait(0.2)


@pytest.fixture
def card_file(tmp_path, monkeypatch):
    tool("arecord")
    path = tmp_path / "card.raw"
    path.write_bytes(bytes(48000))
    (tmp_path / "alsa.conf").write_text(ALSA_CONF.format(path))
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(tmp_path / "alsa.conf"))
    monkeypatch.setattr(options, "DEFAULT_PORT", 0)
    return path


@pytest.fixture(scope="module")
def fault_library(tmp_path_factory):
    library = tmp_path_factory.mktemp("faults") / "faults.so"
    source = Path(__file__).with_name("alsa_faults.c")
    subprocess.run([tool("gcc"), "-shared", "-fPIC", "-o", library, source], check=True)
    return library


@pytest.fixture
def faults(fault_library, monkeypatch):
    def set_faults(**settings):
        for name, value in {"LD_PRELOAD": fault_library, **settings}.items():
            monkeypatch.setenv(name, str(value))

    return set_faults


def reports_of(settings_path, clock, caplog):
    caplog.set_level(logging.INFO)
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(service.run, settings_path, clock)
        address = until(lambda: outcome.result() if outcome.done() else re.search(r"tcp://\S+", caplog.text))
        client = Client(address[0], 7).start()
        clock.may_run.set()
        reports = client.reports_to_the_end()
    with pytest.raises(Stopped):
        outcome.result()
    return reports


def test_the_recipe_as_printed_locks_to_the_pulse_on_a_card_that_inverts(card_file, caplog):
    signal = field(50, rms=230)
    _, values = SoundCard(gain=-1).record(field(50, rms=230 / 800), 1, START_S, 6)
    (values * 32768).round().astype("<i2").tofile(card_file)
    (settings := card_file.with_name("pmu.toml")).write_text(RECIPE)
    outcome = Rig(Settings(wiring="single-phase"), signal, 7).judge(
        reports_of(settings, SleptClock(6), caplog)
    )
    assert list(outcome.reports[-1].phasors) == ["VA"]
    assert outcome.between(5.1).synchronised.all() and len(outcome.between(5.1).time_s) > 35
    assert outcome.where(outcome.synchronised).tve_percent.max() < 0.1
    # The simulated card's corners are at 3 and 0.9 Hz.
    lead_deg = float(re.search(r"inverts, and leads by ([\d.]+)", caplog.text)[1])
    assert lead_deg == pytest.approx(np.degrees(np.arctan(3 / 50) + np.arctan(0.9 / 50)), abs=0.05)


def test_the_recipes_commands_fit_the_service_and_the_settings():
    unit = (ROOT / re.search(r"sudo cp (\S+\.service)", PAGE)[1]).read_text()
    venv, settings = re.search(r"-m venv (\S+)", PAGE)[1], re.search(r"sudo cp pmu.toml (\S+)", PAGE)[1]
    assert f"ExecStart={venv}/bin/tinypmu run {settings}\n" in unit
    assert f"monitor tcp://127.0.0.1:{options.DEFAULT_PORT} --id {tomllib.loads(RECIPE)['id']}\n" in PAGE


def test_an_overrun_is_lost_samples_and_never_a_splice(card_file, faults, caplog, monkeypatch):
    """Four inputs of 24 bits. The card misses 0.123 s, which would turn the angles by 60 degrees."""
    rate_hz, signal, clock = 16000, field(50, rms=0.4), SleptClock(10)
    _, values = SoundCard(rate_hz).record(signal, 3, START_S, 10)
    counts = (values * 2**23).round().astype("<i4").view(np.uint8).reshape(len(values), 4, 4)[:, :, :3]
    before, lost = int(5.1 * rate_hz), int(0.123 * rate_hz)
    card_file.write_bytes(counts[:before].tobytes())
    card_file.with_name("next.raw").write_bytes(counts[before + lost :].tobytes())
    faults(OVERRUN_AT=before, FILE=card_file, NEXT_FILE=card_file.with_name("next.raw"), ONLY_FORMAT=32)
    launch = subprocess.Popen

    def launch_after_the_loss(*arguments, **keywords):
        clock.now_s += lost / rate_hz * (clock.now_s > 5)
        return launch(*arguments, **keywords)

    monkeypatch.setattr(subprocess, "Popen", launch_after_the_loss)
    settings = card_file.with_name("pmu.toml")
    settings.write_text(f'id = 7\nsample_rate_hz = {rate_hz}\n[linux]\nsource = "alsa:hw:1"')
    outcome = Rig(Settings(), signal, 11).judge(reports_of(settings, clock, caplog))
    assert outcome.between(5.1, 5.3).synchronised.all() and outcome.between(9.2).synchronised.all()
    assert outcome.between(5.45, 5.5).analog(status.SAMPLES_MISSING) == pytest.approx(1)
    trusted = outcome.where(outcome.synchronised & outcome.valid)
    assert trusted.tve_percent.max() < 1 and trusted.between(9.2).tve_percent.max() < 0.2
    assert int(re.search(r"lost (\d+) samples", caplog.text)[1]) == pytest.approx(lost, abs=0.03 * rate_hz)


@pytest.mark.parametrize(
    ("fault", "top", "linux", "words"),
    [
        ({"ONLY_CHANNELS": 2}, "", "", 'cannot record 4 inputs; .*wiring = "single-phase"'),
        ({"ONLY_RATE": 48000}, "sample_rate_hz = 16000", "", "cannot sample at 16000 Hz; .*48000"),
        ({"ONLY_FORMAT": 2}, "", 'format = "s32_le"', "offers .*S16_LE.*, not S32_LE"),
        ({"UNPLUG_AT": 480}, "", "", "No such device; check that the card is plugged in"),
        ({"PATH": "/nowhere"}, "", "", "apt install alsa-utils"),
        ({}, "sample_rate_hz = 4800", "", "give 48000"),
        ({}, "", 'format = "S16LE"', "did you mean S16_LE"),
        ({}, "", "columns = 3\ncalibrate = false", "no effect"),
        ({}, "", "channels = [0]", "gives 1 values; give 3.*wiring"),
    ],
)
def test_mistakes_name_their_remedy(card_file, faults, fault, top, linux, words):
    faults(**fault)
    (settings := card_file.with_name("pmu.toml")).write_text(f'{top}\n[linux]\nsource = "alsa:hw:1"\n{linux}')
    with pytest.raises(UserError, match=words):
        service.run(settings, SleptClock(2))


def test_a_card_that_is_not_there_is_named(card_file):
    (settings := card_file.with_name("pmu.toml")).write_text('[linux]\nsource = "alsa:absent"\nport = 0')
    with pytest.raises(UserError, match="cannot open alsa:absent: No such file.*arecord -l"):
        service.run(settings, FakeClock())
