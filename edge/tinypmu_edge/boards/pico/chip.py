"""What differs between the RP2040 and the RP2350, and the clock that everything is timed by.

Addresses are from pico-sdk's hardware_regs. They are too large for a small integer, so each is made once.
"""

import sys
from time import sleep_ms  # type: ignore[attr-defined]

import machine

IS_RP2350 = HAS_FPU = "RP2350" in sys.implementation._machine
ADC, ADC_DREQ, _WATCHDOG = (0x400A0000, 48, 0x400D8000) if IS_RP2350 else (0x4004C000, 36, 0x40058000)
PIO0 = 0x50200000
SET, CLEAR = 0x2000, 0x3000  # added to an address, these write only the given bits

# The ADC and both state machines run at 48 MHz, from the one crystal. The pulse counter ticks at half that.
PIO_HZ = 48_000_000
TICK_HZ = PIO_HZ // 2

_RP2040_VREG = 0x40064000


def set_clock(megahertz: int) -> None:
    """Any multiple of 3 MHz divides exactly into `PIO_HZ`."""
    if megahertz > 133 and not IS_RP2350:  # the RP2040 is rated for 200 MHz at 1.15 V
        machine.mem32[_RP2040_VREG] = machine.mem32[_RP2040_VREG] & ~0xF0 | 0xC0
        sleep_ms(2)
    machine.freq(megahertz * 1_000_000)


def stop_watchdog() -> None:
    machine.mem32[_WATCHDOG + CLEAR] = 1 << 30
