"""From a tick's sums to phasors.

Each tick completes a "hat": the demodulated signal under a one-cycle triangle. Hats are the signal
decimated to twice the nominal frequency; the reporting window is a weighted sum of them.
"""

from .health import judge
from .language import Record, Row, kernel
from .maths import PI, Complex, at_least, at_most, clamp, holds, number_or_zero, positive_sequence, rotation
from .state import Common, Group, phases_of

MIN_WINDOW_GAIN = 0.5  # below it the frequency is outside the window's pass band


class Hat(Row):
    a: Complex  # RMS, before calibration
    b: Complex
    c: Complex
    positive: Complex  # calibrated
    missing: float  # the phases' mean
    absent: float  # the worst phase's


class Taps(Row):
    """A hat's weight in the windows that lie a tick after the report, on it, and a tick before."""

    row_slots = 1
    after: float
    middle: float
    before: float


def _without_image(raw: Complex, slip: float, gain: float) -> Complex:
    """Off nominal, a phasor X reads G (X + rho conj X): a droop G, and an image that only the hat weakens."""
    leak = slip / (2 * PI + slip)
    return Complex(raw.re / (gain * (1 + leak * leak)), raw.im / (gain * (1 - leak * leak)))


@kernel
def close_tick(group: Group, common: Common, hat: Hat) -> int:
    """Complete a hat and start the next tick. Return 1 if anything was lost in this one."""
    weights, phases, hats, lost, absent = common.closing, phases_of(group), [], [], 0.0
    per_sample = 1 / at_least(weights.samples, 1.0)
    for name, phase in zip(group.wired, phases):
        rising = phase.total * weights.at_end - phase.total_of_totals * weights.per_sample
        hats.append((phase.rising + phase.total - rising) * common.hat_scale)
        setattr(hat, name, hats[-1])
        lost.append(at_most(phase.missing * per_sample, 1.0))
        absent = clamp(phase.absent * per_sample, absent, 1.0)
        phase.rising = rising
    missing = sum(lost) * (1 / len(lost))
    # A single phase has no others to cancel its image, which would make its frequency ripple.
    true_hats = hats if len(hats) == 3 else [_without_image(hats[0], common.slip, 1.0)]
    hat.positive = positive_sequence([raw * phase.gain for raw, phase in zip(true_hats, phases)])
    hat.missing, hat.absent = 0.5 * (missing + group.last_missing), 0.5 * (absent + group.last_absent)
    group.last_missing, group.last_absent = missing, absent

    judge(group, common, hats, hat.positive, lost)
    for phase in phases:
        phase.total, phase.total_of_totals = Complex(), Complex()
        phase.missing = phase.absent = 0.0
    group.roughness = group.distortion = group.agreement = group.doubt = 0.0
    group.hidden = group.least_gamma = 0.0
    group.carrier, group.carrier_step = common.carrier, common.carrier_step
    group.turn = rotation((PI + common.slip) / common.tick_samples)
    return holds(missing > 0)  # type: ignore[return-value]


@kernel
def weigh_hats(group: Group, hat: Hat, taps: Taps) -> None:
    for name, phase in zip(group.wired, phases_of(group)):
        phase.windowed += getattr(hat, name) * taps.middle
    group.windowed_missing += hat.missing * taps.middle
    group.windowed_absent += hat.absent * taps.middle
    group.before += hat.positive * taps.before
    group.middle += hat.positive * taps.middle
    group.after += hat.positive * taps.after


@kernel
def weigh_response(common: Common, taps: Taps) -> None:
    common.response = common.response * common.report_turn + Complex(taps.middle, 0.0)


def window_gain(common: Common) -> float:
    """That of the taps times that of a hat, at the frequency being reported."""
    square = common.report_slip * common.report_slip
    return common.response.power() ** 0.5 * (1 - square * (1 / 12 - square * (1 / 360)))


class Phasors(Record):
    positive: Complex  # all that a single phase has
    a: Complex
    b: Complex
    c: Complex


@kernel
def report_phasors(group: Group, common: Common, report: Phasors) -> None:
    slip, gain = common.report_slip, at_least(window_gain(common), MIN_WINDOW_GAIN)
    phasors = []
    for phase in phases_of(group):
        value = (
            _without_image(phase.windowed, slip, gain) * phase.gain * Complex(1.0, -slip * phase.delay_ticks)
        )
        phasors.append(Complex(number_or_zero(value.re), number_or_zero(value.im)))
        phase.windowed = Complex()
    report.positive = positive_sequence(phasors)
    if len(phasors) == 3:
        report.a, report.b, report.c = phasors
    common.missing = clamp(group.windowed_missing, common.missing, 1.0)
    common.absent = at_least(group.windowed_absent, common.absent)
    group.windowed_missing = group.windowed_absent = 0.0
    group.before, group.middle, group.after = Complex(), Complex(), Complex()
