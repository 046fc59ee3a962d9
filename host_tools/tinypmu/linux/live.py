"""The firmware loop on live scans: scans in, C37.118 frames out. It owns no descriptor."""

import cmath
import copy
import logging
import math
from collections import deque
from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from tinypmu.firmware.compiled import compiled_kernels
from tinypmu.firmware.hosted import ArraySamples, HostedPmu, MemoryLink, TimedPulse, describe_pulse
from tinypmu_edge.hardware import Buffer, Kernels
from tinypmu_edge.pmu import Pmu
from tinypmu_edge.settings import Settings
from tinypmu_edge.timekeeper import Pulse

from .notices import Notices
from .pacing import Pacer, Run
from .pulses import PulseFinder
from .scans import Scans
from .system_clock import SystemClock

_MAX_NAMING_ERROR_NS = 250_000_000
_MAX_JITTER_US = 500.0
_log = logging.getLogger(__name__)


class _PulseQueue(deque[TimedPulse]):
    def read(self, pulse: Pulse) -> bool:
        is_waiting = bool(self)
        if is_waiting:
            describe_pulse(self.popleft(), pulse)
        return is_waiting


def _with_pulse_error(kernels: Kernels, finder: PulseFinder) -> Kernels:
    """The clock model takes pulse errors for noise, and averages them away. Here they may be a bias.

    At the last pulse the time was wrong by at most the model's distance from that pulse plus the pulse's
    own error. Both are added to the uncertainty, from which the loop then sets STAT.
    """
    slot = kernels.LAYOUTS["ClockReport"].split().index("uncertainty_us")
    distance_us = 0

    def measure_pulse(clock: Buffer, ticks: int, before_q16: int) -> int:
        nonlocal distance_us
        distance_us = kernels.measure_pulse(clock, ticks, before_q16)
        return distance_us

    def report_clock(clock: Buffer, report: Buffer, known: int) -> int:
        kernels.report_clock(clock, report, known)
        report[slot] += abs(distance_us) + finder.error_us
        return int(min(10 * report[slot], 1e9))

    return SimpleNamespace(**vars(kernels) | {"measure_pulse": measure_pulse, "report_clock": report_clock})


class LivePmu:
    def __init__(self, settings: Settings, pacer: Pacer, finder: PulseFinder, clock: SystemClock) -> None:
        self._settings = settings = copy.copy(settings)
        settings.unsolicited = True  # the server knows who listens
        jitter_us = min(finder.error_us / math.sqrt(3), _MAX_JITTER_US)
        settings.pulse_jitter_us = max(settings.pulse_jitter_us, jitter_us)
        self._pacer, self._finder, self._clock = pacer, finder, clock
        self._notices, self._link = Notices(), MemoryLink()
        self._pmu: Pmu | None = None
        self._response = finder.response
        self.samples_lost = 0
        self.delay_ticks = self._rehearse()

    def _rehearse(self) -> int:
        """Run every kernel once, so that numba does not compile while samples wait."""
        rate_hz = self._settings.sample_rate_hz
        rehearsal = HostedPmu(self._settings, pulses=[(0.1 * rate_hz, 0), (1.1 * rate_hz, 1)])
        rehearsal.feed((np.zeros((int(1.2 * rate_hz), self._settings.channels)), None))
        return rehearsal.pmu.meter.delay_ticks

    def feed(self, scans: Scans, arrived_ns: int) -> Iterator[bytes]:
        """Yield whole frames: data, and now and then the loop's announcement of its configuration."""
        for run in self._pacer.place(scans, arrived_ns):
            self._note_loss(run, arrived_ns)
            pmu = self._pmu = self._pmu or self._start(self._pacer.count - len(run.values))
            if not run.breaks:
                for position in self._finder.find(run.values[:, -1], self._pacer):
                    if position >= self._first_sample:
                        self._pulses.append((position - self._first_sample, self._name(position, arrived_ns)))
            yield from self._measure(pmu, run.values[:, :-1])
            if self._finder.response != self._response:
                self._correct_for(self._finder.response)
            if run.breaks:
                # What the clock model knows no longer holds. Before it goes, let the loop report the loss.
                rows = (
                    (self.delay_ticks - 1) * self._settings.sample_rate_hz / self._settings.ticks_per_second
                )
                yield from self._measure(pmu, np.full((int(rows), self._settings.channels), np.nan))
                self._pmu = None

    def _correct_for(self, response: complex) -> None:
        """The loop's gains are fixed at its start, so it starts again."""
        gain, turn_rad = cmath.polar(response / self._response)
        settings = self._settings
        settings.scale = [scale / gain for scale in settings.scale]
        settings.phase_deg = [phase_deg - math.degrees(turn_rad) for phase_deg in settings.phase_deg]
        self._response, self._pmu = response, None
        inverts = response.real < 0
        lead_deg = math.degrees(cmath.phase(-response if inverts else response))
        what = "inverts, and " * inverts + f"leads by {lead_deg:.2f} degrees"
        _log.info("the pulse shows that the card %s; every channel is corrected for that", what)

    def _measure(self, pmu: Pmu, values: np.ndarray) -> Iterator[bytes]:
        self._samples.put((values, None))
        sent = self._link.sent
        while pmu.step():
            while sent:
                size = int.from_bytes(sent[2:4])
                yield bytes(sent[:size])
                del sent[:size]

    def _start(self, first_sample: int) -> Pmu:
        kernels = _with_pulse_error(compiled_kernels(self._settings.phases), self._finder)
        self._first_sample, self._pulses = first_sample, _PulseQueue()
        self._samples = ArraySamples(kernels, self._settings.groups)
        second, past_ns = divmod(self._unix_ns(first_sample), 1_000_000_000)
        return Pmu(self._settings, kernels, self._samples, self._pulses, self._link, (second, past_ns / 1e9))

    def _unix_ns(self, position: float) -> int:
        return round(self._pacer.time_ns(position)) + self._clock.unix_minus_monotonic_ns()

    def _name(self, position: float, now_ns: int) -> int | None:
        unix_ns = self._unix_ns(position)
        second = (unix_ns + 500_000_000) // 1_000_000_000
        if self._clock.is_set() and abs(unix_ns - second * 1_000_000_000) < _MAX_NAMING_ERROR_NS:
            return second
        if self._notices.is_due("name", now_ns, every_s=3600):
            _log.warning("the system clock cannot name the pulses' seconds; set it with chrony or NTP")
        return None

    def _note_loss(self, run: Run, now_ns: int) -> None:
        self.samples_lost += run.lost
        if run.lost and self._notices.is_due(run.breaks, now_ns):
            sequel = "; the time starts again from the system clock and the next pulses" if run.breaks else ""
            _log.warning("lost %d samples, %d in all%s", run.lost, self.samples_lost, sequel)
