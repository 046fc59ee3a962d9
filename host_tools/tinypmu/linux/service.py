"""Put the parts together as a settings file says, and run them until the samples end."""

import logging
import math
import os
from contextlib import closing
from pathlib import Path

from tinypmu.errors import UserError
from tinypmu.firmware.settings_file import load_settings
from tinypmu_edge.settings import Settings

from .alsa import Alsa, AlsaSource
from .coupled_pulses import CoupledPulses
from .live import LivePmu
from .options import Iio, Options, read_options
from .pacing import ArrivalPacer, StampPacer
from .pulses import ChannelPulses, KernelPulses, PulseFinder
from .scans import Layout
from .server import Server
from .sources import IioSource, Source, open_pipe
from .system_clock import SystemClock

_SILENCE_S = 2.0
_CARD_RATE_HZ, _SLOWEST_CARD_HZ = 48000, 8000
_INTERRUPT_LATENCY_US = 50.0  # an allowance for the pulse's own timestamp
_log = logging.getLogger(__name__)


def run(settings_path: Path | None, clock: SystemClock) -> None:
    root = Path(os.environ.get("TINYPMU_SYSROOT", "/"))  # where /sys and /dev are
    file = load_settings(settings_path)
    settings, table = file.settings(), file.hardware("linux")
    options = read_options(table, settings.channels, settings_path.parent if settings_path else Path())
    is_card = isinstance(options.source, Alsa)
    if is_card:
        settings = file.settings(sample_rate_hz=_CARD_RATE_HZ)
        if settings.sample_rate_hz < _SLOWEST_CARD_HZ or settings.sample_rate_hz % 1:
            raise file.top.fault(f"a sound card cannot sample at {settings.sample_rate_hz} Hz; give 48000")
    rate_hz = settings.sample_rate_hz
    with closing(Server(settings)) as server, closing(_open_source(options, root, rate_hz, clock)) as source:
        if len(source.layout.channels) != settings.channels:
            wanted = (
                "three voltages, then three currents" if settings.phases > 1 else "a voltage, then a current"
            )
            raise table.fault(
                f"channels gives {len(source.layout.channels)} values; give {settings.channels}:"
                f" {wanted} for each of current_groups, or change wiring"
            )
        finder = _pulse_finder(options, source.layout, root, settings, clock)
        outputs = [server.listen(*options.tcp)] if options.tcp else []
        outputs += [server.open_serial(*options.serial)] if options.serial else []
        pacer = StampPacer(rate_hz) if source.layout.timestamp else ArrivalPacer(rate_hz, is_card)
        pmu = LivePmu(settings, pacer, finder, clock)
        server.describe(pmu.delay_ticks)
        source.start()
        _log.info("PMU %d reads %s and sends on %s", settings.id_code, source.name, " and ".join(outputs))
        _log.info(_time_summary(finder.error_us))
        try:
            _pump(source, pmu, server, clock)
        finally:
            if pmu.samples_lost:
                _log.warning("%d samples were lost in all", pmu.samples_lost)


def _open_source(options: Options, root: Path, rate_hz: float, clock: SystemClock) -> Source:
    source = options.source
    if isinstance(source, Alsa):
        return AlsaSource(source, rate_hz, clock)
    if isinstance(source, Iio):
        return IioSource(root, source.name, source.channels, source.pulse_channel, source.timestamps, rate_hz)
    return open_pipe(source.path, source.layout)


def _pulse_finder(
    options: Options, layout: Layout, root: Path, settings: Settings, clock: SystemClock
) -> PulseFinder:
    rate_hz = settings.sample_rate_hz
    if layout.pulse and isinstance(options.source, Alsa):
        return CoupledPulses(rate_hz, settings.nominal_hz, options.pulse_error_us, options.calibrate)
    if layout.pulse:
        return ChannelPulses(rate_hz, options.pulse_error_us)
    if not options.pps:
        return PulseFinder()
    # A driver stamps a scan at some point before the next. Nothing says how old a scan without a stamp is.
    default_us = 1e6 / rate_hz + _INTERRUPT_LATENCY_US if layout.timestamp else math.inf
    return KernelPulses(root, options.pps, clock, options.pulse_error_us or default_us)


def _time_summary(error_us: float) -> str:
    if not error_us:
        return "there is no pps or pulse_channel, so reports are flagged unsynchronised"
    tie = f"within {error_us:.0f} us" if error_us < math.inf else "only by their arrival"
    sequel = ", so reports are flagged unsynchronised; see pulse_error_us in docs/raspberry-pi.md"
    return f"pulses are tied to the samples {tie}{sequel if error_us >= 26 else ''}"


def _pump(source: Source, pmu: LivePmu, server: Server, clock: SystemClock) -> None:
    warn_at_ns = clock.monotonic_ns() + _SILENCE_S * 1e9
    while True:
        if server.serve(source, _SILENCE_S / 4):
            scans, arrived_ns = source.read(), clock.monotonic_ns()
            if scans is None:
                break
            for frame in pmu.feed(scans, arrived_ns):
                server.publish(frame)
            warn_at_ns = arrived_ns + _SILENCE_S * 1e9
        elif clock.monotonic_ns() > warn_at_ns:
            _log.warning("no samples come from %s; check the converter and its trigger", source.name)
            warn_at_ns = math.inf
    if source.partial_scan:
        raise UserError(f"{source.name} ended in the middle of a scan; check format and columns")
    _log.info("%s has ended", source.name)
