"""Conversions stream into a ring by DMA, and leave it as blocks of samples.

Two channels trigger each other for ever. One fills the ring for a lap; the other enables the pulse counter.
The first lap is one round of the inputs, which is thrown away: its end is the counter's zero, in hardware.
The DMA's count says which input and which sample each conversion is, however late the loop comes for it.
"""

from array import array
from time import ticks_diff, ticks_us  # type: ignore[attr-defined]

from rp2 import DMA
from uctypes import addressof

from ...records import record, rows
from ...timekeeper import SAMPLE_MASK
from . import chip
from .programs import COUNTER_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ...hardware import Buffer, Converter, Kernels

_RING_BITS = 15  # of its size in bytes: the most that DMA can wrap
_LENGTH = 1 << _RING_BITS - 1
_LAP = 1 << 22  # longer than the watchdog lets the loop stay away; over in minutes, so never a rare event
_ROWS = 128
_LONG_GAP_US = 150_000  # the filter bridges less, and starts afresh after this much
_SILENCE_US = 50_000


class Ring:
    def __init__(
        self, kernels: "Kernels", converter: "Converter", groups: int, reference_codes: float
    ) -> None:
        self._kernels, self._converter = kernels, converter
        self.period_ticks, self._per_sample = converter.period_ticks, converter.inputs * converter.rounds
        self._capacity = _LENGTH // self._per_sample - 1
        self._long_gap = self._samples_in(_LONG_GAP_US)
        self.groups = [rows(kernels, "Sample", _ROWS) for _ in range(groups)]
        self._counts, self._span = kernels.ints(6 * _ROWS), kernels.ints(3)
        self._plans = [self._plan(converter.zero, 3 * group, 3) for group in range(groups)]
        self._fades = reference_codes > 0
        if self._fades:
            self._reference_plan = self._plan(converter.reference_zero, converter.reference_input, 1)
            self._references = kernels.ints(6 * _ROWS)
            self._fading = record(
                kernels, "Fading", {"gamma_per_count": 1 / reference_codes / converter.rounds}
            )

        room = array("H", range(2 * _LENGTH))
        first = -addressof(room) % (2 * _LENGTH) // 2  # DMA wraps only a ring that is aligned to its size
        self._ring = memoryview(room)[first : first + _LENGTH]
        self._lead_in = addressof(room) + 2 * (first + _LENGTH - converter.inputs)
        self._filler, self._starter = filler, starter = DMA(), DMA()
        self._filling = filler.pack_ctrl(
            size=1,
            inc_read=0,
            ring_sel=1,
            ring_size=_RING_BITS,
            treq_sel=converter.dreq,
            chain_to=starter.channel,
        )
        self._starting = starter.pack_ctrl(inc_read=0, inc_write=0, chain_to=filler.channel)
        self._counter_bit, self._counter_switch = array("I", [1]), chip.PIO0 + chip.SET

        self.number = 0  # of the next sample to be read
        self.ticks = 0  # the pulse counter's reading at that sample
        self.on_stop: list[Callable[[], None]] = []  # for whatever relies on the pulse counter
        self._at = self._waiting = self._grew_us = 0
        self._running = False

    def _plan(self, zero: int, first_input: int, channels: int) -> "Buffer":
        converter, plan = self._converter, self._kernels.ints(9)
        layout = [
            _LENGTH - 1,
            converter.inputs,
            self._per_sample,
            converter.flip,
            converter.low,
            converter.high,
        ]
        for index, value in enumerate(layout + [-zero * converter.rounds, first_input, channels]):
            plan[index] = value
        return plan

    def _samples_in(self, microseconds: int) -> int:
        return microseconds * (chip.TICK_HZ // 1_000_000) // self.period_ticks

    def start(self) -> None:
        converter, filler = self._converter, self._filler
        self._starter.config(read=self._counter_bit, write=self._counter_switch, count=1, ctrl=self._starting)
        filler.config(
            read=converter.address,
            write=self._lead_in,
            count=converter.inputs,
            ctrl=self._filling,
            trigger=True,
        )
        filler.count = _LAP  # takes effect at the next trigger
        converter.start()
        self._at, self._waiting, self._grew_us = 0, 0, ticks_us()
        self.ticks, self._running = converter.first_ticks, True

    def stop(self) -> None:
        self._converter.stop()
        self._filler.ctrl = self._starter.ctrl = 0  # before the abort, for erratum RP2350-E5
        self._filler.active(0)
        self._starter.active(0)
        self._running = False
        for forget in self.on_stop:
            forget()

    def waiting(self) -> int:
        """How many samples have been converted and not yet read, overwritten ones included."""
        lead_in = self._converter.inputs
        conversions = ((lead_in - self._filler.count - self._at) & _LAP - 1) - lead_in
        return conversions // self._per_sample if self._running and conversions > 0 else 0

    def read(self) -> int:
        now_us, waiting = ticks_us(), self.waiting()
        quiet_us = ticks_diff(now_us, self._grew_us)
        if not self._running:
            return self._resume(quiet_us)
        # Conversions carry no label, so after a slip nothing says which is which. Only a new start does.
        if self._converter.slipped() or (waiting == self._waiting and quiet_us > _SILENCE_US):
            self.stop()
            return 0
        if waiting > self._waiting:
            self._grew_us = now_us

        skipping = waiting - self._capacity > self._long_gap
        count = waiting if skipping else min(waiting, _ROWS)
        if count and not skipping:
            self._fill(count)
        self._at = (self._at + count * self._per_sample) & _LAP - 1
        self._waiting, self.number = waiting - count, (self.number + count) & SAMPLE_MASK
        self.ticks = (self.ticks + count * self.period_ticks) & COUNTER_MASK
        return -count if skipping else count

    def _resume(self, quiet_us: int) -> int:
        """Start again once the gap is long. Only the timer knows its length, to within a sample or two."""
        if quiet_us < _LONG_GAP_US:
            return 0
        lost, since_us = self._waiting, self._grew_us
        self.start()
        lost += self._samples_in(ticks_diff(self._grew_us, since_us)) + 1
        self.number = (self.number + lost) & SAMPLE_MASK
        return -lost

    def _fill(self, count: int) -> None:
        kernels, span, groups = self._kernels, self._span, self.groups
        span[0] = count
        if self._fades:
            kernels.add_up(self._ring, self._at, count, self._reference_plan, self._references)
        for group in range(len(groups)):
            kernels.add_up(self._ring, self._at, count, self._plans[group], self._counts)
            kernels.convert(self._counts, groups[group], span)
            if self._fades:
                kernels.fade(self._fading, self._references, groups[group], span)
        overwritten = self.waiting() - self._capacity  # asked last, since the DMA never waits
        if overwritten > 0:
            span[0] = min(count, overwritten)
            for samples in groups:
                kernels.lose(samples, span)
