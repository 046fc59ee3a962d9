"""A GPS receiver: PIO captures its pulse against the samples, and its sentences name the second."""

from machine import UART, Pin
from rp2 import StateMachine

from ...nmea import Nmea
from ...timekeeper import SAMPLE_MASK
from . import chip
from .programs import COUNTER_LAG_TICKS, COUNTER_MASK, count_to_pulse

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ...timekeeper import Pulse
    from .ring import Ring

_HALF_TURN = (COUNTER_MASK + 1) // 2  # 11 s: a pulse may lie that far either side of the ring's reader
_CHUNK_BYTES = 64  # per call, so that a flood cannot starve the sampling
_BUFFER_BYTES = 1024


class Gps:
    def __init__(self, board: dict, ring: "Ring") -> None:
        self._ring, self._nmea, self._chunk = ring, Nmea(), bytearray(_CHUNK_BYTES)
        self._samples_per_second = chip.TICK_HZ // ring.period_ticks
        self._named_at = -1  # the sample at which the latest sentence arrived, while it is fresh
        rx = board["gps_pin"]
        pins = {"tx": Pin(rx - 1), "rx": Pin(rx, Pin.IN, Pin.PULL_UP)}
        self._uart = UART((rx + 4 & 8) >> 3, board["gps_baud"], rxbuf=_BUFFER_BYTES, **pins)
        pulse_pin = Pin(board["pulse_pin"], Pin.IN, Pin.PULL_DOWN)
        self._counter = StateMachine(
            0, count_to_pulse, freq=chip.PIO_HZ, jmp_pin=pulse_pin
        )  # the ring starts it
        ring.on_stop.append(self._rewind)

    def _rewind(self) -> None:
        self._counter.active(0)
        self._counter.restart()
        while self._counter.rx_fifo():
            self._counter.get()
        self._named_at = -1

    def close(self) -> None:
        """MicroPython 1.23 leaves a UART open in a soft reset, writing to a buffer that has been freed."""
        self._uart.deinit()

    def listen(self) -> None:
        count = self._uart.any()
        if count:  # asking for more than has arrived would wait
            count = self._uart.readinto(self._chunk, count if count < _CHUNK_BYTES else _CHUNK_BYTES)
            if count and self._nmea.feed(self._chunk, count):
                self._named_at = (self._ring.number + self._ring.waiting()) & SAMPLE_MASK

    def forget_stale_name(self) -> None:
        """Call it every few seconds, or more often: sample numbers wrap."""
        age = (self._ring.number - self._named_at) & SAMPLE_MASK
        if 2 * self._samples_per_second < age < SAMPLE_MASK // 2:
            self._named_at = -1

    def read(self, pulse: "Pulse") -> bool:
        if not self._counter.rx_fifo():
            return False
        ring, period = self._ring, self._ring.period_ticks
        ticks = -self._counter.get() - COUNTER_LAG_TICKS & COUNTER_MASK
        ticks = ((ticks - ring.ticks + _HALF_TURN) & COUNTER_MASK) - _HALF_TURN
        pulse.sample = (ring.number + ticks // period) & SAMPLE_MASK
        pulse.fraction_q16 = (ticks % period << 15) // period << 1
        # A sentence follows the pulse that it names, so the pulse after it is one second later.
        age = (pulse.sample - self._named_at) & SAMPLE_MASK
        pulse.named = self._named_at >= 0 and age < self._samples_per_second
        pulse.second.set(self._nmea.second, 1)
        return True
