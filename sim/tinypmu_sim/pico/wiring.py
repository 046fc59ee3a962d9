"""What is wired to an emulated chip: sensors on its ADC pins or on an AD7606, and a GPS receiver."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import xor
from typing import TYPE_CHECKING

import numpy as np

from tinypmu_sim.adc import pico_nonlinearity
from tinypmu_sim.rig import EPOCH
from tinypmu_sim.signals import Signal

if TYPE_CHECKING:
    from .board import EmulatedPico
    from .chip import Chip

FAILED = 0x8000  # set in the code of a conversion that failed


def sentence(body: str) -> bytes:
    return f"${body}*{reduce(xor, body.encode(), 0):02X}\r\n".encode()


def chatter(unix: int) -> bytes:
    """A second's worth of what a receiver with a fix says."""
    clock, date = (time.strftime(form, time.gmtime(unix)) for form in ("%H%M%S.00", "%d%m%y"))
    place = "4807.03800,N,01131.00000,E"
    bodies = [
        f"GNRMC,{clock},A,{place},0.011,,{date},,,A",
        f"GNGGA,{clock},{place},1,08,0.9,545.4,M,46.9,M,,",
    ]
    bodies += [f"GPGSV,3,{part},12" + ",07,40,083,46" * 4 for part in (1, 2, 3)]
    return b"".join(map(sentence, bodies))


class Bench:
    """True time, against the chip's crystal, and the sensors' outputs in volts."""

    def __init__(
        self, chip: "Chip | EmulatedPico", signal: Signal, skew_ppm: float = 0.0, seed: int = 0
    ) -> None:
        self.chip, self.signal, self.random = chip, signal, np.random.default_rng(seed)
        self.gamma = 1.0
        """Fades the signal and the reference alike."""
        self.phases = 3
        """With 1, only phase a of each group is wired, to one input after another."""
        self._ns_per_s = 1e9 * (1 + 1e-6 * skew_ppm)

    @property
    def time_s(self) -> float:
        return self.chip.clock.nanos / self._ns_per_s

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        self.chip.clock.create_alarm(action).schedule(max(time_s - self.time_s, 0) * self._ns_per_s)

    def volts(self, first_ns: float, period_ns: float, count: int, inputs: int) -> np.ndarray:
        """A row for each of these instants on the crystal. Inputs without a sensor are grounded."""
        time_s = (first_ns + period_ns * np.arange(count)) / self._ns_per_s
        wired = self.signal.waveform(time_s)[:, :: 3 // self.phases][:, :inputs]
        volts = np.zeros((count, inputs))
        volts[:, : wired.shape[1]] = self.gamma * wired
        return volts


@dataclass
class Sensors:
    """Sensors on the ADC's first three inputs, biased to about mid-scale, and a reference on its fourth."""

    bench: Bench
    is_linear: bool = False
    """Unlike an RP2040's converter. An RP2350's lies between."""
    noise_codes: float = 1.1
    bias_volts: float = 1.66
    reference_volts: float = 2.5
    error_share: float = 0.0
    """Of conversions that fail: they give any code, with the error flag."""

    def __post_init__(self) -> None:
        self.bench.chip.wire_adc(self)

    def convert(self, first_ns: float, period_ns: float, count: int, first: int, robin: int) -> np.ndarray:
        """The codes of `count` conversions, from input `first` on, round the inputs in the mask `robin`."""
        bench, turns = self.bench, [index for index in range(4) if robin >> index & 1] or [first]
        volts = self.bias_volts + bench.volts(first_ns, period_ns, count, 4)
        volts[:, 3] = bench.gamma * self.reference_volts
        inputs = np.resize(np.roll(turns, -turns.index(first)), count)
        codes = volts[np.arange(count), inputs] / 3.3 * 4096 + bench.random.normal(0, self.noise_codes, count)
        codes = np.clip(np.round(codes if self.is_linear else pico_nonlinearity(codes)), 0, 4095).astype(int)
        has_failed = bench.random.random(count) < self.error_share
        return np.where(has_failed, FAILED | bench.random.integers(4096, size=count), codes)


@dataclass
class Ad7606:
    """The chip in serial mode, at its pins: CONVST, CS, SCLK, DOUTA, BUSY and RESET, from `first_gpio` up.

    A rising CONVST samples all eight inputs. The results appear when BUSY falls. A falling CS puts out V1's
    top bit, and each rising SCLK the next. It converts nothing until it has been reset.
    """

    bench: Bench
    first_gpio: int = 6
    range_volts: int = 5
    busy_s: float = 4.15e-6
    """Longer if its oversampling pins are not grounded."""
    reference_volts: float = 2.5

    def __post_init__(self) -> None:
        self.bench.chip.wire_ad7606(self)

    def convert(self, first_ns: float, period_ns: float, count: int) -> bytes:
        """The 16 bytes that DOUTA gives for each conversion."""
        bench, delay_ns = self.bench, {5: 15e3, 10: 11e3}[self.range_volts]
        volts = bench.volts(first_ns - delay_ns, period_ns, count, 8)
        volts[:, 6] = bench.gamma * self.reference_volts
        codes = np.round(volts / self.range_volts * 32768 + bench.random.normal(0, 0.6, volts.shape))
        return np.clip(codes, -32768, 32767).astype(">i2").tobytes()


class Receiver:
    """A GPS module: a 100 ms pulse each second, then sentences at 9600 baud that name that second."""

    def __init__(
        self, bench: Bench, pulse_gpio: int = 2, says: Callable[[int], bytes] = chatter, epoch: int = EPOCH
    ) -> None:
        self._bench, self._gpio, self._epoch = bench, pulse_gpio, epoch
        self.says = says
        self._bytes: deque[int] = deque()
        self._await(math.floor(bench.time_s) + 1)

    def _await(self, second: int) -> None:
        self._bench.at(second + self._bench.random.normal(0, 30e-9), partial(self._pulse, second))

    def _pulse(self, second: int) -> None:
        bench = self._bench
        bench.chip.drive(self._gpio, True)
        bench.at(second + 0.1, lambda: bench.chip.drive(self._gpio, False))
        bench.at(second + 0.07, lambda: self.send(self.says(self._epoch + second)))
        self._await(second + 1)

    def send(self, data: bytes) -> None:
        was_silent = not self._bytes
        self._bytes.extend(data)
        if was_silent and data:
            self._send_byte()

    def _send_byte(self) -> None:
        self._bench.chip.feed_uart(self._bytes.popleft())
        if self._bytes:
            self._bench.at(self._bench.time_s + 10 / 9600, self._send_byte)
