"""What `tinypmu flash` and `build` check on the computer. tests/sim/whole_chip flashes a board."""

import os

import pytest

from support import assert_one_line_error, tinypmu
from tinypmu.errors import UserError
from tinypmu.firmware import connection
from tinypmu.firmware.bundle import BOARDS, bundle, fold_constants
from tinypmu.firmware.flasher import flash, identify
from tinypmu.firmware.pico_settings import decode_stored, encode_stored, stored_settings
from tinypmu.firmware.settings_file import load_settings

SETTINGS = """\
# Bänk 2
id = 7
name = "Bench"
class = "m"
current_groups = 1
scale = [100, 101, 102, 5.5, 5.5, 5.5]
delay_us = -160

[pico]
converter = "AD7606"
range_volts = 10
"""


def stored(tmp_path, content, board="pico", machine="Raspberry Pi Pico with RP2040"):
    (tmp_path / "pmu.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return stored_settings(load_settings(tmp_path / "pmu.toml"), board, machine)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_settings_reach_the_board(tmp_path, encoding):
    found = decode_stored(encode_stored(stored(tmp_path, SETTINGS.replace("\n", "\r\n").encode(encoding))))

    assert found["pmu"] == {
        "id_code": 7,
        "name": "Bench",
        "pmu_class": "M",
        "sample_rate_hz": 2400,
        "current_groups": 1,
        "scale": [100, 101, 102, 5.5, 5.5, 5.5],
        "delay_us": [-160] * 6,
        "floor_volts": pytest.approx(10),
    }
    assert (found["board"]["converter"], found["board"]["range_volts"]) == ("ad7606", 10)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("nominal_herz = 60", "did you mean nominal_hz"),
        ('id = "7"', "without quotes"),
        ("id = 7.5", "whole number"),
        ("scale = nan", "a number"),
        ("scale = [1, 2]", "3 values"),
        ("scale = 1,5", "line 1"),
        ("report_rate = 30", "one of"),
        ("sample_rate_hz = 9600", "cannot hold 9600"),
        ("sample_rate_hz = 1000", "2400 to 10000"),
        ("current_groups = 1", "ad7606"),
        ("current_groups = 1\nscale = 230\n[pico]\nconverter = 'ad7606'", "6 values"),
        ("pulse_pin = 3", r"under \[pico\]"),
        ("[pico]\nid = 3", "move it above"),
        ("[pico]\nconverter = 'ad7607'", "did you mean ad7606"),
        ("[pico]\nconverter = 'ad7606'\nrange_volts = 3.3", "5 or 10"),
        ("[pico]\nconverter = 'ad7606'\npulse_pin = 9", "GPIO 9 is needed by both"),
        ("[pico]\npulse_pin = 27", "the ADC"),
        ("[pico]\npulse_pin = 34", "not pin numbers"),
        ("[pico]\ngps_pin = 4", "UART"),
        ("[pico]\nreference_volts = 2.5", "GPIO 29"),
    ],
)
def test_faulty_settings_are_named(tmp_path, text, words):
    with pytest.raises(UserError, match=f"pmu.toml.*{words}"):
        stored(tmp_path, text)


def test_the_rate_that_a_refusal_suggests_is_accepted(tmp_path):
    with pytest.raises(UserError) as refusal:
        stored(tmp_path, "sample_rate_hz = 10000")
    suggested = str(refusal.value).split("sample_rate_hz to ")[1].split()[0]

    assert stored(tmp_path, f"sample_rate_hz = {suggested}")["board"]["megahertz"] == 192
    assert stored(tmp_path, "")["board"]["megahertz"] == 132
    assert stored(tmp_path, "sample_rate_hz = 10000", "pico2")["board"]["megahertz"] == 150


def test_a_wireless_board_keeps_its_radio_pins(tmp_path):
    board = stored(tmp_path, "", "pico2", "Raspberry Pi Pico 2 W with RP2350")["board"]
    assert board["led_pin"] is None and board["smps_pin"] is None


def test_boards_are_told_apart():
    assert identify("rp2", "Raspberry Pi Pico with RP2040", (1, 23, 0), 4870) == "pico"
    assert identify("rp2", "Raspberry Pi Pico2 with RP2350", (1, 28, 0), 7942) == "pico2"


@pytest.mark.parametrize(
    ("board", "words"),
    [
        (("esp32", "Generic ESP32 module with ESP32", (1, 28, 0), 11014), "not supported"),
        (("rp2", "Raspberry Pi Pico with RP2040", (1, 22, 2), 4614), "1.22.2 is too old"),
        (("rp2", "Raspberry Pi Pico with RP2040", (2, 0, 0), 4103), "cannot load"),
        (("rp2", "Raspberry Pi Pico2 with RP2350-RISCV", (1, 28, 0), 12038), "Arm build"),
    ],
)
def test_other_boards_are_refused(board, words):
    with pytest.raises(UserError, match=words):
        identify(*board)


def test_a_missing_port_or_file_is_one_line(tmp_path):
    assert_one_line_error(tinypmu("flash", tmp_path / "ttyACM9"), "ttyACM9", "does not exist")
    assert_one_line_error(tinypmu("flash", tmp_path / "ttyACM9", "--settings", tmp_path / "a.toml"), "a.toml")


def test_an_empty_file_does_not_replace_a_calibration(tmp_path):
    (tmp_path / "pmu.toml").touch()
    with pytest.raises(UserError, match="holds no settings"):
        flash("unused", tmp_path / "pmu.toml", print)


def test_no_board_or_a_silent_port_is_given_up(monkeypatch):
    monkeypatch.setattr(connection, "comports", list)
    with pytest.raises(UserError, match="found no Pico"):
        connection.break_in()

    monkeypatch.setattr(connection, "_PATIENCE_S", 0.2)
    ours, theirs = os.openpty()
    with pytest.raises(UserError, match="no MicroPython answers"):
        connection.break_in(os.ttyname(theirs))
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("board", BOARDS)
def test_a_bundle_fits(board):
    files = bundle(board)
    assert "main.py" in files and sum(map(len, files.values())) <= 64_000


def test_only_private_integers_become_constants():
    source = "_A, _B = 1, 2 << 3  # two\n_C = _A + 1\n_D = 1 / 2\nE = 3\n_F = E\n"
    assert (
        fold_constants(source)
        == "_A = const(1); _B = const(2 << 3)\n_C = const(_A + 1)\n_D = 1 / 2\nE = 3\n_F = E\n"
    )
