"""A report's frequency and ROCOF, from the angle that a windowed positive sequence gains; and its verdict."""

from .. import status
from .clock import ClockReport
from .language import Record, kernel, select
from .maths import PI, Complex, angle_between, holds, rotation
from .state import Common, Group
from .window import MIN_WINDOW_GAIN, window_gain

MAX_HELD_S = 2.0  # then a frequency that no group gives is too old for a valid report
FIRST_FREQUENCY_TICKS = 2  # beyond a window, until a new signal has given a frequency to hold


@kernel
def take_frequency(group: Group, common: Common) -> int:
    """Offered each group in turn, until it returns 1. The others count only while the lead has collapsed."""
    health, enough = group.health, common.window_ticks - 0.5
    is_up = holds(health.collapsed_ticks < enough)
    gives = is_up * health.steady_ticks > enough
    earlier, later = angle_between(group.before, group.middle), angle_between(group.middle, group.after)
    slip = 0.5 * (earlier + later)  # over a whole cycle, which cancels even harmonics and offsets
    # ROCOF is a central difference or, for class P, a quieter one over the last two cycles.
    over_two_cycles = 0.25 * (slip - 0.5 * (health.angle4 + health.angle5))
    looks_back = select(common.sound_ticks > common.look_back_ticks, health.steady_ticks + 1, 0.0)
    change = select(looks_back > common.look_back_ticks, over_two_cycles, later - earlier)
    common.report_slip, common.slip_per_tick = select(gives, slip, common.slip), select(gives, change, 0.0)
    common.report_turn, common.response = rotation(common.report_slip), Complex()

    # Through a sag's edge or a fault the phasors are still measured, and the frequency is held.
    decides = group.is_lead * is_up
    too_old = select(decides > 0, status.JUMP, status.NO_SIGNAL)
    held = select(common.slip_age_ticks < 2 * MAX_HELD_S * common.nominal_hz, 0.0, too_old)
    held = select(common.heard_ticks > enough + FIRST_FREQUENCY_TICKS, held, status.NO_SIGNAL)
    held = select(decides * (enough - health.faultless_ticks) > 0, health.cause, held)
    common.report_cause = select(gives, 0.0, held)
    return select(gives, 1.0, decides)  # type: ignore[return-value]


class Tail(Record):
    """What follows the phasors in a data frame."""

    freq_hz: float
    rocof_hz_s: float
    clock: ClockReport
    missing: float
    frames_dropped: float


@kernel
def conclude(common: Common, tail: Tail, frames_dropped: int) -> int:
    """Return why the report is invalid, or 0; plus `status.PREDICTED` if it is."""
    hz_per_slip = common.nominal_hz * (1 / PI)
    tail.freq_hz = common.nominal_hz + common.report_slip * hz_per_slip
    tail.rocof_hz_s = common.slip_per_tick * hz_per_slip * 2 * common.nominal_hz
    tail.missing, tail.frames_dropped = common.missing, frames_dropped
    cause = select(window_gain(common) > MIN_WINDOW_GAIN, common.report_cause, status.OFF_FREQUENCY)
    cause = select(common.sound_ticks > common.window_ticks, cause, common.cause)
    predicted = select(common.absent > 0.5, status.PREDICTED, 0.0)
    common.missing = common.absent = 0.0
    return cause + predicted  # type: ignore[return-value]
