"""The per-sample path: predict each phase, complete what is missing, and add it to the tick's sums."""

from . import rftekf
from .language import Record, Row, kernel
from .maths import SQRT3, Complex, at_least, at_most

CLIPPED = -1e-9  # the gamma of a clipped sample: as good as 0 in the arithmetic, but told from a lost one
# What is kept, per cycle, of a residual that no sample has confirmed: little, as it may be a transient.
CARRY, STEADY_CARRY = 0.5, 0.9


class Sample(Row):
    a: float
    b: float
    c: float
    gamma_a: float  # the known fraction of the signal that arrived, 0 to 1; or CLIPPED
    gamma_b: float
    gamma_c: float


class Residual(Row):
    """What the fundamental left unexplained at this point of the previous cycle: harmonics and offset."""

    a: float
    b: float
    c: float


class Phase(Record):
    total: Complex  # of the demodulated samples in this tick
    total_of_totals: Complex  # which weighs them by time without a multiplication
    arrived: float  # sum of gamma squared
    rising: Complex  # the previous tick's half of the hat
    starved_ticks: float
    smoothed: Complex
    gain: Complex  # calibration at nominal frequency
    delay_ticks: float
    wave: Complex  # a fixed-gain oscillator; the voltage group uses phase a's for the zero sequence


class Group(Record):
    """Three phases that are measured together."""

    a: Phase
    b: Phase
    c: Phase
    carrier: Complex  # the nominal frequency, in phase with UTC
    carrier_step: Complex
    turn: Complex  # the grid's rotation per sample
    wave_gain: float
    smoothed_missing: float
    least_gamma: float  # in this tick
    unexplained: float  # sum of the squared residuals, while clipping is judged


class Voltage(Group):
    filter: rftekf.Filter
    carry: float
    misfit: float  # sum of the squared error that filling in would have made on the samples that arrived


def phases_of(group: Group) -> list[Phase]:
    return [getattr(group, name) for name in group.wired]


def _complete(
    group: Group, sample: Sample, residual: Residual, predictions: list[float], carry: float
) -> tuple[list[float], list[float], float]:
    """Return each phase's innovation and weight, and the misfit. An intact sample passes unchanged."""
    innovations, weights, misfit = [], [], 0.0
    for name, phase, predicted in zip("abc", phases_of(group), predictions):
        gamma, earlier = getattr(sample, "gamma_" + name), getattr(residual, name)
        weight = gamma * gamma
        innovation = gamma * getattr(sample, name) - weight * predicted
        unconfirmed = earlier - weight * earlier
        setattr(residual, name, innovation + carry * unconfirmed)

        phase.total += group.carrier * (predicted + innovation + unconfirmed)
        phase.total_of_totals += phase.total
        phase.arrived += weight
        group.least_gamma = at_most(gamma, group.least_gamma)
        surprise = innovation - weight * earlier
        misfit += surprise * surprise
        innovations.append(innovation)
        weights.append(weight)
    group.carrier *= group.carrier_step
    return innovations, weights, misfit


def _pull(wave: Complex, correction: float) -> Complex:
    return Complex(wave.re + correction, wave.im)


@kernel
def track_voltage(group: Voltage, sample: Sample, residual: Residual) -> None:
    f = group.filter
    turn = rftekf.turn_per_sample(f)
    rftekf.predict(f, turn)
    if len(group.wired) == 1:
        (a,), (weight,), misfit = _complete(group, sample, residual, [f.alpha.re], group.carry)
        rftekf.update(f, a, 0.0, weight)
        group.misfit += misfit
        return
    zero = group.a.wave * turn
    between, across = zero.re - 0.5 * f.alpha.re, SQRT3 / 2 * f.beta.re

    # Loss strikes phases, not alpha and beta, so innovations are formed per phase and then transformed.
    predictions = [zero.re + f.alpha.re, between + across, between - across]
    (a, b, c), weights, misfit = _complete(group, sample, residual, predictions, group.carry)
    common = (a + b + c) * (1 / 3)
    rftekf.update(f, a - common, (b - c) * (1 / SQRT3), at_least(weights[0], at_least(*weights[1:])))
    group.a.wave = _pull(zero, group.wave_gain * common)
    group.misfit += misfit


@kernel
def track_current(group: Group, sample: Sample, residual: Residual) -> None:
    """A current may be zero or badly distorted, so it takes its frequency from the voltage."""
    waves = [phase.wave * group.turn for phase in phases_of(group)]
    innovations, _, _ = _complete(group, sample, residual, [wave.re for wave in waves], CARRY)
    for phase, wave, innovation in zip(phases_of(group), waves, innovations):
        phase.wave = _pull(wave, group.wave_gain * innovation)


@kernel
def forget(residual: Residual) -> None:
    residual.a = residual.b = residual.c = 0.0
