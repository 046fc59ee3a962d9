"""The loop. Once built, it neither allocates nor waits."""

from . import frames, status
from .meter import Meter
from .port import Port
from .timekeeper import Timekeeper

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Kernels, Link, Pulses, Samples
    from .settings import Settings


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
        self._kernels, self._samples = kernels, samples
        self.meter = Meter(settings, kernels, samples.groups)
        self.time = Timekeeper(settings, kernels, pulses, start, self.meter.common)
        self._ticks_per_report = settings.ticks_per_second // settings.report_rate
        self._delay_ticks = self.meter.delay_ticks
        self._values = kernels.bytes_of(self.meter.values)

        self._data = frames.data(settings)
        replies = [
            frames.header(settings),
            frames.configuration(settings, capability=True),
            frames.configuration(settings),
            frames.configuration3(settings, self.meter.delay_ticks),
        ]
        self.port = Port(settings, kernels, link, replies, self._seal_reply)
        self.stat = status.DATA_INVALID | status.SYNC_LOST  # of the latest report

        self.samples_left = self.time.first_tick_samples
        self.meter.close_tick()  # an empty one, which hands the carrier to the groups
        self.meter.distrust(int(self.time.starts_mid_tick), status.STARTING)
        self._ticks_to_first_report = self._delay_ticks  # none is stamped before the first sample

    def step(self) -> int:
        """Work through one block of samples and serve the link. Return the block's length."""
        meter, count, done = self.meter, self._samples.read(), 0
        if count < 0:
            self._skip(-count)
        left, longest = self.samples_left, meter.longest_run
        while done < count:
            taken = left if left < count - done else count - done  # `min` is slow on a board
            if taken > 0:
                taken = taken if taken < longest else longest
                meter.track(done, taken)
                done, left = done + taken, left - taken
            if left <= 0:
                left = self._end_tick()
        self.samples_left = left
        self.port.serve()
        return count

    def samples_to_report(self) -> int:
        """How many samples may gather without delaying a report; at most two ticks' worth."""
        if (self.time.tick + 1 - self._delay_ticks) % self._ticks_per_report:
            return self.samples_left + self.time.next_tick_samples()
        return self.samples_left

    def _skip(self, count: int) -> None:
        """Cross a long gap a tick at a time, so that a loop that fell behind soon catches up."""
        self.samples_left -= count
        while self.samples_left <= 0:
            self.meter.miss_tick()
            self.meter.distrust(1, status.GAP)
            self.samples_left += self._end_tick()
        self.meter.distrust(2, status.GAP)

    def _end_tick(self) -> int:
        """Return the next one's length in samples."""
        time, meter = self.time, self.meter
        samples = time.advance()
        meter.close_tick()
        if time.stepped:
            meter.distrust(1, status.CLOCK_STEP)
        tick = time.tick - self._delay_ticks
        if self._ticks_to_first_report:
            self._ticks_to_first_report -= 1
        elif tick % self._ticks_per_report == 0:
            port, frame, values = self.port, self._data, self._values
            self.stat = stat = meter.report(port.dropped) | time.report(meter.clock_report)
            self._kernels.put_values(frame, stat, values, len(values))
            time.seal(frame, tick)
            port.send(frame)
        return samples

    def _seal_reply(self, frame: bytearray) -> None:
        self.time.seal(frame, self.time.tick)
