"""An RP2040's peripherals at register level: rp2040py's, with what a PMU needs and it lacks put right.

Drivers that run on CPython use them, so they need no MicroPython image.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from rp2040py.device.bootrom import BOOTROM_B1
from rp2040py.gpio_pin import GPIOPinState
from rp2040py.peripherals import adc
from rp2040py.peripherals.peripheral import BasePeripheral
from rp2040py.rp2040 import RP2040

from .pio import PacedPio
from .wiring import FAILED

if TYPE_CHECKING:
    from .wiring import Ad7606, Sensors

RAM_AT = 0x2000_0000

# rp2040py's keys: the address without its low 12 bits.
_ADC, _PLL_SYS, _PIO0 = 0x4004C, 0x40028, 0x50200
_CRYSTAL_HZ = 12e6
_AHEAD_NS = 10e6  # conversions are worked out in batches


class _Silent:
    def debug(self, *_: str) -> None:
        pass

    info = warning = error = debug


class _Adc(adc.RPADC):
    """rp2040py's round robin picks the wrong inputs, its DMA request sticks and its results are fixed."""

    sensors: "Sensors | None" = None
    _coming: list[int]
    _due_ns = -1e9

    @property
    def _active_channel(self) -> int:
        return self.cs >> adc.CS_AINSEL_SHIFT & adc.CS_AINSEL_MASK

    @_active_channel.setter
    def _active_channel(self, channel: int) -> None:
        self.cs = self.cs & ~(adc.CS_AINSEL_MASK << adc.CS_AINSEL_SHIFT) | channel << adc.CS_AINSEL_SHIFT

    def _update_dma(self) -> None:
        super()._update_dma()
        if not self.fcs & adc.FCS_DREQ_EN:
            self.rp2040.dma.clear_dreq(self.dreq)

    def _default_on_adc_read(self, channel: int) -> None:
        now_ns, period_ns = self.rp2040.clock.nanos, max(self.divider / 0.048, 1000 * self.sample_time)
        if abs(now_ns - self._due_ns) > 1 or not self._coming:
            batch = now_ns, period_ns, int(_AHEAD_NS / period_ns) + 1, channel, self.cs >> 16 & 0x1F
            self._coming = self.sensors.convert(*batch).tolist()[::-1] if self.sensors else [0]
        self._held, self._due_ns = self._coming.pop(), now_ns + period_ns
        self.sample_alarm.schedule(self.sample_time * 1000)

    def _on_sample_alarm(self) -> None:
        self.complete_adc_read(self._held & ~FAILED, self._held >= FAILED)


class _Pll(BasePeripheral):
    """rp2040py has none, and runs at 125 MHz whatever is asked."""

    feedback, post_dividers = 125, 6 << 16 | 2 << 12

    @property
    def hz(self) -> float:
        return _CRYSTAL_HZ * self.feedback / (self.post_dividers >> 16 & 7) / (self.post_dividers >> 12 & 7)

    def read_uint32(self, offset: int) -> int:
        return {0: 1 << 31 | 1, 8: self.feedback, 12: self.post_dividers}.get(offset, 0)  # always locked

    def write_uint32(self, offset: int, value: int) -> None:
        if offset == 8:
            self.feedback = value
        elif offset == 12:
            self.post_dividers = value


class _Ad7606Pins:
    """As `wiring.Ad7606` describes them."""

    def __init__(self, chip: "Chip", converter: "Ad7606") -> None:
        self._chip, self._converter = chip, converter
        pins = chip.mcu.gpio[converter.first_gpio :]
        self._dout, self._drive_busy = pins[3], partial(chip.drive, converter.first_gpio + 4)
        self._results = self._shifting = 0
        self._was_reset = self._selected = False
        for offset, listener in {0: self._convst, 1: self._cs, 2: self._sclk, 5: self._reset}.items():
            pins[offset].add_listener(partial(self._edge, listener))
        self._drive_busy(False)

    @staticmethod
    def _edge(listener: Callable[[bool], None], state: GPIOPinState, _: GPIOPinState) -> None:
        if state in (GPIOPinState.LOW, GPIOPinState.HIGH):
            listener(state == GPIOPinState.HIGH)

    def _reset(self, high: bool) -> None:
        self._was_reset |= high

    def _convst(self, high: bool) -> None:
        if high and self._was_reset:
            clock = self._chip.clock
            results = int.from_bytes(self._converter.convert(clock.nanos, 0, 1), "big")
            clock.create_alarm(partial(self._drive_busy, True)).schedule(40)
            clock.create_alarm(partial(self._finish, results)).schedule(1e9 * self._converter.busy_s)

    def _finish(self, results: int) -> None:
        self._results = results
        self._drive_busy(False)

    def _cs(self, high: bool) -> None:
        self._selected, self._shifting = not high, self._results
        self._dout.set_input_value(bool(self._shifting >> 127 & 1))

    def _sclk(self, high: bool) -> None:
        if high and self._selected:
            self._shifting <<= 1
            self._dout.set_input_value(bool(self._shifting >> 127 & 1))


class Chip:
    """Its clock counts the crystal's nanoseconds, which need not be true ones."""

    def __init__(self) -> None:
        mcu: Any = RP2040()
        self.mcu = mcu
        self.clock = mcu.clock
        mcu.load_bootrom(BOOTROM_B1)
        mcu.logger = _Silent()
        mcu.simulator = self  # or a state machine would start a task of its own
        mcu.core.bl_taken = operator.is_  # a hook on every call; this is the cheapest that does nothing
        mcu.adc = mcu.peripherals[_ADC] = _Adc(mcu, "ADC")
        self.uart_bytes = bytearray()
        self.pll = mcu.peripherals[_PLL_SYS] = _Pll(mcu, "PLL_SYS")
        self.pio = mcu.peripherals[_PIO0] = PacedPio(mcu.pio[0], self.cycle_ns)

    def cycle_ns(self) -> float:
        return 1e9 / self.pll.hz

    def drive(self, gpio: int, level: bool) -> None:
        self.pio.disturb(self.mcu.gpio[gpio].set_input_value, level)

    def feed_uart(self, byte: int) -> None:
        self.uart_bytes.append(byte)

    def wire_adc(self, sensors: "Sensors") -> None:
        self.mcu.adc.sensors = sensors

    def wire_ad7606(self, converter: "Ad7606") -> None:
        _Ad7606Pins(self, converter)
