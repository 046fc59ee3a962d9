"""What `tinypmu flash` and `build` check on the computer. tests/sim/whole_chip flashes a board."""

import os
from dataclasses import replace

import pytest

from support import assert_one_line_error, tinypmu
from tinypmu.errors import UserError
from tinypmu.firmware import connection
from tinypmu.firmware.bundle import BOARDS, bundle, fold_constants
from tinypmu.firmware.flasher import check, flash, identify
from tinypmu.firmware.pico_budget import free_bytes
from tinypmu.firmware.pico_models import MODELS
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
ETHERNET = "[pico]\nip_address = '10.0.0.5'\n"


def stored(tmp_path, content, model="pico"):
    (tmp_path / "pmu.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return stored_settings(load_settings(tmp_path / "pmu.toml"), MODELS.get(model, model))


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
        "floor_amps": pytest.approx(0.55),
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
        ("wiring = 'split-phase'", "single-phase"),
        ("wiring = 'single-phase'\ncurrent_groups = 3", "ad7606"),
        ("wiring = 'single-phase'\ncurrent_groups = 6\n[pico]\nconverter = 'ad7606'", "5 or less"),
        ("ip_address = '10.0.0.5'", r"under \[pico\]"),
        ("[pico]\nudp_to = '10.0.0.6'", "give the board an ip_address"),
        ("[pico]\nip_address = 'dhcp'", "static IPv4"),
        ("[pico]\nip_address = '10.0.0.255'", "no device can have"),
        ("[pico]\nip_address = '0.0.0.0'", "no device can have"),
        (ETHERNET + "gateway = '10.0.1.1'", "in 10.0.0.0/24"),
        (ETHERNET + "udp_to = '10.0.1.6:4713'", "give the gateway"),
        (ETHERNET + "udp_to = 'pdc.local:4713'", "not a name"),
        (ETHERNET + "udp_to = '239.0.0.1:4713'", "or a group"),
        (ETHERNET + "udp_to = '10.0.0.6:'", "1 to 65535"),
        (ETHERNET + "tcp_port = 70000", "1 to 65535"),
        (ETHERNET + "w5500_first_pin = 17", "MISO"),
        (ETHERNET + "pulse_pin = 21", "both the W5500 and pulse_pin"),
        (ETHERNET + "w5500_first_pin = 8\nconverter = 'ad7606'", "both the AD7606 and the W5500"),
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


def test_a_pico_must_also_keep_up_while_samples_are_lost(tmp_path):
    """Emulated, 6400 samples/s kept it 75 % busy, and a loss then left it ever further behind."""
    with pytest.raises(UserError, match=r"\(1\d\d % while samples are lost\)"):
        stored(tmp_path, "sample_rate_hz = 6400")


@pytest.mark.parametrize(
    "text",
    ["sample_rate_hz = 5100", "sample_rate_hz = 3900\ncurrent_groups = 1\n[pico]\nconverter = 'ad7606'"],
)
def test_a_pico_takes_the_highest_rates_that_the_release_took(tmp_path, text):
    assert stored(tmp_path, text)["board"]["megahertz"] == 192


def test_a_wireless_board_keeps_its_radio_pins(tmp_path):
    board = stored(tmp_path, "", "pico2_w")["board"]
    assert board["led_pin"] is None and board["smps_pin"] is None


def test_a_single_phase_frees_the_other_adc_pins_and_may_have_currents(tmp_path):
    found = stored(tmp_path, "wiring = 'Single phase'\nscale = 230\n[pico]\npulse_pin = 27")
    assert (found["pmu"]["wiring"], found["pmu"]["scale"]) == ("single-phase", [230])
    found = stored(tmp_path, "wiring = 'single-phase'\ncurrent_groups = 2\ndelay_us = -5", "pico2")
    assert found["pmu"]["delay_us"] == [-5] * 3


def test_an_rp2350b_has_its_adc_elsewhere(tmp_path):
    assert stored(tmp_path, "[pico]\npulse_pin = 26", "rp2350b")["board"]["adc_first_pin"] == 40
    wrong_build = replace(MODELS["pico2"], adc_first_pin=None)
    assert stored(tmp_path, "[pico]\nconverter = 'ad7606'", wrong_build)
    with pytest.raises(UserError, match="this is an RP2350B"):
        stored(tmp_path, "", wrong_build)


def test_addresses_are_stored_as_the_w5500_takes_them(tmp_path):
    text = "[pico]\nip_address = '10.1.2.3/16'\ngateway = '10.1.0.1'\nudp_to = '172.16.0.9:5000'"
    options = stored(tmp_path, text)["board"]["ethernet"]
    assert bytes(options["identity"]).hex(" ", -2) == "0a01 0001 ffff 0000 0200 0a01 0203 0a01 0203"
    assert (options["tcp_port"], options["udp_to"]) == (4712, [172, 16, 0, 9, 0x13, 0x88])


def test_a_board_gets_only_the_modules_that_it_uses(tmp_path):
    def drivers(text):
        names = {path.rpartition("/")[2] for path in bundle("pico2", stored(tmp_path, text, "pico2"))}
        return names & {"adc.mpy", "ad7606.mpy", "ethernet.mpy", "w5500.mpy"}

    assert drivers("") == {"adc.mpy"}
    assert drivers(ETHERNET + "converter = 'ad7606'") == {"ad7606.mpy", "ethernet.mpy", "w5500.mpy"}


def test_settings_are_checked_without_a_board(tmp_path):
    path = tmp_path / "pmu.toml"
    path.write_text("sample_rate_hz = 9600")
    assert "Pico 2 W can run" in check("Pico 2 W", path)
    assert_one_line_error(tinypmu("flash", "--check", "--board", "pico", "--settings", path), "cannot hold")
    assert_one_line_error(tinypmu("flash", "--check"), "--board")
    with pytest.raises(UserError, match="choose from pico, pico_w"):
        check("esp32", path)


def test_settings_that_would_fill_the_heap_are_refused(tmp_path):
    found, table = stored(tmp_path, "class = 'M'\nreport_rate = 10"), load_settings(tmp_path / "pmu.toml").top
    assert free_bytes("pico", found, MODELS["pico_w"].heap_bytes, table) > 20_000
    with pytest.raises(UserError, match="has 120 KB of memory"):
        free_bytes("pico", found, 120_000, table)


def test_the_format_is_read_from_what_mpy_cross_writes(monkeypatch):
    monkeypatch.setattr("tinypmu.firmware.bundle.compile_module", lambda *_: bytes([77, 7, 4 << 2, 31]))
    assert identify("rp2", "Raspberry Pi Pico with RP2040", (2, 0, 0), 7 | 4 << 10) == "pico"
    with pytest.raises(UserError, match=r"format 7\.0, .* only 6\.3"):
        identify("rp2", "Raspberry Pi Pico with RP2040", (1, 23, 0), 4870)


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
