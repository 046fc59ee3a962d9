"""Start the board from the settings that `tinypmu flash` left on it, and run until told to stop."""

import json
from binascii import crc32
from time import sleep_ms, ticks_ms  # type: ignore[attr-defined]

import micropython
from machine import WDT, Pin

from ... import frames, status
from ... import translated as kernels  # type: ignore[attr-defined]
from ...pmu import Pmu
from ...settings import Settings
from . import chip
from .gps import Gps
from .ring import Ring
from .usb import UsbLink

_SETTINGS_PATH = "tinypmu.json"
_WATCHDOG_MS = 4000
_BEAT_SHIFT = 7  # the slow chores are done every 128 ms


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


def _open_ring(stored: dict) -> tuple[Settings, Ring]:
    options, board = dict(stored["pmu"]), stored["board"]
    chip.set_clock(board["megahertz"])
    if board["smps_pin"] is not None:
        Pin(board["smps_pin"], Pin.OUT, value=1)  # the regulator's quiet mode
    if board["converter"] == "ad7606":
        from .ad7606 import Ad7606 as Converter
    else:
        from .adc import Adc as Converter  # type: ignore[assignment]
    asked = Settings(**options)
    converter = Converter(board, asked.sample_rate_hz, asked.channels)

    volts_per_count = converter.volts_per_code / converter.gain(asked.nominal_hz)
    options["sample_rate_hz"] = chip.TICK_HZ / converter.period_ticks
    options["scale"] = [scale * volts_per_count for scale in asked.scale]
    options["delay_us"] = [ours + its for ours, its in zip(asked.delay_us, converter.delay_us)]
    reference_codes = board["reference_volts"] / converter.volts_per_code
    return Settings(**options), Ring(kernels, converter, asked, reference_codes)


def open_board(stored: dict | None = None) -> tuple[Settings, Ring, Gps]:
    """The settings, samples and pulses of a flashed board. Its converter runs from the ring's `start`.

    Sentences are heard only by a caller that gives `stored`, and that closes the GPS when it has done.
    """
    given, stored = stored, stored or _load()
    settings, ring = _open_ring(stored)
    gps = Gps(stored["board"], ring)
    ring.stop()  # whatever an earlier run left going
    if given is None:
        gps.close()
    return settings, ring, gps


def _bind_methods(part: object, seen: list) -> None:
    """Keep each method in its object, and so on down, or MicroPython searches every attribute first."""
    if getattr(type(part), "__module__", "")[:7] == "tinypmu" and part not in seen:
        seen.append(part)
        for member in list(part.__dict__.values()):
            for each in member if isinstance(member, list) else [member]:
                _bind_methods(each, seen)
        for name, member in type(part).__dict__.items():
            if name[:2] != "__" and callable(member):
                setattr(part, name, getattr(part, name))


def _is_lit(stat: int, beat: int) -> int:
    """Steady when all is well; a slow blink without UTC; a fast one without a measurement."""
    if stat & status.DATA_ERROR:
        return beat & 1
    return beat >> 2 & 1 if stat & status.SYNC_LOST else 1


def _serve(
    pmu: Pmu, ring: Ring, gps: Gps, link: UsbLink, watchdog: WDT, led: "Pin | None", sleeps_longer: bool
) -> None:
    last_beat = -1
    while not link.told_to_stop:
        pmu.step()
        gps.listen()
        beat = ticks_ms() >> _BEAT_SHIFT
        if beat != last_beat:
            last_beat = beat
            watchdog.feed()
            gps.forget_stale_name()
            if led:
                led(_is_lit(pmu.stat, beat))
        if link.has_more:
            link.has_more = False
            sleep_ms(1)
        else:  # a step costs as much bytecode for one sample as for a block, so none is taken in vain
            ring.wait(pmu.samples_to_report() if sleeps_longer else pmu.samples_left)


def _run(releases: list) -> None:
    """Whatever takes a peripheral adds to `releases` what gives it back."""
    try:
        stored = _load()
        board = stored["board"]
        settings, ring, gps = open_board(stored)
        releases += [ring.close, gps.close]
        led = None if board["led_pin"] is None else Pin(board["led_pin"], Pin.OUT)
        releases += [led.off] if led else []
        link = UsbLink()
        pmu = Pmu(settings, kernels, ring, gps, link)
        ring.on_stop.append(pmu.time.lose_track)
        if board.get("ethernet"):
            from .ethernet import Ethernet

            network = Ethernet(kernels, pmu.port, board["ethernet"], len(frames.data(settings)))
            pmu.port = network  # type: ignore[assignment]
            releases.append(network.close)
        _bind_methods(pmu, [])
    except Exception as error:
        while True:  # until Ctrl-C. No frame is better than one with the wrong scale
            print("tinypmu cannot start: %s; run tinypmu flash again" % error)
            sleep_ms(1000)

    micropython.alloc_emergency_exception_buf(256)  # or a crash under the lock has no traceback
    micropython.kbd_intr(-1)
    watchdog = WDT(timeout=_WATCHDOG_MS)
    ring.start()
    micropython.heap_lock()
    try:
        _serve(pmu, ring, gps, link, watchdog, led, board["sleeps_between_reports"])
    finally:
        micropython.heap_unlock()
    chip.stop_watchdog()  # after a crash it runs on, and restarts the board


def main() -> None:
    releases: list = []
    try:
        _run(releases)
    finally:
        for release in releases:
            release()
        micropython.kbd_intr(3)
