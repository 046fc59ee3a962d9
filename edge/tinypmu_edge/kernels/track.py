"""The per-sample path: predict each phase as a sine, complete what is missing, and add it to the tick's sums.

A lost sample is expected to be what it was one cycle earlier. The surprise, by which the samples that arrive
differ from that, is interpolated across the gap. Where the last cycle cannot be believed, after a jump or
deep in a gap, the sine takes its place.
"""

from collections.abc import Callable
from functools import reduce

from . import rftekf
from .history import Completed, Latest
from .language import Row, kernel, select, stop_if
from .maths import SQRT3, Complex, at_least, at_most, holds
from .state import Group, Lead, Phase, phases_of

CLIPPED = -1e-9  # the gamma of a clipped sample: as good as 0 in the arithmetic, but told from a lost one
ABSENT_GAMMA = 0.1
LONGEST_BRIDGE = 2.0  # radians; a straight line says nothing about a longer gap, which counts as this long
# A stretch of the cycle is hidden if it is too long to bridge, and unseen for longer than chance explains.
HIDDEN_GAP, HIDDEN_CYCLES = 0.3, 12

Measure = Callable[[list[float]], tuple[list[float], list[float]]]
"""From each phase's predicted value to its innovation, gamma (y - gamma x), and its weight, gamma squared."""


class Sample(Row):
    a: float
    b: float
    c: float
    gamma_a: float  # the known fraction of the signal that arrived, 0 to 1; or CLIPPED
    gamma_b: float
    gamma_c: float


def _pull(wave: Complex, correction: float) -> Complex:
    return Complex(wave.re + correction, wave.im)


def _step_filter(lead: Lead, measure: Measure) -> None:
    f = lead.filter
    turn = rftekf.turn_per_sample(f)
    rftekf.predict(f, turn)
    if len(lead.wired) == 1:
        innovations, (weight,) = measure([f.alpha.re])
        rftekf.update(f, innovations, weight)
        return
    # Loss strikes phases, not alpha and beta, so innovations are formed per phase and then transformed.
    zero = lead.a.wave * turn
    between, across = zero.re - 0.5 * f.alpha.re, SQRT3 / 2 * f.beta.re
    (a, b, c), weights = measure([zero.re + f.alpha.re, between + across, between - across])
    common = (a + b + c) * (1 / 3)
    rftekf.update(f, [a - common, (b - c) * (1 / SQRT3)], reduce(at_least, weights))
    lead.a.wave = _pull(zero, lead.wave_gain * common)


def _step_oscillators(group: Group, measure: Measure) -> None:
    """A current may be zero or badly distorted, so it is told the frequency."""
    waves = [phase.wave * group.turn for phase in phases_of(group)]
    innovations, _ = measure([wave.re for wave in waves])
    for phase, wave, innovation in zip(phases_of(group), waves, innovations):
        phase.wave = _pull(wave, group.wave_gain * innovation)


def _add_up(phase: Phase, demodulated: Complex) -> None:
    phase.total += demodulated
    phase.total_of_totals += phase.total


def _end_sample(group: Group, unexplained: list[float]) -> None:
    across = sum(unexplained[::2]) - sum(unexplained[1::2])  # one mix of the phases is enough
    change, group.last_unexplained = across - group.last_unexplained, across
    group.roughness += change * change
    group.carrier *= group.carrier_step


def _whole(group: Group, sample: Sample, history: Completed) -> Measure:
    """The kernel stops at the first sample that is not whole."""
    stop_if(sum(getattr(sample, "gamma_" + name) for name in group.wired) < len(group.wired))

    def measure(predictions: list[float]) -> tuple[list[float], list[float]]:
        for name, phase, predicted in zip(group.wired, phases_of(group), predictions):
            value = getattr(sample, name)
            setattr(history, name, value)
            _add_up(phase, group.carrier * value)
            phase.innovation = value - predicted
        history.unseen_cycles = 0.0
        innovations = [phase.innovation for phase in phases_of(group)]
        _end_sample(group, innovations)
        return innovations, [1.0] * len(innovations)

    return measure


def _complete(group: Group, name: str, sample: Sample, history: Latest, predicted: float) -> float:
    """Return the completed sample. A whole one passes unchanged."""
    phase, gamma = getattr(group, name), getattr(sample, "gamma_" + name)
    lost = 1 - gamma * gamma
    is_unseen = history.now.unseen_cycles > HIDDEN_CYCLES
    phase.recalled = select(is_unseen, phase.recalled, getattr(history.now, name) - predicted)
    beyond_sine = group.carry * phase.recalled + phase.surprise
    fill = predicted + beyond_sine
    completed = gamma * getattr(sample, name) + lost * fill

    # The gap before this sample was filled with the old surprise. Add the straight line to the new one: to
    # the sums in full, and to the history for the gap's last sample, which lacks the most.
    change, step = completed - fill, group.radians_per_sample
    phase.surprise += change
    slope = change / (phase.gap + step)
    _add_up(phase, group.carrier * completed + phase.gap_carrier * slope)
    setattr(history.previous, name, getattr(history.previous, name) + slope * phase.gap)
    bridged = change * phase.gap
    group.doubt += bridged * bridged

    phase.gap = lost * at_most(phase.gap + step, LONGEST_BRIDGE)
    phase.gap_carrier = (
        phase.gap_carrier * select(phase.gap < LONGEST_BRIDGE, lost, 0.0) + group.carrier * phase.gap
    )
    # Deep in a gap the history gives way to the sine, cycle by cycle.
    setattr(history.now, name, completed - phase.gap * phase.gap * group.fade * beyond_sine)

    phase.missing += lost
    phase.absent += holds(gamma < ABSENT_GAMMA)
    return completed


def _lossy(group: Group, sample: Sample, history: Latest) -> Measure:
    """`history.now` comes holding the value of one cycle earlier, from `history.recall`."""

    def measure(predictions: list[float]) -> tuple[list[float], list[float]]:
        weights, unexplained = [], []
        for name, phase, predicted in zip(group.wired, phases_of(group), predictions):
            unexplained.append(_complete(group, name, sample, history, predicted) - predicted)
            gamma = getattr(sample, "gamma_" + name)
            weights.append(gamma * gamma)
            phase.innovation = innovation = gamma * getattr(sample, name) - weights[-1] * predicted
            group.distortion += innovation * innovation
            group.agreement += phase.recalled * (innovation + innovation - weights[-1] * phase.recalled)
        gap = reduce(at_least, [phase.gap for phase in phases_of(group)])
        least_gamma = reduce(at_most, [getattr(sample, "gamma_" + name) for name in group.wired])
        group.least_gamma = at_most(least_gamma, group.least_gamma)
        unseen = 1 - least_gamma
        history.now.unseen_cycles = unseen * unseen * (history.now.unseen_cycles + 1)
        group.hidden += select(history.now.unseen_cycles > HIDDEN_CYCLES, holds(gap > HIDDEN_GAP), 0.0)
        _end_sample(group, unexplained)
        return [phase.innovation for phase in phases_of(group)], weights

    return measure


@kernel
def track_voltage(lead: Lead, sample: Sample, history: Completed) -> None:
    _step_filter(lead, _whole(lead, sample, history))


@kernel
def track_current(group: Group, sample: Sample, history: Completed) -> None:
    _step_oscillators(group, _whole(group, sample, history))


@kernel
def fill_voltage(lead: Lead, sample: Sample, history: Latest) -> None:
    _step_filter(lead, _lossy(lead, sample, history))


@kernel
def fill_current(group: Group, sample: Sample, history: Latest) -> None:
    _step_oscillators(group, _lossy(group, sample, history))
