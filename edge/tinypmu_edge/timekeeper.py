"""Which tick of which UTC second it is, and which pulses to believe."""

from . import design, status
from .records import record

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer, Kernels, Pulses
    from .settings import Settings

SAMPLE_MASK = 0xFFFFF  # sample numbers wrap here: every few minutes, so the wrap is never a rare event

_AGREEING_PULSES = 3  # to believe a step in time or in a second's name
_AGREEMENT_US = 1000
_STALE_SAMPLES = 16000  # a pulse that old no longer fits a small integer in 65536ths
_MAX_AGE_S = 100_000
_MAX_ERROR_TENTHS_US = 260  # 1 % TVE at 60 Hz
_NEVER_SET, _LEAP_OCCURRED, _LEAP_DELETED = 15, 0x20, 0x40  # time quality in FRACSEC
_DAY_S = 86400
_LEAP_NOTICED_S = 30  # a correction of one second, this soon after midnight, is a leap second


class Second:
    """A Unix second in two halves: whole, it would not fit a board's small integer."""

    def __init__(self, unix: int = 0) -> None:
        self.high, self.low = unix >> 16, unix & 0xFFFF

    def set(self, other: "Second", plus: int = 0) -> None:
        low = other.low + plus
        self.high, self.low = (other.high + (low >> 16)) & 0xFFFF, low & 0xFFFF


class Pulse:
    def __init__(self) -> None:
        self.sample = 0  # the last sample before the edge, counted from zero and masked with SAMPLE_MASK
        self.fraction_q16 = 0  # 65536ths of a sample after it
        self.named = False  # whether `second` is known
        self.second = Second()


class Timekeeper:
    """`start` is the Unix second and its fraction at the first sample.

    Without a source of pulses that time is taken as true, as for a recording with UTC timestamps.
    `layout` is the `kernels.clock.Tick` that each tick is laid out in.
    """

    def __init__(
        self,
        settings: "Settings",
        kernels: "Kernels",
        pulses: "Pulses | None",
        start: tuple[int, float],
        layout: "Buffer",
    ) -> None:
        self._kernels, self._pulses, self._layout = kernels, pulses, layout
        self._ticks_per_second = per_second = settings.ticks_per_second
        # A clock that knows no date starts at second 1, so that a step back cannot wrap it to 2106.
        self.second = Second(start[0] if pulses is None else max(start[0], 1))
        self.tick = min(int(start[1] * per_second), per_second - 1)  # the one in progress
        lead = (start[1] - self.tick / per_second) * settings.sample_rate_hz
        self.starts_mid_tick = lead > 1
        self._clock = record(kernels, "Clock", design.clock_slots(settings, lead, pulses is not None))
        self.first_tick_samples = kernels.open_tick(self._clock, layout, self.tick & 1)
        self._next_sample = self.first_tick_samples  # the first of the next tick
        self.stepped = False  # at the latest `advance`
        self._pulse, self._holding_pulse = Pulse(), False
        self._believed = 0  # pulses since the last step, up to two
        self._age_ticks = 0
        self._rival_us = self._rival_count = self._rival_age_ticks = 0
        self._named = False
        self._rival_name = self._rival_name_count = 0
        self._leap_flags = self._leap_seconds_left = 0
        self.pulses_rejected = 0
        self.quality = 0  # FRACSEC's top byte, for the latest report

    def next_tick_samples(self) -> int:
        return self._kernels.foresee_tick(self._clock)

    def advance(self) -> int:
        """Weigh the pulses so far, then lay out the next tick. Return its length in samples."""
        self.tick = tick = self.tick + 1
        if tick == self._ticks_per_second:
            self._start_second()
        self._age_ticks += 1
        self._rival_age_ticks += 1
        # One pulse per tick bounds the work, however noisy the line is.
        pulses = self._pulses
        self.stepped = (
            pulses is not None and (self._holding_pulse or pulses.read(self._pulse)) and self._take_pulse()
        )
        samples = self._kernels.open_tick(self._clock, self._layout, self.tick & 1)
        self._next_sample = (self._next_sample + samples) & SAMPLE_MASK
        return samples

    def seal(self, frame: bytearray, tick: int) -> None:
        """Give a frame the time of this tick of the present second, which may be negative, and its CRC."""
        kernels, second, per_second = self._kernels, self.second, self._ticks_per_second
        kernels.put_time(
            frame, second.high, second.low, self.quality, (tick * 1_000_000 + per_second // 2) // per_second
        )
        check = kernels.crc(frame, len(frame) - 2)
        frame[-2], frame[-1] = check >> 8, check & 0xFF

    def _take_pulse(self) -> bool:
        """Return True if the time stepped."""
        samples_ago = (self._next_sample - self._pulse.sample) & SAMPLE_MASK
        self._holding_pulse = samples_ago == 0 or samples_ago > SAMPLE_MASK // 2
        if self._holding_pulse or samples_ago > _STALE_SAMPLES:
            return False
        return self._weigh_pulse((samples_ago << 16) - self._pulse.fraction_q16)

    def lose_track(self) -> None:
        """The count of samples has slipped against the pulses: the time is unknown until two more come."""
        self._believed, self._holding_pulse = 0, False

    def _start_second(self) -> None:
        self._move(0)
        limit = _MAX_AGE_S * self._ticks_per_second
        self._age_ticks = min(self._age_ticks, limit)
        self._rival_age_ticks = min(self._rival_age_ticks, limit)
        self._leap_seconds_left = max(self._leap_seconds_left - 1, 0)

    def _move(self, ticks: int) -> None:
        self.tick += ticks
        self.second.set(self.second, self.tick // self._ticks_per_second)
        self.tick %= self._ticks_per_second

    def _weigh_pulse(self, before_tick_q16: int) -> bool:
        kernels, clock, per_second = self._kernels, self._clock, self._ticks_per_second
        error_us = kernels.measure_pulse(clock, self.tick, before_tick_q16)
        seconds_ahead = (error_us + 500_000) // 1_000_000  # of `second`, which the pulse marks
        if seconds_ahead:
            error_us = kernels.measure_pulse(clock, self.tick - seconds_ahead * per_second, before_tick_q16)

        is_due = self._age_ticks > per_second // 2  # otherwise an echo of the last one
        if self._believed and is_due and abs(error_us) < kernels.pulse_gate_us(clock):
            kernels.accept_pulse(clock)
            self._believed = 2
        elif not self._believed or (is_due and self._rivals_agree(error_us)):
            kernels.step_to_pulse(clock)
            self._believed = 1
            self._named = self._named and not self._pulse.named
        else:
            self.pulses_rejected = (self.pulses_rejected + 1) & 0xFFFFFF
            return False
        self._age_ticks = self._rival_count = 0
        if self._pulse.named:
            self._weigh_name(seconds_ahead)
        step = kernels.take_step(clock)
        self._move(-(step >> 1))
        return bool(step & 1)

    def _rivals_agree(self, error_us: int) -> bool:
        """Count rejected pulses that keep a second of their own."""
        per_second, age_ticks = self._ticks_per_second, self._rival_age_ticks
        drift_us = (error_us - self._rival_us + 500_000) % 1_000_000 - 500_000
        if not self._rival_count or age_ticks > per_second + per_second // 4:
            self._rival_count = 1
        elif abs(drift_us) < _AGREEMENT_US and age_ticks > per_second // 2:
            self._rival_count += 1
        else:
            return False
        self._rival_us, self._rival_age_ticks = error_us, 0
        return self._rival_count >= _AGREEING_PULSES

    def _weigh_name(self, seconds_ahead: int) -> None:
        name, own = self._pulse.second, self.second
        # Held to a small integer; names that are years off still differ from ours.
        difference = max(-8192, min(name.high - own.high, 8192)) * 65536 + name.low - own.low - seconds_ahead
        agrees_with_rival = (difference - self._rival_name) & 0xFFFF == 0
        self._rival_name_count = (self._rival_name_count + 1 if agrees_with_rival else 1) if difference else 0
        self._rival_name = difference & 0xFFFF
        if not self._named or self._rival_name_count >= _AGREEING_PULSES:
            of_day = (name.high % 675 * 65536 + name.low) % _DAY_S  # 675 * 65536 s are whole days
            if self._named and abs(difference) == 1 and of_day < _LEAP_NOTICED_S:
                self._leap_flags = _LEAP_OCCURRED | _LEAP_DELETED * (difference > 0)
                self._leap_seconds_left = _DAY_S - of_day
            own.set(name, -seconds_ahead)
            self._named, self._rival_name_count = True, 0

    def report(self, analogs: "Buffer") -> int:
        """Fill in the clock's analog channels, set `quality`, and return the clock's bits of STAT."""
        doubted = self._rival_count > 1 or self._rival_name_count > 0
        known = self._pulses is None or (self._believed > 1 and self._named and not doubted)
        error_tenths_us = self._kernels.report_clock(self._clock, analogs, 1 if known else 0)
        if self._pulses is None:
            return 0

        decade, bound = 1, 1  # under 100 ns
        if not known:
            decade, bound = 9, 100_000_000
        while decade < 9 and error_tenths_us >= bound:
            decade, bound = decade + 1, bound * 10
        stat = (decade if decade < 7 else status.TIME_ERROR_UNKNOWN) << status.TIME_ERROR_SHIFT
        per_second = self._ticks_per_second
        self.quality = self._leap_flags if self._leap_seconds_left else 0
        if error_tenths_us < _MAX_ERROR_TENTHS_US and 2 * self._age_ticks < 5 * per_second:
            return stat
        self.quality |= decade + 2 if error_tenths_us < bound else _NEVER_SET
        age_s = self._age_ticks // per_second
        unlocked = (age_s >= 10) + (age_s >= 100) + (age_s >= 1000)
        return stat | status.SYNC_LOST | unlocked << status.UNLOCKED_SHIFT
