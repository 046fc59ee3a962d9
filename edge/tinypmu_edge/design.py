"""The numbers that settings imply: window taps, filter tuning and calibration. Used at start-up only."""

from math import cos, pi, radians, sin, sqrt

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .settings import Settings

MAX_SLIP_HZ = 10.0
MAX_GAP_S = 0.105  # 100 ms, and the part of a tick by which a gap's length is uncertain

_M_WINDOW_REPORTS = 10  # leaves half a report of the allowed latency to the board and its link
_M_KAISER_BETA = 5.0
_M_CUTOFF = 0.345  # of the reporting rate
_NOISE_PER_LEVEL = 2e-6  # r = 1e-6 for a peak of 1
_PHASOR_BANDWIDTH = 0.25  # sqrt(q / r), in nominal radians per sample
_SLIP_SETTLING_CYCLES = 0.7  # sqrt(q / q_slip)
_ZERO_SEQUENCE_GAIN, _CURRENT_GAIN = 0.35, 0.8  # of the oscillators, likewise
# How much of the last cycle gives way to the sine, per squared radian of a gap. Currents are less pure.
_VOLTAGE_FADE, _CURRENT_FADE = 0.03, 0.008
_COLLAPSED_VOLTAGE = 0.1  # of the usual one
_NEVER_TICKS = 1e9  # a count in float32 stops short of this


def _bessel_i0(x: float) -> float:
    total = term = 1.0
    for k in range(1, 20):
        term *= (x / (2 * k)) ** 2
        total += term
    return total


def window_taps(settings: "Settings") -> list[float]:
    """Weights of the hats. Class P is the standard's two-cycle triangle, class M a Kaiser low-pass."""
    if settings.pmu_class == "P":
        return [0.25, 0.5, 0.25]
    rate = settings.report_rate
    half = _M_WINDOW_REPORTS * settings.nominal_hz // rate
    # Between the fastest modulation to pass (rate / 5, at most 5 Hz) and the slowest tone to stop (rate / 2).
    cutoff = 2 * pi * min(_M_CUTOFF * rate, 4 + 0.18 * rate) / settings.ticks_per_second
    taps = [
        (sin(cutoff * k) / k if k else cutoff) * _bessel_i0(_M_KAISER_BETA * sqrt(1 - (k / (half + 1)) ** 2))
        for k in range(-half, half + 1)
    ]
    total = sum(taps)
    return [tap / total for tap in taps]


def _radians_per_sample(settings: "Settings", hz: float) -> float:
    return 2 * pi * hz / settings.sample_rate_hz


def _filter_slots(settings: "Settings") -> dict[str, float]:
    nominal, max_slip = (_radians_per_sample(settings, hz) for hz in (settings.nominal_hz, MAX_SLIP_HZ))
    q_per_r = (_PHASOR_BANDWIDTH * nominal) ** 2
    settling_samples = _SLIP_SETTLING_CYCLES * settings.sample_rate_hz / settings.nominal_hz
    return {
        "is_lead": 1,
        "filter.nominal_turn.re": cos(nominal),
        "filter.nominal_turn.im": sin(nominal),
        "filter.min_slip": -max_slip,
        "filter.max_slip": max_slip,
        "r_per_level": _NOISE_PER_LEVEL,
        "q_per_r": q_per_r,
        "q_slip": 0.5 * _NOISE_PER_LEVEL * q_per_r / settling_samples**2,
    }


def group_slots(settings: "Settings", group: int) -> dict[str, float]:
    nominal, first = _radians_per_sample(settings, settings.nominal_hz), settings.phases * group
    is_voltage = settings.has_voltage and group == 0
    floor = max(0 if group else settings.floor_volts, 0 if is_voltage else settings.floor_amps)
    slots = {
        "radians_per_sample": nominal,
        "wave_gain": nominal * (_CURRENT_GAIN if group else _ZERO_SEQUENCE_GAIN),
        "fade": _VOLTAGE_FADE if is_voltage else _CURRENT_FADE,
        # The least floor keeps the covariance clear of float32's smallest numbers.
        "health.floor_level": max((floor / settings.scale[first]) ** 2, 1e-14),
        "health.collapsed_share": _COLLAPSED_VOLTAGE**2 if is_voltage else 0,
    }
    for channel, name in enumerate("abc"[: settings.phases], first):
        delay_s = settings.delay_us[channel] * 1e-6
        angle = radians(settings.phase_deg[channel]) - 2 * pi * settings.nominal_hz * delay_s
        slots[name + ".gain.re"] = settings.scale[channel] * cos(angle)
        slots[name + ".gain.im"] = settings.scale[channel] * sin(angle)
        slots[name + ".delay_ticks"] = delay_s * settings.ticks_per_second
    if group == 0:
        slots.update(_filter_slots(settings))
    return slots


def common_slots(settings: "Settings", delay_ticks: int) -> dict[str, float]:
    return {
        "max_slip": pi * MAX_SLIP_HZ / settings.nominal_hz,
        "slip_age_ticks": _NEVER_TICKS,
        "window_ticks": 2 * delay_ticks,
        "starved_limit": MAX_GAP_S * settings.ticks_per_second,
        "nominal_hz": settings.nominal_hz,
        "look_back_ticks": 2 * delay_ticks + 4 if settings.pmu_class == "P" else _NEVER_TICKS,
    }


def clock_slots(settings: "Settings", lead_samples: float, has_pulses: bool) -> dict[str, float]:
    whole, parts = divmod(settings.sample_rate_hz, settings.ticks_per_second)
    return {
        "lead_parts": lead_samples * settings.ticks_per_second,
        "whole_samples": whole,
        "extra_parts": parts,
        "parts_per_sample": settings.ticks_per_second,
        "tick_us": 1e6 / settings.ticks_per_second,
        "jitter_variance": settings.pulse_jitter_us**2,
        "wander_variance": settings.wander_ppm**2 if has_pulses else 0,
        "offset_variance": 1e-12,
        "noise_scale": 1,
    }
