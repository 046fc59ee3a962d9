"""Frequency and ROCOF, from the angle that the windowed positive sequence gains per tick."""

from .language import Record, kernel, select
from .maths import PI, Complex, angle_of, at_least, rotation
from .window import Correction, Hat, Tap

MIN_WINDOW_GAIN = 0.5  # below it the frequency is outside the window's pass band


class Frequency(Record):
    smoothed: Complex
    previous: Complex
    angle0: float  # gained in the newest tick
    angle1: float
    angle2: float
    angle3: float
    angle4: float
    angle5: float
    turn: Complex  # per tick, at the frequency being reported
    response: Complex  # of the taps to that frequency
    nominal_hz: float
    samples_per_cycle: float


class Rates(Record):
    freq_hz: float
    rocof_hz_s: float


@kernel
def weigh_positive(frequency: Frequency, hat: Hat, tap: Tap) -> None:
    frequency.smoothed += hat.positive * tap.weight


def _slip(frequency: Frequency) -> float:
    """Radians per tick, over the cycle around the report, which cancels even harmonics and offsets."""
    return 0.5 * (frequency.angle0 + frequency.angle1)


@kernel
def follow_angle(f: Frequency) -> int:
    """Take in the newest windowed phasor. Return the length of a cycle in samples."""
    f.angle5, f.angle4, f.angle3, f.angle2, f.angle1 = f.angle4, f.angle3, f.angle2, f.angle1, f.angle0
    # Dividing first keeps the fourth power of a transmission voltage within float32.
    gained = f.smoothed.over_angle_of(f.previous * (1 / at_least(f.previous.power(), 1e-30)))
    f.angle0 = angle_of(gained)
    f.previous, f.smoothed = f.smoothed, Complex()
    return f.samples_per_cycle / (1 + _slip(f) * (1 / PI)) + 0.5  # type: ignore[return-value]


@kernel
def report_rates(f: Frequency, report: Rates, look_back: int) -> None:
    """ROCOF is a central difference or, with `look_back`, a quieter one over the last two cycles."""
    slip, hz_per_slip = _slip(f), f.nominal_hz * (1 / PI)
    change_per_tick = select(look_back > 0, (slip - 0.5 * (f.angle4 + f.angle5)) * 0.25, f.angle0 - f.angle1)
    report.freq_hz = f.nominal_hz + slip * hz_per_slip
    report.rocof_hz_s = change_per_tick * hz_per_slip * 2 * f.nominal_hz
    f.turn, f.response = rotation(slip), Complex()


@kernel
def weigh_response(f: Frequency, tap: Tap) -> None:
    f.response = f.response * f.turn + Complex(tap.weight, 0.0)


@kernel
def find_correction(f: Frequency, correction: Correction) -> int:
    """Return 1 if the frequency is within the window's pass band.

    The window gives G (X + rho conj X) for a phasor X: a droop G, and an image that only the hat attenuates.
    """
    slip = _slip(f)
    square = slip * slip
    gain = f.response.power() ** 0.5 * (1 - square * (1 / 12 - square * (1 / 360)))
    leak = slip / (2 * PI + slip)
    usable_gain, image = at_least(gain, MIN_WINDOW_GAIN), leak * leak
    correction.slip, correction.missing = slip, 0.0
    correction.re_scale, correction.im_scale = (
        1 / (usable_gain * (1 + image)),
        1 / (usable_gain * (1 - image)),
    )
    return select(gain > MIN_WINDOW_GAIN, 1, 0)  # type: ignore[return-value]


class Losses(Record):
    missing: float
    frames_dropped: float


@kernel
def report_losses(correction: Correction, report: Losses, frames_dropped: int) -> None:
    report.missing, report.frames_dropped = correction.missing, frames_dropped
