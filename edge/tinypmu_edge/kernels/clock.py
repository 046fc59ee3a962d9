"""The clock model d(t) = beta + alpha t (Todescato 2020), and the grid of ticks that it keeps on UTC.

A tick is half a nominal cycle of UTC. The model sets each tick's length in samples, and the carrier follows
the ticks, so timestamps, angles and frequency are all corrected at this one place.
"""

from .language import Record, kernel, select
from .maths import PI, Complex, at_least, at_most, clamp, rotation

SKEW_PRIOR_PPM = 200.0
MAX_SKEW_PPM = 5000.0
SLEW_PPM = 20.0  # shifts the measured frequency by about 1 mHz while an offset is worked off
STEP_US = 20.0  # a larger offset is removed at once, and the window starts afresh
GATE_SIGMAS = 5.0
GATE_FLOOR_US = 2.0
NOISE_LEARNING_RATE = 0.1
WANDER_PER_SURPRISE = 6.0  # wander causes a quarter of the innovations, and they are learnt from few pulses


class Clock(Record):
    offset_us: float  # beta: how far the ticks are ahead of UTC
    skew_ppm: float  # alpha
    # P at the last pulse, as L D L^T. Its entries span eight decades: float32 cannot subtract them.
    offset_variance: float
    skew_per_offset: float
    skew_variance: float  # given the offset
    noise_scale: float  # how much worse than their settings the pulses and the oscillator have proved
    age_ticks: float
    pulse_error_us: float
    pulse_offset_us: float  # beta just after the last pulse
    jitter_variance: float
    wander_variance: float  # ppm squared per second
    tick_us: float
    # Fractions of a sample are counted in parts that make a tick's nominal length whole, so none is lost.
    parts_per_sample: float
    whole_samples: float
    extra_parts: float
    lead_parts: float  # from the start of the next tick to its first sample


class Weights(Record):
    """Turns a tick's two sums into the halves of a hat: weights that rise from 0 to 1, and fall back."""

    samples: float
    per_sample: float
    at_end: float
    rising_sum: float


class Tick(Record):
    closing: Weights
    opening: Weights
    hat_scale: float
    tick_samples: float  # at the sample clock's true rate, whatever offset is being worked off
    carrier: Complex
    carrier_step: Complex


def _tick_parts(clock: Clock) -> float:
    return clock.whole_samples * clock.parts_per_sample + clock.extra_parts


def _next_tick(clock: Clock) -> tuple[float, float, float]:
    """Its slew, and the parts and the samples that it has beyond the whole nominal ones."""
    max_slew_us = SLEW_PPM * 1e-6 * clock.tick_us
    slew_us = clamp(clock.offset_us, -max_slew_us, max_slew_us)
    slew_us = select(clock.offset_us * clock.offset_us > STEP_US**2, clock.offset_us, slew_us)
    skew = clock.skew_ppm * 1e-6
    stretch = skew + (1 + skew) * slew_us / clock.tick_us
    excess_parts = clock.extra_parts + _tick_parts(clock) * stretch
    return slew_us, excess_parts, (excess_parts - clock.lead_parts) / clock.parts_per_sample // 1 + 1


@kernel
def foresee_tick(clock: Clock) -> int:
    """What `open_tick` will return, unless a pulse comes first."""
    return clock.whole_samples + _next_tick(clock)[2]  # type: ignore[return-value]


@kernel
def open_tick(clock: Clock, tick: Tick, odd: int) -> int:
    """Lay out the next tick, and return how many samples it holds."""
    slew_us, excess_parts, extra = _next_tick(clock)
    clock.offset_us -= slew_us
    clock.age_ticks += 1
    samples, lead = clock.whole_samples + extra, clock.lead_parts / clock.parts_per_sample
    per_sample = 1 / (clock.whole_samples + excess_parts / clock.parts_per_sample)

    opening = Weights()
    opening.samples, opening.per_sample = samples, per_sample
    opening.at_end = per_sample * (lead + samples)
    opening.rising_sum = per_sample * samples * (lead + 0.5 * (samples - 1))
    hat_sum = tick.closing.rising_sum + tick.opening.samples - tick.opening.rising_sum
    tick.hat_scale = 2**0.5 / at_least(hat_sum, 1.0)
    tick.closing, tick.opening = tick.opening, opening
    tick.tick_samples = _tick_parts(clock) / clock.parts_per_sample * (1 + clock.skew_ppm * 1e-6)

    # Restarting the carrier at each tick keeps rounding from piling up.
    tick.carrier = rotation(-PI * per_sample * at_most(lead, 2.0)) * (1 - 2 * odd)
    tick.carrier_step = rotation(-PI * per_sample)
    clock.lead_parts += extra * clock.parts_per_sample - excess_parts
    return samples  # type: ignore[return-value]


def _age_s(clock: Clock) -> float:
    return clock.age_ticks * clock.tick_us * 1e-6


def _predict(clock: Clock) -> tuple[float, float, float]:
    """P now, in the same factors. Each term is a variance with its effect on offset and on skew."""
    age_s = _age_s(clock)
    wander = clock.wander_variance * age_s
    terms = [
        (clock.offset_variance, 1 + age_s * clock.skew_per_offset, clock.skew_per_offset),
        (clock.skew_variance, age_s, 1.0),
        (wander, 0.5 * age_s, 1.0),
        (wander * (1 / 12), age_s, 0.0),
    ]
    offset_variance = sum(variance * offset * offset for variance, offset, _ in terms)
    slope = sum(variance * offset * skew for variance, offset, skew in terms) / offset_variance
    left = [(variance, skew - slope * offset) for variance, offset, skew in terms]
    return offset_variance, slope, sum(variance * skew * skew for variance, skew in left)


@kernel
def measure_pulse(clock: Clock, ticks_past_second: int, before_tick_q16: int) -> int:
    """Return the innovation in microseconds, for a pulse some 65536ths of a sample before the next tick."""
    parts_back = before_tick_q16 * (1 / 65536) * clock.parts_per_sample - clock.lead_parts
    ticks_back = parts_back / (_tick_parts(clock) * (1 + clock.skew_ppm * 1e-6))
    clock.pulse_error_us = (ticks_past_second - ticks_back) * clock.tick_us - clock.offset_us
    return clock.pulse_error_us  # type: ignore[return-value]


@kernel
def pulse_gate_us(clock: Clock) -> int:
    variance = clock.noise_scale * (_predict(clock)[0] + clock.jitter_variance)
    return at_most(GATE_SIGMAS * variance**0.5 + GATE_FLOOR_US, 1e6)  # type: ignore[return-value]


def _correct(clock: Clock, by_us: float) -> None:
    clock.offset_us += by_us
    clock.pulse_offset_us = select(clock.offset_us * clock.offset_us > STEP_US**2, 0.0, clock.offset_us)
    clock.age_ticks = 0.0


@kernel
def accept_pulse(clock: Clock) -> None:
    variance, clock.skew_per_offset, clock.skew_variance = _predict(clock)
    error_us, spread = clock.pulse_error_us, variance + clock.jitter_variance
    gain = variance / spread
    clock.offset_variance = gain * clock.jitter_variance
    clock.skew_ppm = clamp(
        clock.skew_ppm + clock.skew_per_offset * gain * error_us, -MAX_SKEW_PPM, MAX_SKEW_PPM
    )
    surprise = error_us * error_us / spread
    clock.noise_scale = at_least(
        clock.noise_scale + NOISE_LEARNING_RATE * (surprise - clock.noise_scale), 1.0
    )
    _correct(clock, gain * error_us)


@kernel
def step_to_pulse(clock: Clock) -> None:
    """Believe this pulse alone, and learn the skew again."""
    clock.offset_variance = clock.jitter_variance
    clock.skew_per_offset, clock.skew_variance = 0.0, SKEW_PRIOR_PPM**2
    _correct(clock, clock.pulse_error_us)


@kernel
def take_step(clock: Clock) -> int:
    """Remove whole ticks from the offset. Return twice their number, plus one if the time steps at all."""
    stepping = select(clock.offset_us * clock.offset_us > STEP_US**2, 1.0, 0.0)
    ticks = (clock.offset_us / clock.tick_us + 0.5) // 1
    clock.offset_us -= ticks * clock.tick_us
    return 2 * ticks + stepping  # type: ignore[return-value]


class ClockReport(Record):
    offset_us: float
    skew_ppm: float
    uncertainty_us: float


@kernel
def report_clock(clock: Clock, report: ClockReport, known: int) -> int:
    """Return the uncertainty in tenths of a microsecond: three sigma, plus what may still be slewing."""
    scale = 1 + WANDER_PER_SURPRISE * (clock.noise_scale - 1)
    sigma_us = (scale * _predict(clock)[0]) ** 0.5
    uncertainty_us = 3 * sigma_us + at_least(clock.pulse_offset_us, -clock.pulse_offset_us)
    report.offset_us = clock.pulse_offset_us + clock.skew_ppm * _age_s(clock)
    report.skew_ppm = clock.skew_ppm
    report.uncertainty_us = select(known > 0, uncertainty_us, float("inf"))
    return at_most(10 * report.uncertainty_us, 1e9)  # type: ignore[return-value]
