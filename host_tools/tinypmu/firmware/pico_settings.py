"""From a settings file to what a Pico stores: checked against its pins, its converter and its speed."""

import json
import zlib
from typing import Any

from tinypmu.errors import did_you_mean
from tinypmu_edge.design import window_taps
from tinypmu_edge.kernels.track import track_current, track_voltage
from tinypmu_edge.settings import Settings

from .settings_file import SettingsFile, Table
from .translate.trace import trace

SETTINGS_PATH = "tinypmu.json"
MAX_BUSY_SHARE = 0.75

_KEYS = (
    "converter",
    "range_volts",
    "reference_volts",
    "pulse_pin",
    "gps_pin",
    "gps_baud",
    "led_pin",
    "ad7606_first_pin",
)
_CONVERTERS = ("adc", "ad7606")
_UART_RX_PINS = (1, 5, 9, 13, 17, 21, 25, 29)
_WIRELESS_PINS = (23, 24, 25, 29)
_LOWEST_HZ, _HIGHEST_HZ = 2400, 10_000  # what the filter is proven at
_FLOOR_SHARE = 0.01  # of the converter's largest amplitude
_DEFAULT_HZ = {"pico": 2400, "pico2": 9600}
_CONVERSIONS_PER_S = {"pico": 120_000, "pico2": 240_000}  # as many as the board can afford to add up
_PICO_MEGAHERTZ, _PICO2_MEGAHERTZ = (132, 192), 150


def _cycles_per_sample(groups: int) -> int:
    voltage, current = (
        sum(bool(value.operands) for value in trace(kernel).values)
        for kernel in (track_voltage, track_current)
    )
    return 70 * (voltage + current * (groups - 1)) + 500 * groups


def pico_cycles_per_s(settings: Settings) -> float:
    """What an RP2040 spends. The figures are fitted to the emulated board, whose tests hold them to it."""
    currents, taps = settings.groups - 1, len(window_taps(settings))
    per_tick = 155_000 + 15_000 * currents + 300 * taps
    per_report = 190_000 + 40_000 * currents + 1100 * taps * settings.groups
    slow = per_tick * settings.ticks_per_second + per_report * settings.report_rate
    adding_up = 0 if currents else 20 * _CONVERSIONS_PER_S["pico"]
    return _cycles_per_sample(settings.groups) * settings.sample_rate_hz + slow + adding_up


def _pico_megahertz(settings: Settings, table: Table) -> int:
    needed = pico_cycles_per_s(settings)
    for megahertz in _PICO_MEGAHERTZ:
        if (excess := needed - MAX_BUSY_SHARE * megahertz * 1e6) <= 0:
            return megahertz
    most_hz = settings.sample_rate_hz - excess / _cycles_per_sample(settings.groups)
    raise table.fault(
        f"a Pico cannot hold {settings.sample_rate_hz:g} samples/s, which with these settings would keep it "
        f"{needed / megahertz / 1e4:.0f} % busy; set sample_rate_hz to {most_hz // 100 * 100:g} or less, "
        "or use a Pico 2"
    )


def _converter(table: Table) -> dict[str, Any]:
    converter = table.get("converter", str, "adc").lower()
    if converter not in _CONVERTERS:
        raise table.fault(f"there is no converter {converter!r}; {did_you_mean(converter, _CONVERTERS)}")
    range_volts = table.get("range_volts", float, 3.3 if converter == "adc" else 5)
    if converter == "ad7606" and range_volts not in (5, 10):
        raise table.fault(f"range_volts is {range_volts}; give 5 or 10, as the AD7606's RANGE pin is wired")
    if converter == "adc" and not 2 <= range_volts <= 3.6:
        raise table.fault(f"range_volts is {range_volts}; give the voltage at ADC_VREF, from 2 to 3.6")
    reference_volts = table.get("reference_volts", float, 0)
    if reference_volts and not 0.1 * range_volts <= reference_volts <= 0.95 * range_volts:
        raise table.fault(
            f"reference_volts is {reference_volts}; give 10 to 95 % of {range_volts} V, or 0 for none"
        )
    return {"converter": converter, "range_volts": range_volts, "reference_volts": reference_volts}


def _pins(table: Table, converter: dict[str, Any], machine: str) -> dict[str, Any]:
    is_official = machine.startswith("Raspberry Pi Pico")
    is_wireless = is_official and " W " in machine
    pins = {
        "pulse_pin": table.get("pulse_pin", int, 2),
        "gps_pin": table.get("gps_pin", int, 1),
        "ad7606_first_pin": table.get("ad7606_first_pin", int, 6),
        "led_pin": table.get("led_pin", int, 25 if is_official and not is_wireless else None),
        "smps_pin": 23 if is_official and not is_wireless else None,
    }
    if pins["gps_pin"] not in _UART_RX_PINS:
        raise table.fault(f"gps_pin is {pins['gps_pin']}; a UART receives only on GPIO 1, 5, 9, 13, 17 or 21")
    claims = [(pin, "the wireless chip") for pin in _WIRELESS_PINS if is_wireless]
    if converter["converter"] == "ad7606":
        claims += [(pins["ad7606_first_pin"] + offset, "the AD7606") for offset in range(6)]
    elif converter["reference_volts"] and is_official:
        raise table.fault("this board does not bring out GPIO 29, the fourth ADC pin; remove reference_volts")
    else:
        claims += [(pin, "the ADC") for pin in range(26, 30 if converter["reference_volts"] else 29)]
    claims += [(pins["gps_pin"], "gps_pin"), (pins["gps_pin"] - 1, "the UART of gps_pin, which sends on it")]
    claims += [
        (pins["smps_pin"], "the regulator"),
        (pins["pulse_pin"], "pulse_pin"),
        (pins["led_pin"], "led_pin"),
    ]
    owners: dict[int, str] = {}
    for pin, owner in claims:
        if pin is not None and not 0 <= pin <= 29:
            raise table.fault(
                f"{owner} would need GPIO {pin}; use GPIO numbers from 0 to 29, not pin numbers"
            )
        if pin is not None and owners.setdefault(pin, owner) != owner:
            raise table.fault(f"GPIO {pin} is needed by both {owners[pin]} and {owner}; move one of them")
    return pins


def stored_settings(
    file: SettingsFile, board_name: str, machine: str = "Raspberry Pi Pico"
) -> dict[str, Any]:
    """`machine` is MicroPython's name for the board, which says where its LED is."""
    table = file.hardware("pico")
    table.allow(_KEYS)
    board = _converter(table)
    board |= _pins(table, board, machine)
    board["gps_baud"] = table.get("gps_baud", int, 9600)
    if not 4800 <= board["gps_baud"] <= 115_200:
        raise table.fault(f"gps_baud is {board['gps_baud']}; give the receiver's rate, from 4800 to 115200")

    options = file.arguments(sample_rate_hz=_DEFAULT_HZ[board_name])
    settings, has_ad7606 = Settings(**options), board["converter"] == "ad7606"
    if settings.groups > 1 + has_ad7606:
        remedy = "set it to 1" if has_ad7606 else 'set converter = "ad7606" under [pico] to measure currents'
        raise file.top.fault(
            f"the converter has no inputs for current_groups = {settings.groups - 1}; {remedy}"
        )
    if not _LOWEST_HZ <= settings.sample_rate_hz <= _HIGHEST_HZ:
        raise file.top.fault(
            f"sample_rate_hz is {settings.sample_rate_hz:g}; give {_LOWEST_HZ} to {_HIGHEST_HZ}"
        )
    board["megahertz"] = _pico_megahertz(settings, file.top) if board_name == "pico" else _PICO2_MEGAHERTZ
    board["sleeps_between_reports"] = board_name == "pico2"  # a Pico would then send its reports too late
    most_rounds = (
        _CONVERSIONS_PER_S[board_name] / settings.sample_rate_hz / (4 if board["reference_volts"] else 3)
    )
    board["oversampling"] = max(rounds for rounds in (1, 2, 4, 8, 16) if rounds <= most_rounds)
    amplitude_volts = board["range_volts"] / (1 if has_ad7606 else 2)
    options.setdefault("floor_volts", _FLOOR_SHARE * amplitude_volts * abs(settings.scale[0]))
    return {"pmu": options, "board": board, "file": file.top.values}


def encode_stored(stored: dict[str, Any]) -> bytes:
    text = json.dumps(stored, default=str).encode()
    return b"%d\n%s" % (zlib.crc32(text), text)


def decode_stored(content: bytes) -> dict[str, Any] | None:
    """None if it is damaged."""
    checksum, _, text = content.partition(b"\n")
    return json.loads(text) if text and checksum == b"%d" % zlib.crc32(text) else None
