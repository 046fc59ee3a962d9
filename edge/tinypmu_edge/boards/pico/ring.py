"""Conversions stream into a ring by DMA, and leave it as blocks of samples.

Three channels trigger each other for ever: one fills the ring, one enables the pulse counter, and one sends
the first back to the top. The first lap is one round of the inputs, which is thrown away: its end is the
counter's zero, in hardware. The DMA's count says where it is in the ring, and the timer, which runs from the
same crystal, how often it has been round. So each conversion is known, however late the loop comes for it.
"""

from time import sleep_ms, ticks_diff, ticks_us  # type: ignore[attr-defined]

from rp2 import DMA
from uctypes import addressof

from ...records import record, rows
from ...timekeeper import SAMPLE_MASK
from . import chip
from .gather import add_up, plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ...hardware import Converter, Kernels
    from ...settings import Settings

_RING_BYTES = 32768
_TICKS_PER_US, _COUNTER_MASK = 24, (1 << 29) - 1  # of the pulse counter
_BLOCK_US = 26_000  # two ticks, and a late start
_LONG_GAP_US = 150_000  # the filter bridges less, and starts afresh after this much
_SLACK_US = 5000  # more than an interrupt can come between two lines
_DMA, _CHANNEL_BYTES, _WRITE_AND_TRIGGER = 0x50000000, 0x40, 0x2C


class Ring:
    def __init__(
        self, kernels: "Kernels", converter: "Converter", settings: "Settings", reference_codes: float
    ) -> None:
        self._kernels, self._converter, self.period_ticks = kernels, converter, converter.period_ticks
        self._per_sample = per_sample = converter.inputs * converter.rounds
        self._capacity = _RING_BYTES // 2 // per_sample
        self._lap = self._capacity * per_sample
        self._room = bytearray(2 * self._lap)
        self._address = addressof(self._room)
        self._block, self._slack = self._samples_in(_BLOCK_US), self._samples_in(_SLACK_US)

        self.groups = [rows(kernels, "Sample", self._block) for _ in range(settings.groups)]
        columns = [addressof(group) + 4 * phase for group in self.groups for phase in range(settings.phases)]
        routes = [(index, column, converter.zero) for index, column in enumerate(columns)]
        self._fading, self._span = None, kernels.ints(3)
        if reference_codes:
            slots = {"gamma_per_count": 1 / (reference_codes * converter.rounds)}
            self._fading = record(kernels, "Fading", slots)
            self._references = rows(kernels, "Sample", self._block)
            routes.append((converter.reference_input, addressof(self._references), 0))
        self._plan = plan(converter, routes, chip.HAS_FPU)

        self._channels = [DMA(), DMA(), DMA()]
        self._filler, starter, rewinder = self._channels
        self._filling = starter.pack_ctrl(
            size=1, inc_read=0, treq_sel=converter.dreq, chain_to=starter.channel
        )
        self._words = words = kernels.ints(2)
        words[0], words[1] = 1, self._address  # the pulse counter's bit, and the top of the ring
        rewinding = _DMA + _CHANNEL_BYTES * self._filler.channel + _WRITE_AND_TRIGGER
        self._errand = starter.pack_ctrl(inc_read=0, inc_write=0, chain_to=rewinder.channel)
        starter.config(read=addressof(words), write=chip.PIO0 + chip.SET, count=1, ctrl=0)
        rewinder.config(read=addressof(words) + 4, write=rewinding, count=1, ctrl=0)

        self.number = 0  # of the next sample to be read
        self.ticks = 0  # the pulse counter's reading at that sample
        self.on_stop: list[Callable[[], None]] = []  # for whatever relies on the pulse counter
        self._at = 0  # where that sample is in the ring
        self._left = self._looked_us = 0  # samples that were unread when the ring was last seen to grow
        self._due = 0
        self._running = False

    def _samples_in(self, microseconds: int) -> int:
        return microseconds * _TICKS_PER_US // self.period_ticks

    def start(self) -> None:
        converter, filler = self._converter, self._filler
        converter.stop()  # a conversion that was under way at the last stop would shift every input by one
        self._channels[1].ctrl = self._channels[2].ctrl = self._errand  # a chain to itself is none
        filler.config(
            read=converter.address,
            write=self._address,
            count=converter.inputs,
            ctrl=self._filling,
            trigger=True,
        )
        filler.count = self._lap  # takes effect at the next trigger
        converter.start()
        self._at, self._left, self._looked_us = 0, 0, ticks_us()
        self.ticks, self._running = converter.first_ticks, True

    def stop(self) -> None:
        self._converter.stop()
        for channel in self._channels:
            channel.ctrl = 0  # all before any abort, for erratum RP2350-E5
        for channel in self._channels:
            channel.active(0)
        self._running = False
        for forget in self.on_stop:
            forget()

    def close(self) -> None:
        self.stop()
        for channel in self._channels:
            channel.close()

    def waiting(self) -> int:
        """By the timer, how many samples have been converted and not yet read. It may be one too few."""
        return self._left + self._samples_in(ticks_diff(ticks_us(), self._looked_us))

    def wait(self, due: int) -> None:
        """Sleep until this many samples are there, or until a stopped converter may start again."""
        self._due = due
        due_us = (due - self._left) * self.period_ticks // _TICKS_PER_US if self._running else _LONG_GAP_US
        while (spare_us := due_us - ticks_diff(ticks_us(), self._looked_us)) > 0:
            sleep_ms(spare_us // 1000 + 1)  # which may end early

    def read(self) -> int:
        now_us, filled = ticks_us(), (self._lap - self._filler.count) // self._per_sample
        if not self._running:
            return self._resume(now_us)
        left, at, capacity = self._left, self._at, self._capacity
        period, slack = self.period_ticks, self._slack
        waiting = left + ticks_diff(now_us, self._looked_us) * _TICKS_PER_US // period
        ahead = (filled - at - waiting + slack) % capacity - slack  # the converter, of the timer
        # Conversions carry no label, so after a slip nothing says which is which. Only a new start does.
        if ahead > slack or self._converter.slipped():
            self.stop()
            return 0
        waiting += ahead
        if waiting > left:
            self._looked_us = now_us
        else:
            waiting = left

        count, due, skipping = waiting, self._due, False
        if waiting > self._block:
            skipping = waiting - capacity > self._samples_in(_LONG_GAP_US)
            count = waiting if skipping else self._block
        elif 0 < waiting - due < due >> 2:
            count = due  # the few beyond would cost the loop a call of their own
        if count and not skipping:
            to_end = capacity - at
            add_up(
                self._plan, self._address + 2 * at * self._per_sample, count if count < to_end else to_end, 0
            )
            if count > to_end:
                add_up(self._plan, self._address, count - to_end, to_end)
            if self._fading is not None or waiting + slack > capacity:
                self._discount(count, waiting + slack - capacity)
        self._at, self._left = (at + count) % capacity, waiting - count
        self.number = (self.number + count) & SAMPLE_MASK
        self.ticks = (self.ticks + count * period) & _COUNTER_MASK
        return -count if skipping else count

    def _discount(self, count: int, overwritten: int) -> None:
        """Lower the block's gamma for fading, and for its first samples if the DMA has come round to them."""
        span = self._span
        for samples in self.groups:
            if self._fading is not None:
                span[0] = count
                self._kernels.fade(self._fading, self._references, samples, span)
            if overwritten > 0:
                span[0] = min(count, overwritten)
                self._kernels.lose(samples, span)

    def _resume(self, now_us: int) -> int:
        """Start again once the gap is long. Only the timer knows its length, to within a sample or two."""
        lost, since_us = self._left, self._looked_us
        if ticks_diff(now_us, since_us) < _LONG_GAP_US:
            return 0
        self.start()
        lost += self._samples_in(ticks_diff(self._looked_us, since_us)) + 1
        self.number = (self.number + lost) & SAMPLE_MASK
        return -lost
