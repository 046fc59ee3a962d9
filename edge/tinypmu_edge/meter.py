"""Samples in, phasors out: owns the kernels' buffers, and calls them in order."""

from . import design, status
from .records import record, rows, slot_names

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer, Kernels
    from .settings import Settings

# The slots of a span: how many rows a kernel takes, and where it starts in its two arrays of them.
_COUNT, _FIRST_AT, _SECOND_AT = 0, 1, 2
_LAP_ROWS = 6  # that each lap of a history repeats from the last, so that `recall` finds six in a row


class _Group:
    def __init__(self, kernels: "Kernels", is_lead: bool, slots: dict[str, float], samples: "Buffer") -> None:
        self.state = record(kernels, "Lead" if is_lead else "Group", slots)
        self.track = kernels.track_voltage if is_lead else kernels.track_current
        self.fill = kernels.fill_voltage if is_lead else kernels.fill_current
        self.samples = samples
        self.is_lossy = 0  # from a lost sample until a whole tick has passed without one
        self.history: Buffer = None
        self.hats: Buffer = None
        self.phasors: Buffer = None


class Meter:
    """`samples` has each group's rows. A report is left in `values`: the floats of a data frame."""

    def __init__(self, settings: "Settings", kernels: "Kernels", samples: "list[Buffer]") -> None:
        if settings.phases != kernels.PHASES:
            raise ValueError("the kernels were translated for another wiring")
        self._kernels, self._span = kernels, kernels.ints(3)
        # Writing a slot costs a board as much as a call, so each frequent job keeps a span of its own.
        self._track_span, self._hat_span, self._window_span = (kernels.ints(3) for _ in range(3))
        taps = design.window_taps(settings)
        self.delay_ticks = len(taps) // 2 + 2  # from a report's instant to its last sample
        self.common = record(kernels, "Common", design.common_slots(settings, self.delay_ticks))
        self.cause = status.STARTING  # why the latest report was invalid, or 0

        # Each history is a ring. A lap ends early rather than split a run, so it needs room for two of them.
        self.longest_run = int(settings.sample_rate_hz / settings.ticks_per_second) + 2
        longest_cycle = int(1.01 * settings.sample_rate_hz / (settings.nominal_hz - design.MAX_SLIP_HZ)) + 4
        self._lap_end = longest_cycle + 2 * self.longest_run
        self._history_rows, self._history_at = self._lap_end + _LAP_ROWS, _LAP_ROWS
        self._recalled = rows(kernels, "Completed", 1)

        # The hats are a ring too, which holds the window and a tick on either side of it. The taps are
        # stored twice over, so that a single run of them lines up with the ring wherever its newest row is.
        taps = taps + [0.0, 0.0]
        self._ring, self._newest = len(taps), 0
        self._hat_span[_COUNT], self._window_span[_COUNT] = 1, self._ring
        self._taps = kernels.floats(2 * len(taps) + 2)
        for index in range(len(self._taps)):
            self._taps[index] = taps[-index % len(taps)]

        per_group, tail = 2 if settings.phases == 1 else 8, len(slot_names(kernels, "Tail"))
        self.values = kernels.floats(settings.groups * per_group + tail)
        self._tail = kernels.part_of(self.values, settings.groups * per_group, tail)
        self.clock_report = kernels.part_of(self._tail, 2, len(slot_names(kernels, "ClockReport")))
        self.groups = []
        for index in range(settings.groups):
            group = _Group(kernels, index == 0, design.group_slots(settings, index), samples[index])
            group.history = rows(kernels, "Completed", self._history_rows)
            group.hats = rows(kernels, "Hat", self._ring)
            group.phasors = kernels.part_of(self.values, index * per_group, per_group)
            self._forget(group)
            self.groups.append(group)
        self._lead = self.groups[0]

    def track(self, first: int, count: int) -> None:
        """Take `count` rows of the samples: at most `longest_run`, and all of one tick."""
        span, at = self._track_span, self._history_at
        if at + count > self._history_rows:
            at = self._start_lap()
        self._history_at = at + count
        span[_COUNT], span[_FIRST_AT], span[_SECOND_AT] = count, first, at
        for group in self.groups:
            left = count if group.is_lossy else group.track(group.state, group.samples, group.history, span)
            if left:
                self._fill(group, first + count - left, at + count - left, left)

    def _start_lap(self) -> int:
        span = self._span
        self._lap_end = self._history_at - _LAP_ROWS
        span[_COUNT], span[_FIRST_AT], span[_SECOND_AT] = _LAP_ROWS, self._lap_end, 0
        for group in self.groups:
            self._kernels.copy_rows(group.history, group.history, span)
        return _LAP_ROWS

    def _fill(self, group: _Group, first: int, at: int, count: int) -> None:
        kernels, span, history = self._kernels, self._span, group.history
        cycle_ago = at - kernels.measure_cycle(self.common)
        if not group.is_lossy:
            group.is_lossy = 1
            self._recall(history, cycle_ago - 1, self._recalled, 0, 1)
            span[_FIRST_AT], span[_SECOND_AT] = 0, at - 1
            kernels.find_surprise(group.state, self._recalled, history, span)
        self._recall(history, cycle_ago, history, at, count)
        span[_COUNT], span[_FIRST_AT], span[_SECOND_AT] = count, first, at - 1
        group.fill(group.state, group.samples, history, span)

    def _recall(self, history: "Buffer", start: int, target: "Buffer", at: int, count: int) -> None:
        """A negative `start` lies in the last lap."""
        span = self._span
        while count:
            run = -start if 0 < -start < count else count
            span[_COUNT], span[_SECOND_AT] = run, at
            span[_FIRST_AT] = start + self._lap_end if start < 0 else start
            self._kernels.recall(self.common, history, target, span)
            start, at, count = start + run, at + run, count - run

    def close_tick(self) -> None:
        kernels, span, common = self._kernels, self._hat_span, self.common
        span[_FIRST_AT] = self._newest = (self._newest + 1) % self._ring
        for group in self.groups:
            group.is_lossy = kernels.close_tick(group.state, common, group.hats, span)
        if kernels.retune(self._lead.state, common):
            self._forget(self._lead)

    def _forget(self, group: _Group) -> None:
        self._span[_COUNT], self._span[_FIRST_AT] = self._history_rows, 0
        self._kernels.forget(group.history, self._span)

    def miss_tick(self) -> None:
        """The tick in progress will get no more rows."""
        for group in self.groups:
            self._kernels.miss_tick(group.state)

    def distrust(self, ticks: int, cause: int) -> None:
        """Nothing so far may enter a valid report, nor may the next `ticks` ticks."""
        self._kernels.distrust(self.common, ticks, cause)

    def report(self, frames_dropped: int) -> int:
        """Fill `values`, except for the clock's, for the instant `delay_ticks` ago. Return bits of STAT."""
        kernels, span, common = self._kernels, self._window_span, self.common
        groups, taps = self.groups, self._taps
        span[_SECOND_AT] = self._ring - self._newest
        has_frequency = 0
        for group in groups:
            kernels.weigh_hats(group.state, group.hats, taps, span)
            has_frequency = has_frequency or kernels.take_frequency(group.state, common)
        kernels.weigh_response(common, taps, span)
        for group in groups:
            kernels.report_phasors(group.state, common, group.phasors)
        verdict = kernels.conclude(common, self._tail, frames_dropped)
        predicted = verdict & status.PREDICTED
        self.cause = cause = verdict - predicted
        return predicted | status.DATA_INVALID if cause else predicted
