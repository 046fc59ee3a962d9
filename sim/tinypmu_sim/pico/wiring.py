"""What is wired to an emulated Pico: sensors on its ADC pins or on an AD7606, and a GPS receiver."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import xor

import numpy as np
from rp2040py.gpio_pin import GPIOPinState

from tinypmu_sim.rig import EPOCH
from tinypmu_sim.signals import Signal

from .chip import Chip

_TABLE_HZ, _TABLE_ROWS = 200_000, 10_000  # fine enough that a straight line between rows errs by under 1e-6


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

    def __init__(self, chip: Chip, signal: Signal, skew_ppm: float = 0.0, seed: int = 0) -> None:
        self.chip, self.signal, self.random = chip, signal, np.random.default_rng(seed)
        self.gamma = 1.0
        """Fades the signal and the reference alike."""
        self._ns_per_s = 1e9 * (1 + 1e-6 * skew_ppm)
        self._table: list[list[float]] = []
        self._first_row = 0

    @property
    def time_s(self) -> float:
        return self.chip.clock.nanos / self._ns_per_s

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        self.chip.clock.create_alarm(action).schedule(max(time_s - self.time_s, 0) * self._ns_per_s)

    def volts(self, channel: int, delay_s: float = 0.0) -> float:
        whole, part = divmod((self.time_s - delay_s) * _TABLE_HZ, 1)
        if not 0 <= whole - self._first_row < len(self._table) - 1:
            self._first_row = int(whole)
            self._table = self.signal.waveform((whole + np.arange(_TABLE_ROWS)) / _TABLE_HZ).tolist()
        before, after = self._table[int(whole) - self._first_row : int(whole) - self._first_row + 2]
        return self.gamma * (before[channel] + part * (after[channel] - before[channel]))


@dataclass
class Sensors:
    """Three sensors on GPIO 26-28, biased to about mid-scale, and a reference level on GPIO 29."""

    bench: Bench
    effective_bits: float = 8.7
    bias_volts: float = 1.66
    reference_volts: float = 2.5
    error_share: float = 0.0
    """Of conversions that fail: they give any code, with the error flag."""

    def __post_init__(self) -> None:
        self.bench.chip.mcu.adc.convert = self._convert

    def _convert(self, channel: int) -> tuple[int, bool]:
        bench = self.bench
        if self.error_share and bench.random.random() < self.error_share:
            return int(bench.random.integers(4096)), True
        volts = bench.gamma * self.reference_volts if channel > 2 else self.bias_volts + bench.volts(channel)
        noise = bench.random.standard_normal() * 2 ** (12 - self.effective_bits) / math.sqrt(12)
        return min(max(round(volts / 3.3 * 4096 + noise), 0), 4095), False


class Ad7606:
    """The chip in serial mode, at its pins: CONVST, CS, SCLK, DOUTA, BUSY and RESET, from `first_gpio` up.

    A rising CONVST samples all eight inputs. The results appear when BUSY falls. A falling CS puts out V1's
    top bit, and each rising SCLK the next. It converts nothing until it has been reset.
    """

    def __init__(self, bench: Bench, first_gpio: int = 6, range_volts: int = 5) -> None:
        self._bench, self._range_volts = bench, range_volts
        self.busy_s = 4.15e-6
        """Longer if its oversampling pins are not grounded."""
        self.reference_volts = 2.5
        self._channels = bench.signal.phasors(np.zeros(1)).shape[1]
        gpio = bench.chip.mcu.gpio
        self._dout, self._busy = gpio[first_gpio + 3], first_gpio + 4
        self._results = self._shifting = 0
        self._was_reset = self._selected = False
        for offset, listener in {0: self._convst, 1: self._cs, 2: self._sclk, 5: self._reset}.items():
            gpio[first_gpio + offset].add_listener(partial(self._edge, listener))
        bench.chip.drive(self._busy, False)

    @staticmethod
    def _edge(listener: Callable[[bool], None], state: GPIOPinState, _: GPIOPinState) -> None:
        if state in (GPIOPinState.LOW, GPIOPinState.HIGH):
            listener(state == GPIOPinState.HIGH)

    def _reset(self, high: bool) -> None:
        self._was_reset |= high

    def _convst(self, high: bool) -> None:
        if not (high and self._was_reset):
            return
        bench, delay_s = self._bench, {5: 15e-6, 10: 11e-6}[self._range_volts]
        volts = [bench.volts(channel, delay_s) for channel in range(self._channels)]
        volts += [0.0] * (6 - self._channels) + [bench.gamma * self.reference_volts, 0.0]
        codes = np.round(np.array(volts) / self._range_volts * 32768 + bench.random.normal(0, 0.6, 8))
        results = int.from_bytes(np.clip(codes, -32768, 32767).astype(">i2").tobytes(), "big")
        bench.at(bench.time_s + 40e-9, lambda: bench.chip.drive(self._busy, True))
        bench.at(bench.time_s + self.busy_s, partial(self._finish, results))

    def _finish(self, results: int) -> None:
        self._results = results
        self._bench.chip.drive(self._busy, False)

    def _cs(self, high: bool) -> None:
        self._selected, self._shifting = not high, self._results
        self._dout.set_input_value(bool(self._shifting >> 127 & 1))

    def _sclk(self, high: bool) -> None:
        if high and self._selected:
            self._shifting <<= 1
            self._dout.set_input_value(bool(self._shifting >> 127 & 1))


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
        self._bench.chip.mcu.uart[0].feed_byte(self._bytes.popleft())
        if self._bytes:
            self._bench.at(self._bench.time_s + 10 / 9600, self._send_byte)
