"""From a settings file to what a Pico stores: checked against its converter, its pins and its speed."""

import json
import zlib
from typing import Any

from tinypmu.errors import did_you_mean
from tinypmu_edge.settings import Settings

from . import pico_network
from .pico_budget import pico_megahertz
from .pico_models import Model
from .settings_file import SettingsFile, Table

SETTINGS_PATH = "tinypmu.json"

_KEYS = (
    "converter",
    "range_volts",
    "reference_volts",
    "pulse_pin",
    "gps_pin",
    "gps_baud",
    "led_pin",
    "ad7606_first_pin",
    *pico_network.KEYS,
)
_CONVERTERS = {"adc": 3, "ad7606": 6}  # and their channels
_UART_RX_PINS = (1, 5, 9, 13, 17, 21, 25, 29)
_WIRELESS_PINS = (23, 24, 25, 29)
_EVB_FIRST_PIN = 16  # a W5500-EVB also wires its chip's interrupt to the pin after RESET
_LOWEST_HZ, _HIGHEST_HZ = 2400, 10_000  # what the filter is proven at
_FLOOR_SHARE = 0.01  # of the converter's largest amplitude
_DEFAULT_HZ = {"pico": 2400, "pico2": 9600}
_CONVERSIONS_PER_S = {"pico": 120_000, "pico2": 240_000}  # as many as the board can afford to add up
_PICO2_MEGAHERTZ = 150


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


def _adc_claims(table: Table, board: dict[str, Any], model: Model, channels: int) -> list[tuple[int, str]]:
    if model.adc_first_pin is None:
        raise table.fault(
            "this is an RP2350B, whose ADC is on GPIO 40 and up, but its MicroPython is for an RP2350A; "
            'install a build for an RP2350B board, or set converter = "ad7606"'
        )
    if board["reference_volts"] and model.is_official:
        raise table.fault("this board does not bring out GPIO 29, the fourth ADC pin; remove reference_volts")
    inputs = [*range(channels), *[3] * bool(board["reference_volts"])]
    return [(model.adc_first_pin + index, "the ADC") for index in inputs]


def _pins(table: Table, board: dict[str, Any], model: Model, channels: int) -> dict[str, Any]:
    is_plain = model.is_official and not model.is_wireless
    has_led = is_plain or model.machine.startswith("W5500-EVB")
    pins = {
        "pulse_pin": table.get("pulse_pin", int, 2),
        "gps_pin": table.get("gps_pin", int, 1),
        "ad7606_first_pin": table.get("ad7606_first_pin", int, 6),
        "adc_first_pin": model.adc_first_pin,
        "led_pin": table.get("led_pin", int, 25 if has_led else None),
        "smps_pin": 23 if is_plain else None,
    }
    if pins["gps_pin"] not in _UART_RX_PINS:
        raise table.fault(f"gps_pin is {pins['gps_pin']}; a UART receives only on GPIO 1, 5, 9, 13, 17 or 21")
    owners = {pin: "the wireless chip" for pin in _WIRELESS_PINS if model.is_wireless}
    claims = []
    if board["converter"] == "ad7606":
        claims += [(pins["ad7606_first_pin"] + offset, "the AD7606") for offset in range(6)]
    else:
        owners.update(_adc_claims(table, board, model, channels))
    if board["ethernet"]:
        first = board["ethernet"]["first_pin"]
        claims += [(first + offset, "the W5500") for offset in range(5 + (first == _EVB_FIRST_PIN))]
    claims += [(pins["gps_pin"], "gps_pin"), (pins["gps_pin"] - 1, "the UART of gps_pin, which sends on it")]
    claims += [(pins["smps_pin"], "the regulator"), (pins["pulse_pin"], "pulse_pin")]
    claims += [(pins["led_pin"], "led_pin")]
    for pin, owner in claims:
        if pin is not None and not 0 <= pin <= 29:
            raise table.fault(
                f"{owner} would need GPIO {pin}; use GPIO numbers from 0 to 29, not pin numbers"
            )
        if pin is not None and owners.setdefault(pin, owner) != owner:
            raise table.fault(f"GPIO {pin} is needed by both {owners[pin]} and {owner}; move one of them")
    return pins


def _check_inputs(settings: Settings, converter: str, top: Table) -> None:
    if settings.channels > _CONVERTERS[converter]:
        most = _CONVERTERS[converter] // settings.phases - 1
        remedy = f"set it to {most} or less"
        if converter == "adc" and settings.channels <= _CONVERTERS["ad7606"]:
            remedy = 'set converter = "ad7606" under [pico] to measure them'
        raise top.fault(
            f"the converter has no inputs for current_groups = {settings.current_groups}; {remedy}"
        )
    if not _LOWEST_HZ <= settings.sample_rate_hz <= _HIGHEST_HZ:
        raise top.fault(f"sample_rate_hz is {settings.sample_rate_hz:g}; give {_LOWEST_HZ} to {_HIGHEST_HZ}")


def stored_settings(file: SettingsFile, model: Model) -> dict[str, Any]:
    table, name = file.hardware("pico"), model.board_name
    table.allow(_KEYS)
    options = file.arguments(sample_rate_hz=_DEFAULT_HZ[name])
    settings = Settings(**options)
    board = _converter(table)
    board["ethernet"] = pico_network.ethernet_options(table)
    _check_inputs(settings, board["converter"], file.top)
    board |= _pins(table, board, model, settings.channels)
    board["gps_baud"] = table.get("gps_baud", int, 9600)
    if not 4800 <= board["gps_baud"] <= 115_200:
        raise table.fault(f"gps_baud is {board['gps_baud']}; give the receiver's rate, from 4800 to 115200")

    inputs = min(settings.channels, 3) + bool(board["reference_volts"])
    most_rounds = _CONVERSIONS_PER_S[name] / settings.sample_rate_hz / inputs
    board["oversampling"] = max(rounds for rounds in (1, 2, 4, 8, 16) if rounds <= most_rounds)
    board["sleeps_between_reports"] = name == "pico2"  # a Pico would then send its reports too late
    board["megahertz"] = (
        pico_megahertz(settings, board, file.top, _LOWEST_HZ) if name == "pico" else _PICO2_MEGAHERTZ
    )
    amplitude_volts = board["range_volts"] / (1 if board["converter"] == "ad7606" else 2)
    options.setdefault("floor_volts", _FLOOR_SHARE * amplitude_volts * abs(settings.scale[0]))
    if settings.current_groups:
        options.setdefault(
            "floor_amps", _FLOOR_SHARE * amplitude_volts * abs(settings.scale[settings.phases])
        )
    return {"pmu": options, "board": board, "file": file.top.values}


def encode_stored(stored: dict[str, Any]) -> bytes:
    text = json.dumps(stored, default=str).encode()
    return b"%d\n%s" % (zlib.crc32(text), text)


def decode_stored(content: bytes) -> dict[str, Any] | None:
    """None if it is damaged."""
    checksum, _, text = content.partition(b"\n")
    return json.loads(text) if text and checksum == b"%d" % zlib.crc32(text) else None
