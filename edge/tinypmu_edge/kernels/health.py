"""Once a tick: judge what each group brought, follow the grid's frequency, and keep the filter tuned."""

from functools import reduce

from .. import status
from . import rftekf
from .language import kernel, select
from .maths import PI, TINY, Complex, angle_between, at_least, at_most, choose, clamp, holds
from .state import Common, Group, Health, Lead, phases_of

STARVED_SHARE = 0.1  # a phase that brings less than this in a tick is in a gap
MAX_SURPRISE_AT_GAP = 0.03  # of the RMS; with more, the waveform was changing and cannot be carried on
# No sample can confirm the fill of a part that is hidden in every cycle. A slight share does no harm; a
# greater one is trusted if what can be seen is a pure sine.
SLIGHT_HIDDEN_SHARE, MAX_CLIPPED_SHARE = 0.11, 0.36
MAX_HIDDEN_DISTORTION = 0.0015

MAX_ROUGHNESS = 1.5  # per sample, against the level; white noise gives about the samples in a cycle
MIN_AC_SHARE = 1e-4  # of the power in a hat; a constant input leaves less
MIN_POSITIVE_SHARE = 0.05  # of the phases' mean power; reversed phase order leaves none
MAX_FILL_ERROR = 0.013  # a bound on the TVE that a tick's gaps caused; at it, the TVE is up to 1 %
MAX_BEND = 0.2  # reached by a step of about 25 degrees or 40 %, which says nothing about the frequency
# Reached by a step of about 75 degrees, whose two sides cancel in a window and fake a sag. A 60 Hz grid turns
# by 72 in a cycle of 50 Hz, and must stay measurable.
MAX_SWING = 1.45
JUMP_TICKS, FADE_TICKS = 4, 2  # a jump is noticed until it is this old, and a signal until this long gone
LAG_TICKS = FADE_TICKS + 3  # until the filter has followed a collapse
USUAL_LEVEL_KEPT = 0.98  # per tick; a voltage that stays collapsed becomes the usual one within seconds

CALM_BEND = 0.01
SETTLING_TICKS = 12
SLIP_GAIN, RATE_GAIN = 0.4, 0.03  # per calm tick
SLIP_LAG_TICKS = 2  # of the measured frequency behind the one that is wanted
NEAR_SLIP = 0.005  # a greater error is a wrong start: it is removed at once, and says nothing about the rate
STEADY_CARRY, LOW_CARRY = 0.998, 0.15
ROUGHNESS_SCATTER = 1.5  # from cycle to cycle, in a steady waveform with lost samples
STABLE_CARRY = 1.7  # less the share missing; with more, errors of the fill grow from cycle to cycle

MAX_LEVEL_RATIO = 4.0  # in power, from one tick to the next
START_VARIANCE = 1e4  # in units of r


def _mean(values: list[float]) -> float:
    return sum(values) * (1 / len(values))


def _end(common: Common, happened: float, cause: float) -> None:
    common.sound_ticks = select(happened > 0, at_most(common.sound_ticks, 0.0), common.sound_ticks)
    common.cause = select(happened > 0, cause, common.cause)


def _judge_gaps(group: Group, common: Common, lost_shares: list[float]) -> None:
    health, longest = group.health, 0.0
    for phase, lost in zip(phases_of(group), lost_shares):
        # A gap is carried only from a waveform that has been seen, and was not changing.
        was_changing = group.is_lead * phase.surprise * phase.surprise > MAX_SURPRISE_AT_GAP**2 * health.level
        cost = select(common.sound_ticks > JUMP_TICKS, lost, common.starved_limit)
        ticks = phase.starved_ticks + select(was_changing, common.starved_limit, cost)
        is_fed = lost < 1 - STARVED_SHARE
        phase.starved_ticks = select(is_fed, 0.0, ticks)
        phase.surprise = select(is_fed, phase.surprise, 0.0)
        longest = at_least(phase.starved_ticks, longest)
    health.starved = select(longest < common.starved_limit, holds(longest > 0), 2.0)
    health.missing += select(longest > 0, 0.0, 0.25 * (_mean(lost_shares) - health.missing))
    _end(common, health.starved - 1, status.GAP)


def _judge_hidden(group: Group, common: Common, lost_shares: list[float]) -> float:
    """Return the share that is clipped. Loss in step with the grid hides a part of every cycle too."""
    samples = at_least(common.closing.samples, 1.0)
    is_pure = group.distortion < MAX_HIDDEN_DISTORTION**2 * len(lost_shares) * samples * group.health.level
    clipped = select(group.least_gamma < 0, reduce(at_least, lost_shares), 0.0)
    lost = select(group.health.starved > 0, 0.0, group.hidden / samples)
    _end(common, select(is_pure, 0.0, lost - SLIGHT_HIDDEN_SHARE), status.DOUBTFUL_FILL)
    _end(common, clipped - select(is_pure, MAX_CLIPPED_SHARE, SLIGHT_HIDDEN_SHARE), status.CLIPPED)
    return clipped


def _swings_round(group: Group, hats: list[Complex]) -> bool:
    """No sag changes a phase by more than its own size within a cycle."""
    earlier = [phase.last_pair - phase.last_hat for phase in phases_of(group)]
    change = reduce(at_least, [(hat - old).power() for hat, old in zip(hats, earlier)])
    return change > MAX_SWING * reduce(at_least, [hat.power() for hat in hats + earlier])


def _follow_angle(health: Health, hat: Complex) -> tuple[float, float]:
    """Return the positive sequence's power, and the square of its bend: how unlike a steady phasor it is."""
    # Any steady phasor, at any frequency, has z1^2 = z0 z2. Pairs of hats cancel offsets and even harmonics.
    z0, z1, z2 = hat + health.hat0, health.hat0 + health.hat1, health.hat1 + health.hat2
    bend = (z0 * z2 - z1 * z1) * (1 / at_least(z1.power(), TINY))
    health.hat2, health.hat1, health.hat0 = health.hat1, health.hat0, hat
    h = health
    h.angle5, h.angle4, h.angle3, h.angle2, h.angle1 = h.angle4, h.angle3, h.angle2, h.angle1, h.angle0
    h.angle0 = angle_between(z1 + z2, z0 + z1)
    return 0.25 * z0.power(), select(z1.power() > 0, at_most(bend.power(), 1.0), 1.0)


def _roughness(group: Group, common: Common) -> float:
    return group.roughness / (len(group.wired) * at_least(common.closing.samples, 1.0))


def _has_collapsed(health: Health) -> bool:
    return health.level < health.collapsed_share * health.usual_level


def _find_level(group: Group, common: Common, hats: list[Complex]) -> tuple[float, float]:
    """Return the phases' calibrated mean power, and 1 if that is a signal rather than noise or an offset."""
    health, phases = group.health, phases_of(group)
    powers, overlap = [], 0.0
    for hat, phase in zip(hats, phases):
        pair = hat + phase.last_hat
        powers.append(0.25 * pair.power())
        overlap += pair.over_angle_of(phase.last_pair).re
        phase.last_hat, phase.last_pair = hat, pair
    health.level = level = select(_mean(powers) < 1e30, _mean(powers), 0.0)
    roughness = _roughness(group, common)
    health.garbled = select(roughness < 1e5 * at_least(level, health.floor_level), 0.0, 1.0)
    # Noise lasts, and a sag's edge does not. Just after a collapse the roughness is the filter's own lag.
    noise = at_most(roughness, health.roughness0) * (1 / MAX_ROUGHNESS)
    off_share = health.collapsed_share * health.collapsed_share  # of a voltage that is switched off
    is_lagging = select(_has_collapsed(health), health.collapsed_ticks, LAG_TICKS) < LAG_TICKS
    noise = select(is_lagging, off_share * health.usual_level, noise)
    is_heard = holds(at_least(at_least(noise, MIN_AC_SHARE * hats[0].power()), health.floor_level) < level)
    # The level lags too, so switching off shows first in the tick's own sums.
    latest = _mean([phase.total.power() for phase in phases]) * common.hat_scale * common.hat_scale
    is_heard = select(latest < off_share * level, 0.0, is_heard)
    # Once demodulated, a drifting offset changes its sign with every tick.
    is_heard = select(overlap < -len(hats) * level, 0.0, is_heard)
    return _mean([power * phase.gain.power() for power, phase in zip(powers, phases)]), is_heard


def _repeated_share(h: Health, roughness: float) -> float:
    """How much of the last cycle's detail was in the cycle before. The rest was a passing event."""
    share = ROUGHNESS_SCATTER * (h.roughness1 + h.roughness2) / (roughness + h.roughness0 + TINY)
    h.roughness2, h.roughness1, h.roughness0 = h.roughness1, h.roughness0, at_most(roughness, 1e30)
    return clamp(share, 0.0, STEADY_CARRY)


def _follow_grid(health: Health, common: Common, calm: float, can_give: float) -> None:
    """The first group that can give the frequency in this tick does."""
    gives = select(common.slip_age_ticks > 0, select(health.starved > 0, 0.0, can_give), 0.0)
    expected = common.slip - SLIP_LAG_TICKS * common.slip_rate
    error = gives * calm * (0.5 * (health.angle0 + health.angle1) - expected)
    is_near = error * error < NEAR_SLIP**2
    common.slip_rate += select(is_near, RATE_GAIN * error, 0.0)
    common.slip_rate *= 1 - 0.5 * gives * (1 - calm)
    slip = common.slip + select(is_near, SLIP_GAIN, 1.0) * error + gives * common.slip_rate
    common.slip = clamp(slip, -common.max_slip, common.max_slip)
    common.slip_age_ticks = select(gives * health.steady_ticks > JUMP_TICKS, 0.0, common.slip_age_ticks)


def _set_carry(group: Group, carry: float) -> None:
    for phase in phases_of(group):  # so that a gap across the tick's end is filled without a step
        phase.surprise -= (carry - group.carry) * phase.recalled
    group.carry = carry


def _is_doubtful(group: Group) -> bool:
    """A change in surprise of d across a gap of g radians leaves a TVE of up to d g / (2 pi sqrt 2 RMS)."""
    return group.doubt > len(group.wired) * 8 * (PI * MAX_FILL_ERROR) ** 2 * group.health.level


def _count_ticks(health: Health, common: Common, fault: float, is_smooth: bool, is_strong: float) -> None:
    ticks = health.steady_ticks + 1
    health.steady_ticks = select(fault > 0, 0.0, select(is_smooth, ticks, at_most(ticks, JUMP_TICKS)))
    is_spoilt = is_strong * fault > 0  # nothing is asked of a trace
    health.faultless_ticks = select(is_spoilt, 0.0, health.faultless_ticks + 1)
    health.cause = select(is_spoilt, fault, health.cause)
    health.collapsed_ticks = select(is_strong > 0, FADE_TICKS, health.collapsed_ticks + 1)
    is_usual = is_strong * health.steady_ticks > common.window_ticks
    health.usual_level = select(is_usual, health.level, USUAL_LEVEL_KEPT * health.usual_level)


def judge(group: Group, common: Common, hats: list[Complex], positive: Complex, lost: list[float]) -> None:
    """Takes each phase's hat and share lost in the closing tick, and the calibrated positive sequence."""
    health = group.health
    fault = select(_swings_round(group, hats), status.JUMP * holds(common.sound_ticks > 2), 0.0)
    phase_power, is_heard = _find_level(group, common, hats)
    positive_power, bend_power = _follow_angle(health, positive)
    _judge_gaps(group, common, lost)
    clipped = _judge_hidden(group, common, lost)

    is_smooth = bend_power < MAX_BEND**2
    is_strong = select(_has_collapsed(health), 0.0, is_heard)
    is_in_order = holds(positive_power > MIN_POSITIVE_SHARE * phase_power)
    fault = select(_is_doubtful(group), status.DOUBTFUL_FILL, fault)
    fault = select(is_in_order > 0, fault, status.REVERSED)
    fault = select(is_heard > 0, fault, status.NO_SIGNAL)
    fault = select(health.starved > 1, status.GAP, fault)
    _count_ticks(health, common, fault, is_smooth, is_strong)
    common.is_heard = at_least(is_heard, common.is_heard)
    # The bend passes through zero in the middle of a step, so calm takes two ticks.
    calm, health.bend_power = CALM_BEND**2 / (CALM_BEND**2 + bend_power + health.bend_power), bend_power
    _follow_grid(health, common, calm, is_strong * is_in_order)

    carry = at_most(_repeated_share(health, _roughness(group, common)), STABLE_CARRY - health.missing)
    carry = select(clipped > 0.6 * SLIGHT_HIDDEN_SHARE, LOW_CARRY, carry)
    # On a pure sine the last cycle adds only its noise, and the errors of its own fill. After a small step it
    # is just as far off, but smoothly, which the bridge mends.
    is_no_step = select(health.steady_ticks > SETTLING_TICKS, holds(calm > 0.6), 1.0)
    carry = select(is_no_step * group.agreement < 0, LOW_CARRY, carry)
    _set_carry(group, select(is_smooth, carry, 0.0))


@kernel
def retune(lead: Lead, common: Common) -> int:
    """Follows every group's `close_tick`. Return 1 if the lead's history must be forgotten.

    The filter works in the samples' units, so its noises follow the level. It starts again after a long gap
    or a sudden change of level, with its frequency fixed for a tick: it is then linear, and cannot diverge.
    """
    f, health = lead.filter, lead.health
    common.sound_ticks += 1
    common.slip_age_ticks += 1
    common.heard_ticks, common.is_heard = common.is_heard * (common.heard_ticks + 1), 0.0
    level = at_least(health.level, health.floor_level)
    change, lead.tuned_level = at_least(level / lead.tuned_level, lead.tuned_level / level), level
    restarts = select(change < MAX_LEVEL_RATIO, at_least(health.starved - 1, health.garbled), 1.0)
    p = rftekf.covariance(f)
    for i in rftekf.states(f):
        restarts = select(p[i, i] + TINY > 0, restarts, 1.0)
    goes_on = restarts < 1

    f.r = lead.r_per_level * level
    f.q = lead.q_per_r * f.r
    f.q_slip = select(goes_on, select(level > health.floor_level, lead.q_slip, 0.0), 0.0)
    start = {(i, j): START_VARIANCE * f.r if i == j < 4 else 0.0 for i, j in p}
    rftekf.set_covariance(f, {at: select(goes_on, p[at], start[at]) for at in p})
    is_sane = at_least(health.starved - 1, health.garbled) < 1
    f.alpha, f.beta = choose(is_sane, f.alpha, Complex()), choose(is_sane, f.beta, Complex())
    lead.a.wave = choose(is_sane, lead.a.wave, Complex())
    # Harmonics make x5 ripple, which would add up over a gap.
    f.slip = select(health.starved + restarts > 0, common.slip / common.tick_samples, f.slip)
    for phase in phases_of(lead):
        phase.surprise = select(health.garbled > 0, 0.0, phase.surprise)
        phase.recalled = select(health.garbled > 0, 0.0, phase.recalled)
    return health.garbled  # type: ignore[return-value]


@kernel
def distrust(common: Common, ticks: int, cause: int) -> None:
    """Nothing so far may enter a valid report, nor may the next `ticks` ticks."""
    common.sound_ticks, common.cause = 1 - ticks, cause


@kernel
def miss_tick(group: Group) -> None:
    """For a tick that passes without rows."""
    for phase in phases_of(group):
        phase.missing = phase.absent = 1e6
