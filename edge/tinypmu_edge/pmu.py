"""The loop. Once built, it neither allocates nor waits."""

from . import frames, status
from .meter import Meter
from .port import Inbox, Outbox
from .records import record
from .timekeeper import Second, Timekeeper

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer, Kernels, Link, Pulses, Samples
    from .settings import Settings

_STOP, _START, _SEND_HEADER, _SEND_CFG2 = 1, 2, 3, 5
_ANNOUNCE_EVERY_S = 60  # so that a listener that cannot send commands learns the configuration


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
        self._replies = [  # in the order of their command codes
            frames.header(settings),
            frames.configuration(settings, capability=True),
            frames.configuration(settings),
            frames.configuration3(settings, self.meter.delay_ticks),
        ]
        self._owed = 0  # a bit for each reply that is waiting for room
        self._outbox = Outbox(kernels, link, max(len(reply) for reply in self._replies) + 2 * len(self._data))
        self._inbox = Inbox(kernels, link, settings.id_code)
        self._reports_to_announcement = 0
        self.streaming = settings.unsolicited
        self.frames_dropped = 0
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
        if self._inbox.receive():
            self._obey()
        self._send()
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
        kernels.report_losses(meter.correction, losses[0], self.frames_dropped)
        for _, content, size in self._trailer:
            at = put_words(frame, at, content, size)
        if not self.streaming:
            return

        if settings.unsolicited:
            if self._reports_to_announcement == 0:
                self._reports_to_announcement = _ANNOUNCE_EVERY_S * settings.report_rate
                self._owe(_SEND_CFG2)
            self._reports_to_announcement -= 1
        self._seal(frame, tick)
        # A reply that is waiting goes first, or a slow link would never find room for it.
        if self._owed:
            self._send()
        if self._owed or not self._outbox.offer(frame):
            self.frames_dropped = (self.frames_dropped + 1) & 0xFFFFFF

    def _seal(self, frame: bytearray, tick: int) -> None:
        per_second = self._settings.ticks_per_second
        self._stamp.set(self.time.second, tick // per_second)
        fraction = (tick % per_second * frames.TIME_BASE + per_second // 2) // per_second
        frames.seal(self._kernels, frame, self._stamp, self.time.quality, fraction)

    def _obey(self) -> None:
        while command := self._inbox.next_command():
            if command <= _START:
                self.streaming = command == _START
            elif command - _SEND_HEADER < len(self._replies):
                self._owe(command)

    def _owe(self, command: int) -> None:
        self._owed |= 1 << command - _SEND_HEADER

    def _send(self) -> None:
        self._outbox.flush()
        for index in range(self._owed and len(self._replies)):
            if self._owed >> index & 1 and self._outbox.has_room(self._replies[index]):
                self._seal(self._replies[index], self.time.tick)
                self._outbox.offer(self._replies[index])
                self._owed ^= 1 << index
