"""Start the board from the settings that `tinypmu flash` left on it, and run until told to stop."""

import json
from binascii import crc32
from time import sleep_ms, ticks_ms  # type: ignore[attr-defined]

import micropython
from machine import WDT, Pin

from ... import status
from ... import translated as kernels  # type: ignore[attr-defined]
from ...pmu import Pmu
from ...settings import Settings
from . import chip
from .gps import Gps
from .ring import Ring
from .usb import UsbLink

_SETTINGS_PATH = "tinypmu.json"
_WATCHDOG_MS = 4000


def _load() -> dict:
    """The file is a line with a CRC-32, then the JSON that it covers."""
    try:
        with open(_SETTINGS_PATH, "rb") as file:
            checksum, text = file.readline(), file.read()
        if int(checksum) == crc32(text):
            return json.loads(text)
    except (OSError, ValueError):
        pass
    raise ValueError("its settings are missing or damaged")


def open_board(stored: dict | None = None) -> tuple[Settings, Ring, Gps]:
    """The settings, samples and pulses of a flashed board. Its converter runs from the ring's `start`."""
    stored = stored or _load()
    options, board = dict(stored["pmu"]), stored["board"]
    chip.set_clock(board["megahertz"])
    if board["smps_pin"] is not None:
        Pin(board["smps_pin"], Pin.OUT, value=1)  # the regulator's quiet mode
    if board["converter"] == "ad7606":
        from .ad7606 import Ad7606 as Converter
    else:
        from .adc import Adc as Converter  # type: ignore[assignment]
    converter = Converter(board, options["sample_rate_hz"])

    asked = Settings(**options)
    volts_per_count = converter.volts_per_code / converter.gain(asked.nominal_hz)
    options["sample_rate_hz"] = chip.TICK_HZ / converter.period_ticks
    options["scale"] = [scale * volts_per_count for scale in asked.scale]
    options["delay_us"] = [delay + converter.delay_us[at % 3] for at, delay in enumerate(asked.delay_us)]
    ring = Ring(kernels, converter, asked.groups, board["reference_volts"] / converter.volts_per_code)
    gps = Gps(board, ring)
    ring.stop()  # whatever an earlier run left going
    return Settings(**options), ring, gps


def _is_lit(stat: int) -> int:
    """Steady when all is well; a slow blink without UTC; a fast one without a measurement."""
    if stat & status.DATA_ERROR:
        return ticks_ms() >> 7 & 1
    return ticks_ms() >> 9 & 1 if stat & status.SYNC_LOST else 1


def _serve(pmu: Pmu, ring: Ring, gps: Gps, link: UsbLink, board: dict) -> None:
    led = None if board["led_pin"] is None else Pin(board["led_pin"], Pin.OUT)
    watchdog, sleeps_longer = WDT(timeout=_WATCHDOG_MS), board["sleeps_between_reports"]
    samples_per_second = chip.TICK_HZ // ring.period_ticks
    spare_ms = 2 if sleeps_longer else 1  # `sleep_ms` may end up to a millisecond early
    ring.start()
    micropython.heap_lock()
    while not link.told_to_stop:
        watchdog.feed()
        link.has_more = False
        pmu.step()
        gps.listen()
        if led:
            led.value(_is_lit(pmu.stat))
        # Each step costs as much bytecode for one sample as for a block, so none is taken in vain.
        ring.due = due = pmu.samples_to_report() if sleeps_longer else pmu.samples_left
        missing = due - ring.waiting()
        if missing > 0:
            sleep_ms(1 if link.has_more else 1000 * missing // samples_per_second + spare_ms)


def main() -> None:
    try:
        stored = _load()
        settings, ring, gps = open_board(stored)
        link = UsbLink()
        pmu = Pmu(settings, kernels, ring, gps, link)
        ring.on_stop.append(pmu.time.lose_track)
    except Exception as error:
        while True:  # until Ctrl-C. No frame is better than one with the wrong scale
            print("tinypmu cannot start: %s; run tinypmu flash again" % error)
            sleep_ms(1000)

    micropython.alloc_emergency_exception_buf(256)  # or a crash under the lock has no traceback
    micropython.kbd_intr(-1)
    try:
        _serve(pmu, ring, gps, link, stored["board"])
    finally:
        micropython.heap_unlock()
        if link.told_to_stop:  # after a crash it runs on, and restarts the board
            chip.stop_watchdog()
        ring.stop()
        micropython.kbd_intr(3)
