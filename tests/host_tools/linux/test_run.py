"""`tinypmu run` from its settings file to a client's socket."""

import logging
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from linux_bench import RMS_COUNTS, Client, FakeClock, assert_pulse, make_iio, make_pps, monotonic_ns
from stream_support import until
from support import TINYPMU, assert_one_line_error, tinypmu, tool
from tinypmu.errors import UserError
from tinypmu.firmware.settings_file import Table
from tinypmu.linux import service
from tinypmu.linux.options import read_options
from tinypmu.linux.system_clock import SystemClock
from tinypmu_edge import status
from tinypmu_edge.settings import Settings
from tinypmu_sim.rig import EPOCH, Rig
from tinypmu_sim.signals import steady

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

ELEMENTS = {
    "voltage0": "le:s16/16>>0",
    "voltage1": "be:u18/32>>6",
    "voltage2": "le:s16/16>>0",
    "voltage10": "le:s16/16>>0",
    "timestamp": "le:s64/64>>0",
}


def settings_file(folder, linux, top=""):
    path = folder / "pmu.toml"
    path.write_text(f"{top}\n[linux]\n{linux}\n")
    return path


@contextmanager
def running(path, **options):
    """Yields the process and its address."""
    with subprocess.Popen([*TINYPMU, "run", path], stderr=subprocess.PIPE, **options) as process:
        try:
            yield process, process.stderr.readline().decode().split()[-1]
        finally:
            process.kill()


def test_a_pipe_with_a_pulse_column_reaches_two_clients(tmp_path):
    path = settings_file(
        tmp_path,
        'port = 0\nformat = "be:s24/24"\ncolumns = 8\nchannels = [1, 2, 3, 7, 6, 5]\npulse_channel = 0',
        "id = 7\nnominal_hz = 60\ncurrent_groups = 1\nscale = [0.01, 0.01, 0.01, 0.001, 0.001, 0.001]",
    )
    time_s = 0.9 + np.arange(2000) / 4800
    signal = steady(60, 0.1, 12_000, currents=[5000 * np.exp(-0.5j)])
    counts = np.zeros((len(time_s), 8), ">i4")
    counts[:, [1, 2, 3, 7, 6, 5]], counts[:, 0] = signal.waveform(time_s).round(), (time_s >= 0.99999) << 22
    with running(path, stdin=subprocess.PIPE) as (process, address):
        assert address.startswith("tcp://127.0.0.1:")
        clients = [Client(address, 7).start() for _ in range(2)]
        _, log = process.communicate(counts.view(np.uint8).reshape(-1, 4)[:, 1:].tobytes(), timeout=60)
    first, second = (client.reports_to_the_end() for client in clients)
    assert (process.returncode, first) == (0, second), log
    report = first[-1]
    assert report.valid and not report.synchronised
    assert report.time_s == pytest.approx(time.time(), abs=120)
    assert report.freq_hz == pytest.approx(60.1, abs=0.002)
    assert report.phasors["I1"] / report.phasors["V1"] == pytest.approx(5 / 120 * np.exp(-0.5j), rel=1e-3)
    # Only the pulse can have put the angle on the second: to within half a sample, 2.25 degrees.
    assert report.phasors["V1"] == pytest.approx(
        120 * signal.phasors(np.array([1 + report.time_s % 1]))[0, 0] / 12_000, rel=0.045
    )


@pytest.mark.parametrize("old_layout", [False, True])
def test_an_iio_device_with_kernel_pulses_locks_and_survives_an_overrun(
    tmp_path, monkeypatch, caplog, old_layout
):
    monkeypatch.setenv("TINYPMU_SYSROOT", str(tmp_path))
    caplog.set_level(logging.INFO)
    device, pps, clock = make_iio(tmp_path, ELEMENTS, old_layout), make_pps(tmp_path), FakeClock()
    linux = (
        'source = "adc"\nchannels = ["voltage10", "voltage0", "voltage1"]\npps = "pps0"\npulse_error_us = 1'
    )
    signal, time_s = steady(50, -0.4, RMS_COUNTS), 0.75 + np.arange(4 * 4800) / 4800 / (1 + 60e-6)
    time_s = time_s[(time_s < 4.2) | (time_s > 4.4)]
    counts = signal.waveform(time_s).round().astype(int)
    scans = np.zeros(
        len(time_s), np.dtype([("b", "<i2"), ("c", ">u4"), ("a", "<i2"), ("t", "<i8")], align=True)
    )
    scans["a"], scans["b"], scans["t"] = counts[:, 0], counts[:, 1], monotonic_ns(time_s)
    scans["c"] = (counts[:, 2] + 2**17) << 6 | 0xFF00_003F

    with ThreadPoolExecutor(1) as pool, open(os.open(tmp_path / "dev/iio:device0", os.O_RDWR), "wb") as node:
        outcome = pool.submit(service.run, settings_file(tmp_path, f"{linux}\nport = 0"), clock)
        while not (address := re.search(r"tcp://\S+", caplog.text)):
            assert not outcome.done(), outcome.result()
            time.sleep(0.01)
        client = Client(address[0]).start()
        attributes = {path.name: path.read_text().strip() for path in device.rglob("*") if path.is_file()}
        for second in range(5):
            assert_pulse(pps, clock, second)
            node.write(scans[time_s // 1 == second].tobytes())
            node.flush()
            while not client.reports or client.reports[-1].time_s < EPOCH + min(second + 0.9, 4.7):
                assert client.receive()
    outcome.result()

    expected = {
        "enable": "1",
        "length": "16384",
        "in_voltage2_en": "0",
        "current_timestamp_clock": "monotonic",
    }
    assert expected.items() <= attributes.items()
    locked = Rig(Settings(), signal, 4).judge(client.reports_to_the_end()).between(3.1)
    assert locked.synchronised.all()
    assert locked.where(locked.valid).tve_percent.max() < 0.1
    assert locked.between(3.1, 4.18).valid.all() and locked.between(4.55).valid.all()
    assert not locked.between(4.33, 4.4).valid.any()
    assert locked.between(4.25, 4.35).analog(status.SAMPLES_MISSING) == pytest.approx(1)
    assert f"lost {4 * 4800 - len(time_s)} samples" in caplog.text


@pytest.mark.parametrize(
    "source", ['"./dev/iio"', '"adc"\nchannels = ["voltage0", "voltage2"]\ntimestamps = false']
)
def test_one_phase_and_its_current_from_a_pipe_or_iio(tmp_path, monkeypatch, caplog, source):
    monkeypatch.setenv("TINYPMU_SYSROOT", str(tmp_path))
    caplog.set_level(logging.INFO)
    make_iio(tmp_path, ELEMENTS)
    (tmp_path / "dev/iio").symlink_to("iio:device0")
    top = 'wiring = "single-phase"\ncurrent_groups = 1\nscale = [0.02, 0.001]'
    path = settings_file(tmp_path, f"source = {source}\nport = 0", top)
    turn_rad = 2 * np.pi * 49.9 * np.arange(2000)[:, None] / 4800
    counts = (np.sqrt(2) * np.array([11_500, 5000]) * np.cos(turn_rad - [0, 0.5])).round().astype("<i2")
    with ThreadPoolExecutor(1) as pool, open(os.open(tmp_path / "dev/iio", os.O_RDWR), "wb") as node:
        outcome = pool.submit(service.run, path, FakeClock())
        address = until(lambda: outcome.result() if outcome.done() else re.search(r"tcp://\S+", caplog.text))
        client = Client(address[0]).start()
        node.write(counts.tobytes())
    report = client.reports_to_the_end()[-1]
    assert report.valid and report.freq_hz == pytest.approx(49.9, abs=0.005)
    assert list(report.phasors) == ["VA", "IA"] and abs(report.phasors["VA"]) == pytest.approx(230, rel=2e-3)
    assert report.phasors["IA"] / report.phasors["VA"] == pytest.approx(5 / 230 * np.exp(-0.5j), rel=2e-3)


def test_a_stop_request_turns_the_buffer_off(tmp_path):
    enable = make_iio(tmp_path, ELEMENTS) / "buffer0/enable"
    path = settings_file(tmp_path, 'source = "/dev/iio:device0"\nport = 0')
    with running(path, env=os.environ | {"TINYPMU_SYSROOT": str(tmp_path)}) as (process, address):
        Client(address).start().socket.close()
        assert enable.read_text() == "1\n"
        process.terminate()
        assert process.wait(60) == 130
    assert enable.read_text() == "0\n"


@pytest.mark.parametrize(
    ("linux", "words"),
    [
        ('source = "ad7606"', "choose from iio:device0 (adc)"),
        ('source = "adc"\nchannels = ["voltage0", "voltage1", "voltage3"]', "no channel 'voltage3'"),
        ('source = "adc"\nchannels = ["voltage0", "voltage1"]', "gives 2 values; give 3"),
        ('source = "adc"\nchannels = [0, 1, 2]', "such as ['voltage0'"),
        ('source = "adc"\npulse_channel = "voltage2"', "used twice"),
        ('source = "adc"\npps = "pps1"', "pps-gpio"),
        ('source = "adc"\nformat = "le:s16/16"', "no effect"),
        ('source = "adc"\nserial = "/dev/null"\nbaud = 9600', "need 40950 baud"),
        ('source = "adc"\nserial = "/dev/null"', "cannot use the serial port"),
        ('source = "./pmu.toml"', "not a pipe"),
        ('format = "S16_LE"', "such as le:s16/16"),
        ("pulse_channel = 7", "set columns"),
        ('pps = "pps0"\npulse_channel = 3', "keep one"),
        ("pulse_error_us = 5", "needs pps"),
        ('listen = ""', "empty"),
        ("port = 70000", "65535"),
        ("chanels = [0, 1, 2]", "channels"),
    ],
)
def test_mistakes_name_their_remedy(tmp_path, monkeypatch, linux, words):
    monkeypatch.setenv("TINYPMU_SYSROOT", str(tmp_path))
    make_iio(tmp_path, ELEMENTS)
    with pytest.raises(UserError, match=re.escape(words)):
        service.run(settings_file(tmp_path, linux), FakeClock())


def test_a_port_in_use_is_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        path = settings_file(tmp_path, f"port = {taken.getsockname()[1]}")
        assert_one_line_error(tinypmu("run", path, input=""), "in use")


def test_it_listens_on_loopback_unless_told_otherwise():
    assert read_options(Table({}, ""), 3, Path()).tcp == ("127.0.0.1", 4712)
    assert read_options(Table({"serial": "/dev/serial0"}, ""), 3, Path()).tcp is None


def test_the_system_clock_agrees_with_the_standard_library():
    clock = SystemClock()
    before_ns = time.time_ns()
    unix_ns = clock.monotonic_ns() + clock.unix_minus_monotonic_ns()
    assert before_ns - 1e7 < unix_ns < time.time_ns() + 1e7


def test_systemd_accepts_the_unit(tmp_path):
    unit = Path(service.__file__).with_name("tinypmu.service").read_text()
    (tmp_path / "tinypmu.service").write_text(unit.replace("/opt/tinypmu/bin/tinypmu", shutil.which("true")))
    command = [tool("systemd-analyze"), "verify", tmp_path / "tinypmu.service"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "tinypmu" not in result.stderr, result.stderr
