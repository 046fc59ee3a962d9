"""Disturbances whose true figures are known, and PMUs that report them: ours, and another maker's."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tinypmu.firmware.hosted import measure
from tinypmu.phasors.events import Detector
from tinypmu.report import Report
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import field_adc
from tinypmu_sim.rig import EPOCH, Rig
from tinypmu_sim.signals import BALANCED, Signal, on_field_supply, positive_sequence

KINDS = ("sag", "fault", "swell", "interruption", "jump", "frequency", "ramp", "sustained", "ringing")


@dataclass
class Disturbance:
    factor: Callable
    """From times to what multiplies each phase."""
    start_s: float
    seconds: float
    """Of the whole recording."""
    rows: dict
    """By kind, the true value and start. None allows a row without fixing them."""
    period_s: float = 0.02
    details: dict = field(default_factory=dict)


def _turned(turns):
    return np.exp(2j * np.pi * turns)[:, None] * np.ones(3)


def draw(kind, random, settings):
    """At a random time and of a random size, long enough for a class M window to follow it."""
    nominal_hz = settings["nominal_hz"]
    period_s = 1 / settings.get("rate", settings.get("report_rate", nominal_hz))
    phases = 1 if "wiring" in settings or None in settings.get("names", ()) else 3
    # A class M window overshoots by up to 8 % of a step, and an event's value is the extreme as reported.
    deepest = 0.65 if settings.get("pmu_class") == "M" else 0.2
    start_s, sign = random.uniform(3, 5), random.choice([-1, 1])
    length_s = random.uniform(1, 2) * max(22 * period_s, 0.3)

    def held(factors, rows):
        def factor(t):
            return np.where(((t >= start_s) & (t < start_s + length_s))[:, None], factors, np.ones(3))

        rows = {name: (value, start_s) for name, value in rows.items()}
        return Disturbance(factor, start_s, start_s + length_s + 3, rows, period_s)

    if kind in ("sag", "swell"):
        level = random.uniform(deepest, 0.87) if kind == "sag" else random.uniform(1.13, 1.35)
        struck = np.arange(3) == random.integers(phases) if random.random() < 0.5 else np.ones(3, bool)
        return held(np.where(struck, level, 1), {kind: 100 * level})
    if kind == "fault":
        level, angle_deg = random.uniform(max(deepest, 0.5), 0.85), sign * random.uniform(8, 35)
        return held(level * np.exp(1j * np.radians(angle_deg)), {"sag": 100 * level, "angle_jump": angle_deg})
    if kind == "interruption":
        return held(0.0, {"interruption": 0.0})
    if kind == "jump":
        angle_deg, length_s = sign * 7 * 15 ** random.random(), np.inf
        jump = held(np.exp(1j * np.radians(angle_deg)), {"angle_jump": angle_deg})
        jump.seconds = start_s + 4
        return jump
    if kind == "frequency":
        slip_hz, length_s = sign * random.uniform(0.3, 1.5), length_s + 1
        rows = {"frequency": (nominal_hz + slip_hz, start_s)}
        return Disturbance(
            lambda t: _turned(slip_hz * np.clip(t - start_s, 0, length_s)), start_s, 13, rows, period_s
        )
    if kind == "ramp":
        rocof, length_s = sign * random.uniform(0.7, 2 if period_s < 0.05 else 1), random.uniform(1.5, 2)

        def ramp(t):
            ramped_s = np.clip(t - start_s, 0, length_s)
            return _turned(rocof * (ramped_s**2 / 2 + length_s * np.maximum(t - start_s - length_s, 0)))

        passes_s = None  # the supply's wander decides
        rows = {"rocof": (rocof, start_s), "frequency": (nominal_hz + rocof * length_s, passes_s)}
        return Disturbance(ramp, start_s, 11, rows, period_s)

    fastest_hz = min(5, 0.2 / period_s)
    freq_hz, amplitude_hz = 0.1 * (fastest_hz / 0.1) ** random.random(), 0.01 * 15 ** random.random()
    damping = random.uniform(0.02, 0.08) if kind == "ringing" else 0.0
    pole, shift = 2 * np.pi * freq_hz * (1j - damping), np.exp(2j * np.pi * random.random())

    def swing(t):
        return _turned((amplitude_hz * shift * np.expm1(pole * np.maximum(t - start_s, 0)) / pole).real)

    rows = {"oscillation": (freq_hz, start_s)} | ({"rocof": None} if abs(pole) * amplitude_hz > 0.4 else {})
    details = {"amplitude_mhz": 1000 * amplitude_hz, "damping_percent": 100 * damping}
    return Disturbance(swing, start_s, start_s + min(30, 8 + 6 / freq_hz), rows, period_s, details)


def by_firmware(disturbance, seed, nominal_hz=50, amperes=100, loss=0.0, **settings):
    """On the field supply, centred on nominal. A current keeps flowing, so an interruption stays valid."""

    def phasors(time_s):
        volts = 230 * BALANCED * disturbance.factor(time_s)
        return np.hstack([volts, amperes * BALANCED * np.exp(1j * np.angle(volts / BALANCED))])

    settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=2400, current_groups=1, **settings)
    signal = on_field_supply(Signal(nominal_hz, phasors), seed)
    rig = Rig(settings, signal, disturbance.seconds, field_adc(500, loss=loss), seed=seed)
    return list(measure(settings, rig.blocks(), rig.start))


def by_another_maker(disturbance, seed, nominal_hz=60, rate=30, pmu_class="P", names=None, noise=1e-4):
    """The windows of the standard's Annex C on the true phasor, plus white noise. Every report is valid."""
    fine_hz, random = 600, np.random.default_rng(seed)
    if pmu_class == "P":
        taps = np.bartlett(2 * fine_hz // nominal_hz + 1)
    else:
        tap_s = np.arange(-(half := round(4.5 * fine_hz / rate)), half + 1) / fine_hz
        taps = np.sinc(4 * 0.17 * rate * tap_s) * np.hamming(len(tap_s))
    time_s = np.arange(-fine_hz, (disturbance.seconds + 1) * fine_hz) / fine_hz
    true = BALANCED * on_field_supply(Signal(nominal_hz, disturbance.factor), seed).phasors(time_s)
    seen = np.column_stack([np.convolve(phase, taps / taps.sum(), "same") for phase in true.T])
    rows = np.arange(fine_hz, len(time_s) - fine_hz, fine_hz // rate)
    positive, step = positive_sequence(seen), fine_hz // nominal_hz // 2
    back, on = (np.angle(positive[rows + k + step] * positive[rows + k].conj()) for k in (-step, 0))
    span_s = step / fine_hz
    freq_hz = nominal_hz + (back + on) / (4 * np.pi * span_s) + 10 * noise * random.normal(size=len(rows))
    rocof = (on - back) / (2 * np.pi * span_s**2) + 200 * noise * random.normal(size=len(rows))
    values = np.column_stack([positive[rows], seen[rows], 0.4 * random.random(len(rows))])
    values = 132_790 * (values + noise * (random.normal(size=(*values.shape, 2)) @ [1, 1j]))
    names = names or ("V1LPM", "VALPM", "VBLPM", "VCLPM", "IAWPM")
    return [
        Report(EPOCH + t, 7, {name: value for name, value in zip(names, row, strict=True) if name}, f, r, 0)
        for t, row, f, r in zip(time_s[rows], values.tolist(), freq_hz, rocof, strict=True)
    ]


def events_in(reports, thresholds=None):
    detector = Detector(thresholds)
    for report in reports:
        detector.feed(report)
    return sorted(detector.flush(), key=lambda event: event.start_s)


def faults(disturbance, events):
    """How the events differ from the truth: one row a kind, starts within two reports, values within 5 %."""
    period_s = disturbance.period_s
    found = [f"extra {event.summary}" for event in events if event.kind not in disturbance.rows]
    for kind, truth in disturbance.rows.items():
        rows = [event for event in events if event.kind == kind]
        if len(rows) > 1 or (truth and not rows):
            found.append(f"{len(rows)} rows of {kind} {truth} {disturbance.details}")
        elif truth:
            value, start_s = truth
            allowed = {"oscillation": 0.03 * value, "frequency": 0.08, "interruption": 5}
            late_s = rows[0].start_s - EPOCH - start_s if start_s else 0
            if abs(rows[0].value - value) > allowed.get(kind, 0.05 * abs(value)):
                found.append(f"{kind} of {rows[0].value:.3f}, not {value:.3f} {disturbance.details}")
            if abs(late_s) > (max(1, 1.5 / value) if kind == "oscillation" else 2 * period_s):
                found.append(f"{kind} of {value:.3f} starts {late_s / period_s:+.1f} reports late")
    return found
