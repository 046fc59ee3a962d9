"""Once a tick: keep the filter tuned to the voltage's level, and judge whether the hat can be trusted."""

from . import rftekf
from .clock import Tick
from .language import Record, kernel, select
from .maths import Complex, at_least
from .track import CARRY, STEADY_CARRY, Voltage, phases_of
from .window import Hat

# Verdicts, which `meter.py` acts on.
SOUND, JUMPED, UNSOUND = 0, 1, 2

MIN_POSITIVE_SHARE = 0.05  # of the phases' mean power; reversed phase order leaves none
MAX_FILL_ERROR = 0.01  # of the amplitude
MAX_BEND = 0.2  # reached by a step of about 25 degrees or 40 %
MAX_LEVEL_RATIO = 4.0  # in power, from one tick to the next
START_VARIANCE = 1e4  # in units of r


class Health(Record):
    level: float  # mean square of the phases, in the samples' own units
    phase_power: float  # the same, calibrated
    missing: float
    fill_variance: float
    hat0: Complex  # of the positive sequence, newest first
    hat1: Complex
    hat2: Complex
    hat3: Complex
    floor_level: float
    floor_power: float
    r_per_level: float
    q_per_r: float
    q_slip: float


@kernel
def take_hat(health: Health, group: Voltage, hat: Hat) -> int:
    """Retune the filter, which works in the samples' units. Return 1 if it must start again."""
    powers = [getattr(hat, name).power() * (1 / len(hat.wired)) for name in hat.wired]
    level = at_least(select(sum(powers) < 1e30, sum(powers), 0.0), health.floor_level)
    change = at_least(level / health.level, health.level / level)
    health.level, health.missing = level, hat.missing
    health.phase_power = sum(power * phase.gain.power() for power, phase in zip(powers, phases_of(group)))
    health.hat3, health.hat2, health.hat1, health.hat0 = health.hat2, health.hat1, health.hat0, hat.positive

    f = group.filter
    f.r = health.r_per_level * level
    f.q = health.q_per_r * f.r
    f.q_slip = select(level > health.floor_level, health.q_slip, 0.0)
    diverged = select(change < MAX_LEVEL_RATIO, 0, 1)
    for variance in [f.p11, f.p22, f.p33, f.p44, f.p55 + 1e-30, 1e30 - group.misfit]:
        diverged = select(variance > 0, diverged, 1)
    return diverged  # type: ignore[return-value]


@kernel
def judge(health: Health, group: Voltage, tick: Tick) -> int:
    # An error may hide among the residuals of samples that keep being lost, so doubt fades only as they do.
    arrived = len(group.wired) * tick.closing.samples * (1 - health.missing)
    seen = (group.misfit + health.fill_variance) / (arrived + 1)
    health.fill_variance = at_least(seen, health.fill_variance * CARRY)
    group.carry = select(health.fill_variance < MAX_FILL_ERROR**2 * health.level, STEADY_CARRY, CARRY)
    group.misfit, tick.turn = 0.0, rftekf.turn_per_sample(group.filter)

    # Any steady phasor, at any frequency, has z1^2 = z0 z2. Pairs of hats cancel offsets and even harmonics.
    power = health.hat0.power()
    z0, z1, z2 = health.hat0 + health.hat1, health.hat1 + health.hat2, health.hat2 + health.hat3
    bend = (z0 * z2 - z1 * z1) * (1 / at_least(z1.power(), 1e-30))
    verdict = select(bend.power() < MAX_BEND**2, SOUND, JUMPED)

    fill_error = health.missing * health.missing * health.fill_variance
    for value, limit in [
        (health.floor_power, power),
        (MIN_POSITIVE_SHARE * health.phase_power, power),
        (fill_error, MAX_FILL_ERROR**2 * health.level),
        (seen, 2 * health.level),  # nothing but noise
    ]:
        verdict = select(value < limit, verdict, UNSOUND)
    return verdict  # type: ignore[return-value]


@kernel
def restart_filter(health: Health, group: Voltage) -> None:
    """The frequency stays nominal for one tick: the filter is then linear, and safe at any level."""
    f = group.filter
    f.alpha, f.beta, f.slip, f.q_slip = Complex(), Complex(), 0.0, 0.0
    variance = START_VARIANCE * f.r
    rftekf.set_covariance(f, {(i, j): variance if i == j < 4 else 0.0 for i, j in rftekf.UPPER_TRIANGLE})
    group.misfit, health.fill_variance = 0.0, health.level
