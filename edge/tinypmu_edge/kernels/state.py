"""The records that the kernels share."""

from . import rftekf
from .clock import Tick
from .language import Record
from .maths import Complex


class Phase(Record):
    total: Complex  # of the demodulated samples in this tick
    total_of_totals: Complex  # which weighs them by time without a multiplication
    wave: Complex  # a fixed-gain oscillator; the lead group uses phase a's for the zero sequence
    innovation: float  # of the latest sample
    surprise: float  # by how much the last sample that arrived differed from what was expected
    recalled: float  # what the last cycle had beyond the sine, at the latest sample
    gap: float  # the length so far of the present gap, in nominal radians
    gap_carrier: Complex  # the sum over that gap of the carrier times the length until then
    missing: float  # sum of 1 - gamma squared in this tick
    absent: float  # count of the samples in this tick that brought next to nothing
    starved_ticks: float
    rising: Complex  # the previous tick's half of the hat
    last_hat: Complex
    last_pair: Complex  # the sum of the last two hats
    windowed: Complex
    gain: Complex  # calibration at nominal frequency
    delay_ticks: float


class Health(Record):
    """What a group's recent ticks were like. Counts of ticks run back to the last one that was otherwise."""

    steady_ticks: float  # with a signal that can give the frequency
    faultless_ticks: float  # with phasors that can be believed, steady or not
    cause: float  # why those last ended
    collapsed_ticks: float  # with no signal, or next to none
    level: float  # mean square of the phases' fundamentals, in the samples' units
    usual_level: float
    floor_level: float
    collapsed_share: float  # of the usual level
    garbled: float  # 1 if the tick's samples were out of all proportion to the level
    starved: float  # 1 in a gap, 2 in one that is too long
    missing: float  # the recent share, outside gaps
    bend_power: float
    roughness0: float  # per sample in each tick, newest first
    roughness1: float
    roughness2: float
    hat0: Complex  # of the positive sequence, newest first
    hat1: Complex
    hat2: Complex
    angle0: float  # that it gained in each tick, newest first
    angle1: float
    angle2: float
    angle3: float
    angle4: float
    angle5: float


class Group(Record):
    """The phases that are measured together: three, or one."""

    carrier: Complex  # the nominal frequency, in phase with UTC
    carrier_step: Complex
    turn: Complex  # the grid's rotation per sample
    wave_gain: float
    last_unexplained: float
    roughness: float  # sum of the squared change, from sample to sample, in what a sine leaves unexplained
    carry: float  # how far the last cycle is believed, rather than the sine
    radians_per_sample: float
    fade: float  # how much of the history gives way to the sine, per squared radian of a gap
    least_gamma: float  # in this tick
    hidden: float  # count of the samples in this tick that lie in a stretch of the cycle which is never seen
    distortion: float  # sum of the squared innovations, from the first loss in this tick on
    agreement: float  # likewise, by how much the last cycle reduces them
    doubt: float  # sum over this tick's gaps of the squared change in surprise times length
    a: Phase
    b: Phase
    c: Phase
    is_lead: float
    health: Health
    last_missing: float
    last_absent: float
    windowed_missing: float
    windowed_absent: float
    before: Complex  # the windowed positive sequence: a tick before the report, at it, and a tick after
    middle: Complex
    after: Complex


class Lead(Group):
    """The first group, which the RFTEKF follows: the voltage, if there is one."""

    filter: rftekf.Filter
    tuned_level: float
    r_per_level: float
    q_per_r: float
    q_slip: float


class Interpolation(Record):
    """Weights of six samples in a row, oldest first."""

    w0: float
    w1: float
    w2: float
    w3: float
    w4: float
    w5: float


class Common(Tick):
    """What holds for all groups. A slip is the frequency's distance from nominal, in radians per tick."""

    slip: float  # of the grid; it ignores jumps, and is held while no group gives one
    slip_rate: float  # per tick
    max_slip: float
    slip_age_ticks: float
    cycle_back: Interpolation
    sound_ticks: float  # since any group had a long gap or was clipped, or the clock stepped
    cause: float  # which of those it was
    is_heard: float  # 1 if any group has a signal in this tick
    heard_ticks: float  # for how many in a row that was so
    window_ticks: float  # that a report depends on
    starved_limit: float
    nominal_hz: float
    look_back_ticks: float  # steady ticks from which ROCOF is taken over two cycles
    # Of the report that is being made:
    report_slip: float
    slip_per_tick: float
    report_turn: Complex  # exp(j report_slip)
    response: Complex  # of the taps to that frequency
    report_cause: float
    missing: float
    absent: float


def phases_of(group: Group) -> list[Phase]:
    return [getattr(group, name) for name in group.wired]
