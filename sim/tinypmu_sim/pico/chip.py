"""An RP2040's peripherals at register level: rp2040py's, with what a PMU needs and it lacks put right."""

import operator
from collections.abc import Callable
from typing import Any

from rp2040py.device.bootrom import BOOTROM_B1
from rp2040py.peripherals import adc, timer
from rp2040py.peripherals.peripheral import BasePeripheral
from rp2040py.peripherals.uart import RPUART
from rp2040py.rp2040 import RP2040

from .pio import PacedPio

RAM_AT = 0x2000_0000

# rp2040py's keys: the address without its low 12 bits.
_ADC, _PLL_SYS, _TIMER, _PIO0 = 0x4004C, 0x40028, 0x40054, 0x50200
_CRYSTAL_HZ = 12e6
_UART_LEVEL = 4  # as MicroPython sets it


class _Silent:
    def debug(self, *_: str) -> None:
        pass

    info = warning = error = debug


class _Adc(adc.RPADC):
    """rp2040py's round robin picks the wrong inputs, its DMA request sticks and its results are fixed."""

    convert: Callable[[int], tuple[int, bool]] = staticmethod(lambda _: (0, False))
    """From an input's number to its code, and whether the conversion failed."""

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
        self._held = self.convert(channel)
        self.sample_alarm.schedule(self.sample_time * 1000)

    def _on_sample_alarm(self) -> None:
        self.complete_adc_read(*self._held)


class _Uart(RPUART):
    """rp2040py's transmit interrupt cannot be cleared, and its receive interrupt ignores the FIFO's level."""

    def check_interrupts(self) -> None:
        pending = self._interrupt_status & self._interrupt_mask
        self.rp2040.set_interrupt(self.irq, bool(pending) and self.rx_fifo.item_count >= _UART_LEVEL)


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


class _Timer(timer.RPTimer):
    """Time stands still during a burst of instructions, so an alarm must fire after its microsecond.

    Otherwise pico-sdk takes an alarm that it has just served for one still to come, and sleeps without any.
    """

    def write_uint32(self, offset: int, value: int) -> None:
        super().write_uint32(offset, value)
        if offset in timer.ALARM_REGS:
            alarm = self.alarms[timer.ALARM_REGS.index(offset)]
            alarm.clock_alarm.schedule(1000 * ((value - self._micros()) % 2**32 + 1.5))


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
        mcu.uart[0].__class__ = _Uart
        mcu.peripherals[_TIMER].__class__ = _Timer
        self.pll = mcu.peripherals[_PLL_SYS] = _Pll(mcu, "PLL_SYS")
        self.pio = mcu.peripherals[_PIO0] = PacedPio(mcu.pio[0], self.cycle_ns)

    def cycle_ns(self) -> float:
        return 1e9 / self.pll.hz

    def drive(self, gpio: int, level: bool) -> None:
        self.pio.disturb(self.mcu.gpio[gpio].set_input_value, level)
