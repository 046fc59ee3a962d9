"""What the release stored still opens, whole. make_fixtures.py says how it was made."""

import json
import os
import select
import subprocess
import sys
import termios
import tomllib
import zlib
from contextlib import closing
from itertools import islice

import numpy as np
import pytest

from linux_bench import Client, make_iio, make_pps
from pico_fakes import FakePico, Uart
from release import truth
from release.harness import Repl, broker, command, dump_broker, with_jetstream
from release.truth import FIXTURES, STEPS, VOLTAGE_PU
from stream_support import PATIENCE_S, Running, reports_in, until
from tinypmu.c37118 import Decoder
from tinypmu.links import read_events, read_reports
from tinypmu.site import load_site

SITE = FIXTURES / "site.toml"
BROKER = json.loads((FIXTURES / "broker.json").read_text())
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def test_a_recording_folder():
    truth.assert_reports(read_reports(FIXTURES / "recorded"))
    truth.assert_phasor_csv(command("monitor", FIXTURES / "recorded"))


@pytest.mark.parametrize("source", ["recorded", "phasors.csv"])
def test_the_state_csv_keeps_its_columns_and_values(source, tmp_path):
    command("estimate", SITE, "--from", FIXTURES / source, "-o", tmp_path / "states.csv")
    for folder in (FIXTURES, tmp_path):
        text = (folder / "states.csv").read_text()
        truth.assert_state_csv(text)
        assert [bool(row["clock_error_us"]) for row in truth.rows(text, [])[-3:]] == [True, False, True]


def test_a_site_file_with_every_key():
    site = load_site(SITE)
    assert (site.grid, site.nominal_hz, site.units, site.base_kv) == (str(FIXTURES / "grid.m"), 50, "si", 20)
    assert (site.forecast, site.scada) == (FIXTURES / "forecast.csv", FIXTURES / "scada.csv")
    assert [(pmu.id, pmu.bus, pmu.sigma_pu, pmu.base_kv, pmu.source) for pmu in site.pmus] == [
        (7, "1", 0.002, None, str(FIXTURES / "recorded")),
        (9, "3", 0.001, 10, str(FIXTURES / "recorded")),
    ]
    assert [(c.name, c.kind, c.far_bus, c.circuit) for pmu in site.pmus for c in pmu.channels] == [
        *[("V1", "voltage", None, None), ("I1", "current", "2", 1), ("I1_2", "current", "2", 2)],
        *[("V1", "voltage", None, None), ("I1", "current", "2", None), ("I1_2", "injection", None, None)],
    ]
    assert site.options == {k: v for k, v in tomllib.loads(SITE.read_text()).items() if isinstance(v, dict)}


def test_a_site_file_with_phases(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(
        'units = "pu"\n[[pmu]]\nid = 1\nbus = "a"\nvoltage = ["A", "B", "C"]\ninjection = {I = 2}'
    )
    site = load_site(path)
    assert (site.units, site.nominal_hz) == ("pu", 60)
    assert {c.name: c.bus for c in site.pmus[0].channels} == {"A": "a.1", "B": "a.2", "C": "a.3", "I": "a.2"}


@pytest.mark.parametrize("method", ["joint", "wls", "am", "pkf", "sase", "dkf", "hybrid"])
def test_a_method_takes_every_key_of_its_table(method):
    text = command("estimate", SITE, "--from", FIXTURES / "phasors.csv", "--method", method)
    found = truth.rows(text, truth.STATE_COLUMNS)
    assert len(found) == 3 * STEPS
    last = np.array([truth.polar(row["vm_pu"], row["va_deg"]) for row in found[-3:]])
    # Some methods lag behind the common angle, which turns.
    assert abs(last) == pytest.approx(abs(VOLTAGE_PU), abs=2e-3)
    assert last / last[0] == pytest.approx(VOLTAGE_PU / VOLTAGE_PU[0], abs=2e-3)


def assert_board_opens(folder, monkeypatch):
    """With the firmware's own loader."""
    monkeypatch.chdir(folder)
    pico, uarts = FakePico(monkeypatch, "RP2350"), []
    # The shared fake takes only the default pins and rate.
    monkeypatch.setattr(Uart, "__init__", lambda _, number, baud, rx, **__: uarts.append((baud, rx.number)))
    settings, ring, _ = pico.main.open_board()
    assert uarts == [(38400, 5)]
    ring.start()
    ring.stop()
    expected = {"id_code": 7, "name": "Lab bench", "nominal_hz": 60, "pmu_class": "M", "report_rate": 30}
    expected |= {"current_groups": 1, "phase_deg": [0, 0, 0, 10, 10, 10], "floor_volts": 0.5}
    expected |= {"pulse_jitter_us": 0.1, "wander_ppm": 0.05, "unsolicited": False}
    assert {key: getattr(settings, key) for key in expected} == expected
    assert settings.sample_rate_hz == pytest.approx(4800, rel=2e-3)
    volts_per_count = 10 / 2**15
    scale = np.array([0.01, 0.02, 0.03, 0.001, 0.001, 0.001])
    assert settings.scale == pytest.approx(scale * volts_per_count, rel=1e-3)
    assert settings.delay_us == pytest.approx([-200] * 6, abs=50)  # the converter adds its own


def test_the_firmware_opens_a_board_s_settings(monkeypatch):
    assert_board_opens(FIXTURES, monkeypatch)


@pytest.mark.parametrize("keeps_its_own", [True, False])
def test_flash_takes_a_board_s_settings_or_a_file_with_every_key(keeps_its_own, tmp_path, monkeypatch):
    command("build", "--board", "pico2", "-o", tmp_path)  # so that there is little to copy
    if keeps_its_own:
        (tmp_path / "tinypmu.json").write_bytes((FIXTURES / "tinypmu.json").read_bytes())
    with Repl(tmp_path) as board:
        command("flash", board.port, *[] if keeps_its_own else ["--settings", FIXTURES / "pico.toml"])
    checksum, text = (tmp_path / "tinypmu.json").read_bytes().split(b"\n", 1)
    stored, given = json.loads(text), tomllib.loads((FIXTURES / "pico.toml").read_text())
    assert int(checksum) == zlib.crc32(text) and (tmp_path / "main.py").exists()
    assert stored["file"] == given and given["pico"].items() <= stored["board"].items()
    assert_board_opens(tmp_path, monkeypatch)


@linux_only
def test_run_takes_a_pipe_s_settings():
    time_s = 0.9 + np.arange(3 * 4800)[:, None] / 4800
    counts = np.zeros((len(time_s), 8), ">i4")
    waves = 12_000 * 2**0.5 * np.cos(2 * np.pi * (60.1 * time_s - np.arange(6) / 3))
    counts[:, [1, 2, 3, 7, 6, 5]], counts[:, :1] = waves.round(), ((time_s + 1e-6) % 1 < 0.1) << 30
    run = Running("run", FIXTURES / "pipe.toml", stdin=subprocess.PIPE)
    try:
        client = Client(run.says(r"tcp://127\.0\.0\.1:\d+")[0], 7).start()
        with run.process.stdin as pipe:
            pipe.buffer.write(counts.tobytes())
        reports = client.reports_to_the_end()
        assert run.process.wait(PATIENCE_S) == 0
    finally:
        run.process.kill()
    # Samples that come all at once may restart the loop, so take a report from amid the valid ones.
    valid = [each for each in reports if each.valid]
    report = sorted(valid, key=lambda each: each.freq_hz)[len(valid) // 2]
    assert report.pmu == 7
    assert np.median(np.diff([each.time_s for each in valid])) == pytest.approx(1 / 30, abs=1e-5)
    assert report.freq_hz == pytest.approx(60.1, abs=5e-3)
    assert [abs(report.phasors[name]) for name in ("VA", "VB", "VC")] == pytest.approx(
        [120, 240, 360], rel=2e-3
    )
    assert report.phasors["IA"] / report.phasors["VA"] == pytest.approx(truth.polar(0.1, 10), rel=2e-3)


@linux_only
def test_run_takes_an_iio_device_s_settings(tmp_path):
    make_iio(tmp_path, {f"voltage{n}": "le:s16/16>>0" for n in range(3)} | {"timestamp": "le:s64/64>>0"})
    make_pps(tmp_path)
    near, far = os.openpty()
    converter = os.open(tmp_path / "dev/iio:device0", os.O_RDWR)
    (tmp_path / "pmu.toml").write_text((FIXTURES / "iio.toml").read_text().replace("PORT", os.ttyname(far)))
    waves = np.cos(2 * np.pi * (np.arange(2400)[:, None] / 96 + np.arange(3) / 3)) * [9000, 10_000, 11_000]
    run = Running("run", tmp_path / "pmu.toml", env=os.environ | {"TINYPMU_SYSROOT": str(tmp_path)})
    decoder, valid = Decoder(), []

    def has_reported():
        assert run.process.poll() is None, run.log
        if select.select([near], [], [], 0)[0]:
            valid.extend(each for each in reports_in(decoder.feed(os.read(near, 4096))) if each.valid)
        return len(valid) >= 3

    try:
        run.says(os.ttyname(far))
        os.write(converter, waves.round().astype("<i2").tobytes())
        until(has_reported)
        assert termios.tcgetattr(far)[5] == termios.B57600
    finally:
        run.process.kill()
        run.process.wait()
        for descriptor in (near, far, converter):
            os.close(descriptor)
    peaks = [2**0.5 * abs(valid[2].phasors[name]) for name in ("VA", "VB", "VC")]
    assert valid[2].pmu == 8 and peaks == pytest.approx([110, 100, 90], rel=3e-3)


def take(source, count):
    with closing(read_events(source, idle_s=1)) as events:
        reports = (report for event in islice(events, count + 30) for report in reports_in([event]))
        return list(islice(reports, count))


def test_a_broker_s_frames_and_reader_positions(tmp_path):
    async def restore(jetstream):
        await jetstream.add_stream(**BROKER["stream"])
        bucket = await jetstream.create_key_value(bucket="tinypmu_state")
        for key, value in BROKER["state"].items():
            await bucket.put(key, bytes.fromhex(value))
        for subject, headers, frame in BROKER["messages"]:
            await jetstream.publish(subject, bytes.fromhex(frame), headers=headers)

    with broker(tmp_path) as url:
        with_jetstream(url, restore)
        truth.assert_reports(take(f"{url}?since=600", 2 * STEPS))
        truth.assert_reports(take(f"{url}?resume=archive&since=600", STEPS), range(STEPS // 2, STEPS))


@pytest.mark.parametrize(("path", "name"), [("", "tinypmu"), ("/north", "north")])
def test_what_is_published_suits_the_release_s_readers(path, name, tmp_path):
    with broker(tmp_path) as url:
        command("serve", SITE, "--listen", 0, "--publish", url + path)
        now = dump_broker(url, name)
    assert now["stream"]["subjects"] == [f"{name}.*"]
    for key in ("max_age", "max_msgs", "retention", "storage"):
        assert now["stream"][key] == BROKER["stream"][key]
    # The same IDs let the broker drop a frame that an old and a new gateway both publish.
    assert {(headers["Nats-Msg-Id"], frame) for _, headers, frame in now["messages"]} == {
        (headers["Nats-Msg-Id"], frame) for _, headers, frame in BROKER["messages"]
    }
    reports = []
    for subject, headers, frame in now["messages"]:
        reports += reports_in(Decoder().feed(bytes.fromhex(now["state"][headers["Configuration"]] + frame)))
        assert subject == f"{name}.{reports[-1].pmu}"
    truth.assert_reports(reports)
