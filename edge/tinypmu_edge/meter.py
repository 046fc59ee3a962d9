"""Samples in, phasors out: owns the kernels' buffers, calls them in order, and says what is valid."""

from . import design, status
from .records import record, rows

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer, Kernels
    from .settings import Settings

_CLIPPING, _STARVED = 1, 3  # findings of `kernels.window.close_tick`
_JUMPED, _UNSOUND = 1, 2  # verdicts of `kernels.health.judge`
_JUMP_TICKS = 4  # a jump is noticed until it is this old
_LOOK_BACK_TICKS = 4  # what the quieter ROCOF needs beyond a report's own span


class Meter:
    def __init__(self, settings: "Settings", kernels: "Kernels") -> None:
        if settings.phases != kernels.PHASES:
            raise ValueError("the kernels were translated for another wiring")
        self._kernels = kernels
        self._span = kernels.ints(3)
        self.tick = record(kernels, "Tick", design.tick_slots(settings))
        self.groups = [
            record(kernels, "Group" if group else "Voltage", design.group_slots(settings, group))
            for group in range(settings.groups)
        ]
        self._health = record(kernels, "Health", design.health_slots(settings))
        cycle = settings.sample_rate_hz / settings.nominal_hz
        self._frequency = record(
            kernels, "Frequency", {"nominal_hz": settings.nominal_hz, "samples_per_cycle": cycle}
        )
        self.correction = record(kernels, "Correction")

        # One cycle of residuals, in a ring whose length follows the frequency.
        self._longest_cycle = int(settings.sample_rate_hz / (settings.nominal_hz - design.MAX_SLIP_HZ)) + 1
        self._residuals = [rows(kernels, "Residual", self._longest_cycle) for _ in self.groups]
        self._cycle = self._next_cycle = int(cycle + 0.5)
        self._cycle_at = 0

        # A ring of hats, one longer than the window. The taps are stored twice over, so that a
        # single run of them lines up with the ring wherever its newest row is.
        taps = design.window_taps(settings) + [0.0]
        self._ring = len(taps)
        self._hats = [rows(kernels, "Hat", self._ring) for _ in self.groups]
        self._newest = 0
        self._taps = kernels.floats(2 * self._ring)
        for index in range(2 * self._ring):
            self._taps[index] = taps[-index % self._ring]

        self.delay_ticks = self._ring // 2 + 1  # from a report's instant to its last sample
        self._looks_back = settings.pmu_class == "P"
        self._sound_ticks, self.cause = 0, status.STARTING
        self._span[0] = 1
        kernels.take_hat(self._health, self.groups[0], self._hats[0], self._span)
        self._restart(0)

    def track(self, samples: "list[Buffer]", first: int, count: int) -> int:
        """Take up to `count` rows, and return how many were taken."""
        kernels, span, groups = self._kernels, self._span, self.groups  # a fourth would allocate a tuple
        residuals, at = self._residuals, self._cycle_at
        left = self._cycle - at
        count = count if count < left else left  # `min` is slow on a board
        span[0], span[1], span[2] = count, first, at
        kernels.track_voltage(groups[0], samples[0], residuals[0], span)
        for group in range(1, len(groups)):
            kernels.track_current(groups[group], samples[group], residuals[group], span)
        self._cycle_at = at + count
        if count == left:
            self._start_cycle()
        return count

    def _start_cycle(self) -> None:
        length = min(self._next_cycle, self._longest_cycle)
        if length > self._cycle:
            for group in range(len(self.groups)):
                self._forget(group, self._cycle, length)
        self._cycle, self._cycle_at = length, 0

    def _forget(self, group: int, first: int, end: int) -> None:
        self._span[0], self._span[1] = end - first, first
        self._kernels.forget(self._residuals[group], self._span)

    def _restart(self, group: int) -> None:
        if group == 0:
            self._kernels.restart_filter(self._health, self.groups[0])
        self._kernels.restart_waves(self.groups[group])
        self._forget(group, 0, self._longest_cycle)

    def _is_pure(self, group: int) -> int:
        self._span[0], self._span[1] = self._cycle, 0
        self._kernels.weigh_residual(self.groups[group], self._residuals[group], self._span)
        self._span[0], self._span[1] = 1, self._newest
        return self._kernels.is_pure(self.groups[group], self._hats[group], self._cycle, self._span)

    def _line_up_taps(self, ticks_ago: int) -> None:
        self._span[0], self._span[1], self._span[2] = self._ring, 0, (ticks_ago - self._newest) % self._ring

    def close_tick(self) -> None:
        kernels, span, groups = self._kernels, self._span, self.groups
        self._newest = newest = (self._newest + 1) % self._ring
        sound_ticks = self._sound_ticks
        if sound_ticks < 2 * self.delay_ticks + _LOOK_BACK_TICKS:
            sound_ticks += 1
        span[0], span[1] = 1, newest
        for group in range(len(groups)):
            finding = kernels.close_tick(groups[group], self.tick, self._hats[group], span)
            if finding:
                if not (finding == _CLIPPING and self._is_pure(group)):
                    sound_ticks, self.cause = 0, status.GAP if finding == _STARVED else status.CLIPPED
                if finding == _STARVED:
                    self._restart(group)
                span[0], span[1] = 1, newest

        diverged = kernels.take_hat(self._health, groups[0], self._hats[0], span)
        verdict = kernels.judge(self._health, groups[0], self.tick)
        if diverged:
            self._restart(0)
        if verdict == _UNSOUND:
            sound_ticks, self.cause = 0, status.NO_SIGNAL
        elif verdict == _JUMPED:
            sound_ticks, self.cause = min(sound_ticks, _JUMP_TICKS), status.JUMP
        self._sound_ticks = sound_ticks

        self._line_up_taps(0)
        kernels.weigh_positive(self._frequency, self._hats[0], self._taps, span)
        self._next_cycle = kernels.follow_angle(self._frequency)

    def distrust(self, ticks: int) -> None:
        """Nothing so far may enter a valid report, nor may the next `ticks` ticks."""
        self._sound_ticks = -ticks

    def report_rates(self, rates: "Buffer") -> bool:
        """Start a report for the instant `delay_ticks` ago, and return whether it is valid."""
        kernels, span = self._kernels, self._span
        spare_ticks = self._sound_ticks - 2 * self.delay_ticks
        kernels.report_rates(
            self._frequency, rates, int(self._looks_back and spare_ticks >= _LOOK_BACK_TICKS)
        )
        span[0], span[1] = self._ring, 1
        kernels.weigh_response(self._frequency, self._taps, span)
        self._line_up_taps(1)  # for `report_phasors`
        return kernels.find_correction(self._frequency, self.correction) > 0 and spare_ticks >= 0

    def report_phasors(self, group: int, phasors: "Buffer") -> None:
        """Follows `report_rates` at once, for each group."""
        self._kernels.weigh_phases(self.groups[group], self._hats[group], self._taps, self._span)
        self._kernels.report_phasors(self.groups[group], self.correction, phasors)
