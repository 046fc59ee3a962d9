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
_PHASOR_BANDWIDTH = 0.35  # sqrt(q / r), in nominal radians per sample
_SLIP_SETTLING_CYCLES = 0.7  # sqrt(q / q_slip)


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


def group_slots(settings: "Settings", group: int) -> dict[str, float]:
    nominal = _radians_per_sample(settings, settings.nominal_hz)
    slots = {"wave_gain": nominal}
    for channel, name in enumerate("abc"[: settings.phases], settings.phases * group):
        delay_s = settings.delay_us[channel] * 1e-6
        angle = radians(settings.phase_deg[channel]) - 2 * pi * settings.nominal_hz * delay_s
        slots[name + ".gain.re"] = settings.scale[channel] * cos(angle)
        slots[name + ".gain.im"] = settings.scale[channel] * sin(angle)
        slots[name + ".delay_ticks"] = delay_s * settings.ticks_per_second
    if group == 0:
        slots["filter.nominal_turn.re"], slots["filter.nominal_turn.im"] = cos(nominal), sin(nominal)
        slots["filter.max_slip"] = _radians_per_sample(settings, MAX_SLIP_HZ)
        slots["filter.min_slip"] = -slots["filter.max_slip"]
    return slots


def health_slots(settings: "Settings") -> dict[str, float]:
    q_per_r = (_PHASOR_BANDWIDTH * _radians_per_sample(settings, settings.nominal_hz)) ** 2
    settling_samples = _SLIP_SETTLING_CYCLES * settings.sample_rate_hz / settings.nominal_hz
    # The least floor keeps the covariance clear of float32's smallest numbers.
    floor_level = max((settings.floor_volts / abs(settings.scale[0])) ** 2, 1e-14)
    return {
        "level": floor_level,
        "floor_level": floor_level,
        "floor_power": floor_level * settings.scale[0] ** 2,
        "r_per_level": _NOISE_PER_LEVEL,
        "q_per_r": q_per_r,
        "q_slip": 0.5 * _NOISE_PER_LEVEL * q_per_r / settling_samples**2,
    }


def tick_slots(settings: "Settings") -> dict[str, float]:
    nominal = _radians_per_sample(settings, settings.nominal_hz)
    limit = MAX_GAP_S * settings.ticks_per_second
    return {"starved_limit": limit, "turn.re": cos(nominal), "turn.im": sin(nominal)}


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
