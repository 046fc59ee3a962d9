"""The chip's own converter, running free in round robin over the channels, and a reference on input 3."""

from math import pi, sin

from machine import ADC, Pin, mem32

from . import chip

_CS, _FCS, _FIFO, _DIV = chip.ADC, chip.ADC + 8, chip.ADC + 12, chip.ADC + 16
_ENABLE, _START_MANY, _ROUND_ROBIN_SHIFT = 1, 8, 16
_FIFO_ON, _MARK_ERRORS, _DREQ_ON, _EMPTY, _UNDER, _OVER, _THRESHOLD_1 = 1, 4, 8, 256, 1024, 2048, 1 << 24
_CONVERSION_TICKS = 48
_REFERENCE = 3


class Adc:
    address, dreq = _FIFO, chip.ADC_DREQ
    # The converter's offset keeps a clipped input some codes off the rails.
    low, zero, high, error_bit = 32, 2048, 4063, 0x8000

    def __init__(self, board: dict, rate_hz: float, channels: int) -> None:
        used = list(range(channels)) + ([_REFERENCE] if board["reference_volts"] else [])
        for index in used:
            ADC(Pin(board.get("adc_first_pin", 26) + index))
        self._round_robin = sum(1 << index for index in used) << _ROUND_ROBIN_SHIFT
        self.reference_input, self.inputs = channels, len(used)
        inputs = self.inputs
        self.rounds = rounds = board["oversampling"]
        # The divider has eight bits of fraction, which hold any period that is a multiple of the inputs.
        self.period_ticks = int(chip.TICK_HZ / rate_hz) // inputs * inputs
        self._divider = 512 * self.period_ticks // (inputs * rounds) - 256
        self.volts_per_code = board["range_volts"] / 4096

        # A sample's instant is the middle of the middle channel's conversions.
        spacing, middle = self.period_ticks / (inputs * rounds), channels // 2
        self.first_ticks = round(spacing * (middle + 1 + (rounds - 1) * inputs / 2)) - _CONVERSION_TICKS
        self.delay_us = [1e6 * spacing / chip.TICK_HZ * (index - middle) for index in range(channels)]

    def gain(self, hz: float) -> float:
        """Of the sum of a sample's conversions."""
        angle = pi * hz * self.period_ticks / chip.TICK_HZ
        return sin(angle) / sin(angle / self.rounds)

    def stop(self) -> None:
        mem32[_CS] = _ENABLE
        mem32[_FCS] = _FIFO_ON
        while not mem32[_FCS] & _EMPTY:
            mem32[_FIFO]

    def start(self) -> None:
        mem32[_FCS] = _FIFO_ON | _MARK_ERRORS | _DREQ_ON | _THRESHOLD_1 | _UNDER | _OVER  # the last two clear
        mem32[_DIV] = self._divider
        mem32[_CS] = _ENABLE | _START_MANY | self._round_robin

    def slipped(self) -> bool:
        return bool(mem32[_FCS] & (_UNDER | _OVER))
