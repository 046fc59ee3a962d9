"""Conversions stream into a ring by DMA, and leave it as blocks of samples.

Two channels trigger each other for ever. One fills the ring for a lap; the other enables the pulse counter.
The first lap is one round of the inputs, which is thrown away: its end is the counter's zero, in hardware.
The DMA's count says which input and which sample each conversion is, however late the loop comes for it.
"""

from time import ticks_diff, ticks_us  # type: ignore[attr-defined]

from rp2 import DMA
from uctypes import addressof

from ...records import record, rows
from ...timekeeper import SAMPLE_MASK
from . import chip
from .gather import INDEX_BITS, add_up, plan
from .programs import COUNTER_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ...hardware import Converter, Kernels

_RING_BYTES = 2 << INDEX_BITS
_LAP = 1 << 22  # longer than the watchdog lets the loop stay away; over in minutes, so never a rare event
_BLOCK_US = 26_000  # two ticks, and a late start
_LONG_GAP_US = 150_000  # the filter bridges less, and starts afresh after this much
_SILENCE_US = 50_000


class Ring:
    def __init__(
        self, kernels: "Kernels", converter: "Converter", groups: int, reference_codes: float
    ) -> None:
        self._kernels, self._converter, self._inputs = kernels, converter, converter.inputs
        self.period_ticks, self._per_sample = converter.period_ticks, converter.inputs * converter.rounds
        self._capacity = _RING_BYTES // 2 // self._per_sample - 1
        self._block = block = self._samples_in(_BLOCK_US)

        self._room = bytearray(2 * _RING_BYTES)
        self._address = address = (
            addressof(self._room) + _RING_BYTES - 1 & -_RING_BYTES
        )  # DMA wraps it aligned
        self.groups = [rows(kernels, "Sample", block) for _ in range(groups)]
        self._counts, self._span = rows(kernels, "Counts", block), kernels.ints(3)
        self._routes = [
            (plan(converter, address, converter.zero, 3 * group, 3), self.groups[group])
            for group in range(groups)
        ]
        self._fading = None
        if reference_codes:
            slots = {"gamma_per_count": 1 / (reference_codes * converter.rounds)}
            self._fading, self._references = record(kernels, "Fading", slots), rows(kernels, "Counts", block)
            self._reference_plan = plan(converter, address, 0, converter.reference_input, 1)

        self._filler, self._starter = filler, starter = DMA(), DMA()
        self._filling = filler.pack_ctrl(
            size=1,
            inc_read=0,
            ring_sel=1,
            ring_size=INDEX_BITS + 1,
            treq_sel=converter.dreq,
            chain_to=starter.channel,
        )
        self._starting = starter.pack_ctrl(inc_read=0, inc_write=0, chain_to=filler.channel)
        self._counter_bit, self._counter_switch = kernels.ints(1), chip.PIO0 + chip.SET
        self._counter_bit[0] = 1

        self.number = 0  # of the next sample to be read
        self.ticks = 0  # the pulse counter's reading at that sample
        self.due = 0  # how many samples the loop is waiting for
        self.on_stop: list[Callable[[], None]] = []  # for whatever relies on the pulse counter
        self._at = self._left = self._grew_us = 0
        self._running = False

    def _samples_in(self, microseconds: int) -> int:
        return microseconds * (chip.TICK_HZ // 1_000_000) // self.period_ticks

    def start(self) -> None:
        converter, filler = self._converter, self._filler
        converter.stop()  # a conversion that was under way at the last stop would shift every input by one
        lead_in = self._address + _RING_BYTES - 2 * self._inputs
        self._starter.config(read=self._counter_bit, write=self._counter_switch, count=1, ctrl=self._starting)
        filler.config(
            read=converter.address, write=lead_in, count=self._inputs, ctrl=self._filling, trigger=True
        )
        filler.count = _LAP  # takes effect at the next trigger
        converter.start()
        self._at, self._left, self._grew_us = 0, 0, ticks_us()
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
        lead_in = self._inputs
        conversions = ((lead_in - self._filler.count - self._at) & _LAP - 1) - lead_in
        return conversions // self._per_sample if conversions > 0 and self._running else 0

    def read(self) -> int:
        now_us, waiting = ticks_us(), self.waiting()
        if not self._running:
            return self._resume(now_us)
        grew = waiting > self._left
        # Conversions carry no label, so after a slip nothing says which is which. Only a new start does.
        if self._converter.slipped() or not (grew or ticks_diff(now_us, self._grew_us) < _SILENCE_US):
            self.stop()
            return 0
        if grew:
            self._grew_us = now_us

        count, skipping = waiting, False
        if waiting > self._block:
            skipping = waiting - self._capacity > self._samples_in(_LONG_GAP_US)
            count = waiting if skipping else self._block
        elif 0 < waiting - self.due < self.due >> 2:
            count = self.due  # the few beyond would cost the loop a call of their own
        if count and not skipping:
            self._fill(count)
        self._at = (self._at + count * self._per_sample) & _LAP - 1
        self._left, self.number = waiting - count, (self.number + count) & SAMPLE_MASK
        self.ticks = (self.ticks + count * self.period_ticks) & COUNTER_MASK
        return -count if skipping else count

    def _resume(self, now_us: int) -> int:
        """Start again once the gap is long. Only the timer knows its length, to within a sample or two."""
        lost, since_us = self._left, self._grew_us
        if ticks_diff(now_us, since_us) < _LONG_GAP_US:
            return 0
        self.start()
        lost += self._samples_in(ticks_diff(self._grew_us, since_us)) + 1
        self.number = (self.number + lost) & SAMPLE_MASK
        return -lost

    def _fill(self, count: int) -> None:
        kernels, span, counts = self._kernels, self._span, self._counts
        span[0] = count
        for route, samples in self._routes:
            add_up(route, self._at, counts, count)
            kernels.convert(counts, samples, span)
        if self._fading is not None:
            add_up(self._reference_plan, self._at, self._references, count)
            for samples in self.groups:
                kernels.fade(self._fading, self._references, samples, span)
        overwritten = self.waiting() - self._capacity  # asked last, since the DMA never waits
        if overwritten > 0:
            span[0] = min(count, overwritten)
            for samples in self.groups:
                kernels.lose(samples, span)
