"""The loop. Once built, it neither allocates nor waits."""

from . import frames, status
from .meter import Meter
from .port import Port
from .records import record
from .timekeeper import Second, Timekeeper

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer, Kernels, Link, Pulses, Samples
    from .settings import Settings


def _field(kernels: "Kernels", layout: str) -> "tuple[Buffer, Buffer, int]":
    """Floats that a kernel writes, bound for the data frame: the record, its bytes and their number."""
    values = record(kernels, layout)
    return values, kernels.bytes_of(values), 4 * len(values)


class Pmu:
    def __init__(
        self,
        settings: "Settings",
        kernels: "Kernels",
        samples: "Samples",
        pulses: "Pulses | None",
        link: "Link",
        start: tuple[int, float] = (0, 0.0),
    ) -> None:
        self._settings, self._kernels, self._samples = settings, kernels, samples
        self.meter = Meter(settings, kernels)
        self.time = Timekeeper(settings, kernels, pulses, start)
        self._ticks_per_report = settings.ticks_per_second // settings.report_rate
        self._stamp = Second()
        self._fields = [_field(kernels, layout) for layout in ("Phasors", "Rates", "ClockReport", "Losses")]
        if settings.phases == 1:
            self._fields[0] = self._fields[0][:2] + (8,)
        self._trailer = self._fields[1:]

        self._data = frames.data(settings)
        replies = [
            frames.header(settings),
            frames.configuration(settings, capability=True),
            frames.configuration(settings),
            frames.configuration3(settings, self.meter.delay_ticks),
        ]
        self.port = Port(settings, kernels, link, replies, self._seal_reply)
        self.stat = status.DATA_INVALID | status.SYNC_LOST  # of the latest report

        self.samples_left = self.time.open_tick(self.meter.tick)
        self.meter.close_tick()  # an empty one, which hands the carrier to the groups
        self.meter.distrust(int(self.time.starts_mid_tick))
        self._ticks_to_first_report = self.meter.delay_ticks + 1  # none is stamped before the first sample

    def step(self) -> int:
        """Work through one block of samples and serve the link. Return the block's length."""
        samples = self._samples
        count, done = samples.read(), 0
        if count < 0:
            self._skip(-count)
        while done < count:
            left = self.samples_left
            if left > 0:
                taken = self.meter.track(samples.groups, done, left if left < count - done else count - done)
                done += taken
                self.samples_left = left = left - taken
            if left <= 0:
                self._end_tick()
        self.port.serve()
        return count

    def samples_to_report(self) -> int:
        """How many samples may gather without delaying a report; at most two ticks' worth."""
        if (self.time.tick + 1 - self.meter.delay_ticks) % self._ticks_per_report:
            return self.samples_left + self.time.next_tick_samples()
        return self.samples_left

    def _skip(self, count: int) -> None:
        """Cross a long gap a tick at a time, so that a loop that fell behind soon catches up."""
        self.samples_left -= count
        while self.samples_left <= 0:
            behind = self.samples_left
            self.meter.distrust(1)
            self._end_tick()
            self.samples_left += behind
        self.meter.distrust(2)

    def _end_tick(self) -> None:
        time, meter = self.time, self.meter
        stepped = time.advance()
        self.samples_left = time.open_tick(meter.tick)
        meter.close_tick()
        if stepped:
            meter.distrust(1)
        tick = time.tick - meter.delay_ticks
        if self._ticks_to_first_report > 1:
            self._ticks_to_first_report -= 1
        elif tick % self._ticks_per_report == 0:
            self._report(tick)

    def _report(self, tick: int) -> None:
        kernels, meter, frame = self._kernels, self.meter, self._data
        put_words, settings = kernels.put_words, self._settings
        phasors, rates, clock, losses = self._fields
        valid = meter.report_rates(rates[0])
        self.stat = stat = self.time.report(clock[0]) | (0 if valid else status.DATA_INVALID)
        at = frames.put_half(frame, frames.BODY_AT, stat)
        for group in range(settings.groups):
            meter.report_phasors(group, phasors[0])
            at = put_words(frame, at, phasors[1], phasors[2])
        kernels.report_losses(meter.correction, losses[0], self.port.dropped)
        for _, content, size in self._trailer:
            at = put_words(frame, at, content, size)
        self._seal(frame, tick)
        self.port.send(frame)

    def _seal(self, frame: bytearray, tick: int) -> None:
        per_second = self._settings.ticks_per_second
        self._stamp.set(self.time.second, tick // per_second)
        fraction = (tick % per_second * frames.TIME_BASE + per_second // 2) // per_second
        frames.seal(self._kernels, frame, self._stamp, self.time.quality, fraction)

    def _seal_reply(self, frame: bytearray) -> None:
        self._seal(frame, self.time.tick)
