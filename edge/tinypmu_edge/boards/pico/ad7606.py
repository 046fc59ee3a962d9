"""An AD7606 in serial mode, without oversampling. The channels are on V1 to V6, the reference on V7."""

from machine import Pin, mem32
from rp2 import StateMachine

from . import chip, programs

_MACHINE = 1
_FDEBUG = chip.PIO0 + 8
_RX_FAULTS = 0x101 << _MACHINE  # stalled on a full FIFO, or read when empty
_DMA_LAG_CYCLES = 2
_FILTER_DELAY_US = {5: 15.0, 10: 11.0}  # typical of its analog filter, by input range


class Ad7606:
    address, dreq = chip.PIO0 + 0x20 + 4 * _MACHINE, 4 + _MACHINE
    low, zero, high, error_bit = -32767, 0, 32766, 0
    reference_input = 6
    inputs, rounds = 8, 1

    def __init__(self, board: dict, rate_hz: float, channels: int) -> None:
        convst = board["ad7606_first_pin"]  # then CS, SCLK, DOUTA, BUSY and RESET
        self._reset = Pin(convst + 5, Pin.OUT, value=0)
        self._machine = StateMachine(
            _MACHINE,
            programs.read_ad7606,
            freq=chip.PIO_HZ,
            set_base=Pin(convst),
            sideset_base=Pin(convst + 1),
            in_base=Pin(convst + 3, Pin.IN, Pin.PULL_UP),
            jmp_pin=Pin(convst + 4, Pin.IN, Pin.PULL_UP),  # so an absent chip is for ever busy
        )
        self.period_ticks = int(chip.TICK_HZ / rate_hz)
        self.first_ticks = self.period_ticks - (programs.AD7606_LAST_BIT_CYCLES + _DMA_LAG_CYCLES) // 2
        self.volts_per_code = board["range_volts"] / 0x8000
        self.delay_us = [-_FILTER_DELAY_US[board["range_volts"]]] * channels

    def gain(self, hz: float) -> float:
        return 1.0

    def stop(self) -> None:
        self._machine.active(0)
        self._machine.restart()
        while self._machine.rx_fifo():
            self._machine.get()

    def start(self) -> None:
        mem32[_FDEBUG] = _RX_FAULTS
        self._reset.on()
        self._reset.off()
        self._machine.put(2 * self.period_ticks - programs.AD7606_FIXED_CYCLES)
        self._machine.active(1)

    def slipped(self) -> bool:
        return bool(mem32[_FDEBUG] & _RX_FAULTS)
