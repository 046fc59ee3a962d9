"""From a tick's sums to phasors.

Each tick completes a "hat": the demodulated signal under a one-cycle triangle. Hats are the signal
decimated to twice the nominal frequency; the reporting window is a weighted sum of them.
"""

from .clock import Tick
from .language import Record, Row, kernel, select
from .maths import Complex, at_least, clamp, number_or_zero, positive_sequence
from .track import Group, Residual, phases_of

STARVED_SHARE = 0.1  # a phase that brings less than this in a tick is in a gap
# Clipping hides the same part of every cycle, so no sample can confirm the fill. A slight share does no
# harm; up to the greatest, the fill is trusted if what can be seen is a pure sine.
SLIGHT_CLIPPED_SHARE, MAX_CLIPPED_SHARE = 0.11, 0.36
MAX_CLIPPED_DISTORTION = 0.0015

# What `close_tick` finds, and `meter.py` acts on.
FED, CLIPPING, OVER_RANGE, STARVED = 0, 1, 2, 3


class Hat(Row):
    a: Complex  # RMS, before calibration
    b: Complex
    c: Complex
    positive: Complex  # calibrated
    missing: float


class Tap(Row):
    weight: float


@kernel
def close_tick(group: Group, tick: Tick, hat: Hat) -> int:
    """Complete a hat and start the next tick."""
    weights, hats = tick.closing, []
    missing = most_lost = longest = 0.0
    for phase in phases_of(group):
        rising = phase.total * weights.at_end - phase.total_of_totals * weights.per_sample
        hats.append((phase.rising + phase.total - rising) * tick.hat_scale)
        lost = 1 - phase.arrived / at_least(weights.samples, 1.0)
        phase.starved_ticks = select(lost > 1 - STARVED_SHARE, phase.starved_ticks + lost, 0.0)
        missing, longest = missing + lost * (1 / len(group.wired)), at_least(phase.starved_ticks, longest)
        most_lost = at_least(lost, most_lost)
        phase.rising, phase.total, phase.total_of_totals, phase.arrived = rising, Complex(), Complex(), 0.0
    for name, value in zip(hat.wired, hats):
        setattr(hat, name, value)
    hat.positive = positive_sequence([raw * phase.gain for raw, phase in zip(hats, phases_of(group))])
    hat.missing = missing
    group.carrier, group.carrier_step, group.turn = tick.carrier, tick.carrier_step, tick.turn
    clipped_share, group.least_gamma = select(group.least_gamma < 0, most_lost, 0.0), 0.0
    finding = select(clipped_share > SLIGHT_CLIPPED_SHARE, CLIPPING, FED)
    finding = select(clipped_share > MAX_CLIPPED_SHARE, OVER_RANGE, finding)
    return select(longest > tick.starved_limit, STARVED, finding)  # type: ignore[return-value]


@kernel
def weigh_residual(group: Group, residual: Residual) -> None:
    group.unexplained += residual.a * residual.a + residual.b * residual.b + residual.c * residual.c


@kernel
def is_pure(group: Group, hat: Hat, cycle: int) -> int:
    distortion, group.unexplained = group.unexplained / cycle, 0.0
    power = hat.a.power() + hat.b.power() + hat.c.power()
    return select(distortion < MAX_CLIPPED_DISTORTION**2 * power, 1, 0)  # type: ignore[return-value]


@kernel
def restart_waves(group: Group) -> None:
    for phase in phases_of(group):
        phase.wave = Complex()


@kernel
def weigh_phases(group: Group, hat: Hat, tap: Tap) -> None:
    for phase, value in zip(phases_of(group), [hat.a, hat.b, hat.c]):
        phase.smoothed += value * tap.weight
    group.smoothed_missing += hat.missing * tap.weight


class Correction(Record):
    """Undoes what the window does to a signal that is off nominal frequency."""

    slip: float  # radians per tick
    re_scale: float
    im_scale: float
    missing: float  # the worst group's, gathered for the report


class Phasors(Record):
    positive: Complex
    a: Complex
    b: Complex
    c: Complex


@kernel
def report_phasors(group: Group, correction: Correction, report: Phasors) -> None:
    phasors = []
    for phase in phases_of(group):
        raw = Complex(phase.smoothed.re * correction.re_scale, phase.smoothed.im * correction.im_scale)
        value = raw * phase.gain * Complex(1.0, -correction.slip * phase.delay_ticks)
        phasors.append(Complex(number_or_zero(value.re), number_or_zero(value.im)))
        phase.smoothed = Complex()
    for name, value in zip(report.wired, phasors):
        setattr(report, name, value)
    report.positive = positive_sequence(phasors)
    correction.missing = clamp(group.smoothed_missing, correction.missing, 1.0)
    group.smoothed_missing = 0.0
