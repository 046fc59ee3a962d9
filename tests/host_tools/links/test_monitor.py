"""`tinypmu monitor`, as a user runs it."""

import errno
import os
import random
import signal
import subprocess
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
import pytest
import serial

from stream_support import (
    EPOCH,
    SerialDevice,
    TcpDevice,
    frame,
    free_port,
    recording,
    steps_of,
    stream,
    until,
    with_type_byte,
)
from support import TINYPMU, assert_one_line_error, tinypmu
from tinypmu.c37118 import AnalogChannel, DigitalWord, encode_configuration, encode_data
from tinypmu.errors import UserError
from tinypmu.firmware.hosted import HostedPmu
from tinypmu.links import conversation, read_reports
from tinypmu.phasors.phasor_csv import read_phasors
from tinypmu.report import Report
from tinypmu_edge.settings import Settings

SEVEN = stream(7)


def start(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
    return subprocess.Popen([*TINYPMU, "monitor", *map(str, arguments)], **options)


def finished(process):
    output, errors = process.communicate(timeout=60)
    return subprocess.CompletedProcess([], process.returncode, output, errors)


def test_a_file_becomes_a_phasor_csv_and_its_loss_is_told(tmp_path):
    (tmp_path / "a.c37").write_bytes(recording(stream(7, 8), [*range(40), *range(50, 200)]) + b"\xaa\x01\0")
    result = tinypmu("monitor", tmp_path / "a.c37", "--id", 8, "--seconds", 2, "-o", tmp_path / "a.csv")
    found = list(read_phasors(tmp_path / "a.csv"))
    assert steps_of(found) == steps_of(found, 8) == [*range(40), *range(50, 100)]
    assert found[3].phasors["VA"] == pytest.approx(108 + 3j, abs=1e-3)
    assert (
        "PMU 8 (Bus 8)" in result.stderr and "10 missing" in result.stderr and "reversed" not in result.stderr
    )


def test_reversed_phase_order_gets_a_hint(tmp_path):
    swapped = stream(7, names=("VA", "VC", "VB"))
    content = encode_configuration(SEVEN) + b"".join(frame(swapped, step) for step in range(20))
    (tmp_path / "a.c37").write_bytes(content)
    result = tinypmu("monitor", tmp_path / "a.c37")
    assert result.stderr.count("phase order of VA, VB, VC is reversed") == 1
    assert result.stdout.startswith("time,pmu,channel,") and len(result.stdout.splitlines()) == 61


def test_a_pmu_set_to_the_other_nominal_frequency_gets_a_hint(tmp_path):
    angle = 2 * np.pi * (60 * np.arange(2400)[:, None] / 4800 - np.arange(3) / 3)
    board = HostedPmu(Settings(nominal_hz=50, sample_rate_hz=4800))
    (tmp_path / "a.c37").write_bytes(board.feed((325 * np.cos(angle), None)))
    assert tinypmu("monitor", tmp_path / "a.c37").stderr.count("set to 50 Hz on a 60 Hz grid") == 1


def test_a_board_without_gps_is_shown_and_ctrl_c_leaves_the_file_whole(tmp_path):
    path = tmp_path / "a.csv"
    with SerialDevice(SEVEN) as device:
        device.keep_writing(lambda step: frame(SEVEN, step, epoch=0, stat=0x2000))
        process = start(device.source, "-o", path)
        assert "last 1970-01-01" in process.stdout.readline()
        until(lambda: path.read_text().count("\n") > 30)
        process.send_signal(signal.SIGINT)
        result = finished(process)
    assert result.returncode == 130 and "clock unlocked" in result.stderr
    assert path.read_text().endswith("0x2000\n") and all(
        len(each.phasors) == 3 for each in read_phasors(path)
    )


def test_the_firmware_is_joined_in_mid_stream_and_its_reversed_leads_are_noticed():
    settings = Settings(id_code=321, nominal_hz=50, sample_rate_hz=4000)
    angles = 2 * np.pi * (np.arange(80)[:, None] / 80 + np.array([0, 1, -1]) / 3)
    pmu, cycle = HostedPmu(settings), (325 * np.cos(angles), None)
    for _ in range(20):
        pmu.feed(cycle)  # nobody hears its configuration

    class Board(SerialDevice):
        def _read(self):
            pmu.link.commands += super()._read()
            self.write(pmu.feed(cycle))
            return b""

    with Board(None) as board:
        process = start(board.source)
        hint = process.stderr.readline()
        process.terminate()
        rows = finished(process).stdout.splitlines()
    assert "PMU 321: the phase order of VA, VB, VC is reversed" in hint
    assert float(rows[2].split(",")[3]) == pytest.approx(325 / 2**0.5, rel=0.01) and ",321,VA," in rows[2]


def test_the_terminal_view_shows_names_as_text_and_says_when_it_is_stale():
    block = replace(SEVEN.pmus[0], station="[red]x\x1b]0;y\x07")
    near, far = os.openpty()
    screen = b""
    with TcpDevice(replace(SEVEN, pmus=(block,))) as device:
        process = start(
            device.source, "--id", 7, stdout=far, env={**os.environ, "TERM": "xterm", "COLUMNS": "80"}
        )
        os.close(far)
        device.send([0, 1, 3], stat=0x0080)
        while b"silent" not in screen:
            screen += os.read(near, 4096)
    with suppress(OSError):
        while os.read(near, 4096):
            pass
    os.close(near)
    assert finished(process).returncode == 0
    for words in ("[red]x?]0;y?", "107.04", "50.0100", "locked ±1 us", "missing"):
        assert words in screen.decode(errors="replace")


def test_bad_lines_each_get_one_line_with_cause_and_remedy(tmp_path):
    rng = random.Random(1)
    lines = {
        ("is silent", "cable"): lambda step: b"",
        ("9600 baud", "--baud"): lambda step: rng.randbytes(40),
        ("damaged", "noise"): lambda step: frame(SEVEN, step)[:-3] + b"\0\0\0",
        ("sends text", "MicroPython"): lambda step: b"MicroPython v1.28\r\n>>> ",
    }
    with ExitStack() as stack:  # together, since each takes five seconds to be sure
        processes = {}
        for words, make in lines.items():
            device = stack.enter_context(SerialDevice(SEVEN))
            device.keep_writing(make)
            processes[words] = start(device.source, "--baud", 9600, "-o", tmp_path / "a.csv")
        processes["ID code 1", "--id"] = start(stack.enter_context(TcpDevice(SEVEN)).source)
        processes["no port",] = start("/dev/ttyACM99")
        processes["refused",] = start(f"tcp://127.0.0.1:{free_port()}")
        processes["udp://:",] = start(f"udp://127.0.0.1:{free_port(2)}")
        for words, process in processes.items():
            assert_one_line_error(finished(process), *words)
    assert not (tmp_path / "a.csv").exists()


def test_a_port_that_is_in_use():
    with (
        SerialDevice(SEVEN) as device,
        serial.Serial(device.source, exclusive=True),
        pytest.raises(UserError, match="in use"),
    ):
        next(read_reports(device.source))


def test_a_port_without_permission(monkeypatch):
    def refuse(*_):  # permissions do not bind root, as whom tests may run
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(serial.serialposix.os, "open", refuse)
    with pytest.raises(UserError, match="no permission.*dialout"):
        next(read_reports("/dev/ttyACM99"))


def test_the_source_is_not_overwritten(tmp_path):
    (tmp_path / "a.c37").write_bytes(recording(SEVEN, [0]))
    assert_one_line_error(tinypmu("monitor", tmp_path / "a.c37", "-o", tmp_path / "a.c37"), "overwrite")
    assert_one_line_error(tinypmu("monitor", tmp_path / "a.c37", "--id", 9), "no PMU 9", "7")


def test_the_csv_says_what_it_leaves_out_and_what_it_corrected(tmp_path):
    breaker = DigitalWord(("BREAKER", *[""] * 15))
    configuration = stream(7, names=["VA", "IA"], analogs=(AnalogChannel("MW"),), digitals=(breaker,))
    sent = Report(EPOCH, 7, {"VA": 230, "IA": 5j}, 0.02, 0, 0, {"MW": 12.5})
    (tmp_path / "a.c37").write_bytes(encode_configuration(configuration) + encode_data(configuration, [sent]))
    result = tinypmu("monitor", tmp_path / "a.c37")
    rows = [line.split(",")[2:6] for line in result.stdout.splitlines()[1:]]
    assert rows == [["VA", "230", "0.0000", "50.02000"], ["IA", "5", "90.0000", "50.02000"]]
    assert "leaves out MW, BREAKER; `tinypmu export`" in result.stderr
    assert result.stderr.count("is a deviation") == 1


def test_a_live_device_of_version_3_is_named(monkeypatch):
    monkeypatch.setattr(conversation, "SILENCE_S", 0.5)
    with (
        SerialDevice(SEVEN, kinds=()) as device,
        pytest.raises(UserError, match="version 3 .*set the device"),
    ):
        device.keep_writing(lambda step: with_type_byte(frame(SEVEN, step), 0x83))
        next(read_reports(device.source))
