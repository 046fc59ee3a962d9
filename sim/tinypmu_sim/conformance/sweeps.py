"""The steady-state, modulation and ramp tests: signals, each with limits on TVE, FE and RFE."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from tinypmu_sim.conformance.bench import FE, RFE, TVE, Bench, Finding, errors_of
from tinypmu_sim.signals import BALANCED, Signal, steady

ANTI_ALIAS_CORNER = 0.2
"""Of a second-order Butterworth filter, as a share of the sample rate."""

_Trial = tuple[float, Signal, float, float]  # the swept value, the signal, and the span that is judged


def _sweep(
    bench: Bench, test: str, swept: str, limits: dict[str, float], trials: Iterable[_Trial]
) -> list[Finding]:
    findings = [Finding(test, quantity, limit, swept) for quantity, limit in limits.items()]
    for value, signal, from_s, until_s in trials:
        errors = errors_of(bench.apply(signal, from_s, until_s))
        for finding in findings:
            by_report = errors[finding.quantity]
            finding.points.append((value, by_report.max() if len(by_report) else np.inf))
    return findings


def _steady_s(bench: Bench) -> float:
    return 1.0 if bench.quick else 5.0


def _range_hz(bench: Bench) -> float:
    return 2.0 if bench.is_p else min(max(bench.report_rate / 5, 2.0), 5.0)


def frequency(bench: Bench) -> list[Finding]:
    trials = (
        (bench.nominal_hz + offset_hz, steady(bench.nominal_hz, offset_hz), 0, _steady_s(bench))
        for offset_hz in bench.sweep(-_range_hz(bench), _range_hz(bench), 0.1 if bench.is_p else 0.2)
    )
    return _sweep(bench, "Frequency", "Hz", {TVE: 1, FE: 0.005, RFE: 0.4 if bench.is_p else 0.1}, trials)


def magnitude(bench: Bench) -> list[Finding]:
    trials = (
        (100 * rms, steady(bench.nominal_hz, rms=rms), 0, _steady_s(bench))
        for rms in bench.sweep(0.8 if bench.is_p else 0.1, 1.2, 0.1)
    )
    return _sweep(bench, "Magnitude", "% of rated", {TVE: 1}, trials)


def _after_anti_alias(bench: Bench, hz: float) -> float:
    """Below half the sample rate nothing is taken off, which is the harder case."""
    share = hz / bench.settings.sample_rate_hz
    return 1.0 if share <= 0.5 else (1 + (share / ANTI_ALIAS_CORNER) ** 4) ** -0.5


def harmonics(bench: Bench) -> list[Finding]:
    level, nominal_hz = 0.01 if bench.is_p else 0.1, bench.nominal_hz
    shares = {
        order: level * _after_anti_alias(bench, order * nominal_hz)
        for order in ((2, 5, 13, 41, 49) if bench.quick else range(2, 51))
    }
    trials = (
        (order, steady(nominal_hz, harmonics={order: share}), 0, _steady_s(bench))
        for order, share in shares.items()
    )
    limits = {FE: 0.005, RFE: 0.4} if bench.is_p else {FE: 0.025 if bench.report_rate > 20 else 0.005}
    return _sweep(bench, "Harmonics", "order", {TVE: 1} | limits, trials)


@dataclass(frozen=True)
class _WithTone(Signal):
    """The tone is interference, and no part of the truth."""

    tone_hz: float = 0.0

    def waveform(self, time_s: np.ndarray) -> np.ndarray:
        tone = 0.1 * np.sqrt(2) * np.outer(np.exp(2j * np.pi * self.tone_hz * time_s), BALANCED)
        return super().waveform(time_s) + tone.real


def out_of_band(bench: Bench) -> list[Finding]:
    nominal_hz, edge_hz = bench.nominal_hz, bench.report_rate / 2
    # Densest at the band's edges, where a filter is weakest.
    beyond = bench.sweep(0, 1, 0.06) ** 2
    below_hz = nominal_hz - edge_hz - beyond * (nominal_hz - edge_hz - 10)
    above_hz = nominal_hz + edge_hz + beyond * (nominal_hz - edge_hz)
    trials = (
        (hz, _WithTone(nominal_hz, steady(nominal_hz, offset_hz).phasors, tone_hz=hz), 0, _steady_s(bench))
        for hz in [*below_hz, *above_hz]
        for offset_hz in (-edge_hz / 10, 0, edge_hz / 10)
    )
    return _sweep(bench, "Out of band", "tone, Hz", {TVE: 1.3, FE: 0.01}, trials)


def _modulation(bench: Bench, test: str, envelope: Callable[[np.ndarray], np.ndarray]) -> list[Finding]:
    top_hz = min(bench.report_rate / 10, 2) if bench.is_p else min(bench.report_rate / 5, 5)

    def trial(hz: float) -> _Trial:
        signal = bench.balanced(lambda time_s: envelope(0.1 * np.cos(2 * np.pi * hz * time_s)))
        return hz, signal, 0, max(_steady_s(bench), (1 if bench.quick else 2) / hz)

    limits = {TVE: 3, FE: (0.03 if bench.is_p else 0.06) * top_hz, RFE: 0.18 * np.pi * top_hz**2}
    trials = map(trial, bench.sweep(top_hz / 2 if bench.quick else 0.1, top_hz, 0.2))
    return _sweep(bench, test, "modulation, Hz", limits, trials)


def amplitude_modulation(bench: Bench) -> list[Finding]:
    return _modulation(bench, "Amplitude modulation", lambda swing: 1 + swing)


def phase_modulation(bench: Bench) -> list[Finding]:
    return _modulation(bench, "Phase modulation", lambda swing: np.exp(-1j * swing))


def ramp(bench: Bench) -> list[Finding]:
    half_s = 2.0 if bench.is_p else min(bench.report_rate / 5, 5.0)
    judged_s = half_s - (2 if bench.is_p else 7) / min(bench.report_rate, bench.nominal_hz)

    def trial(hz_per_s: float) -> _Trial:
        def envelope(time_s: np.ndarray) -> np.ndarray:
            ramped_s = time_s.clip(-half_s, half_s)  # the frequency is steady before and after
            return np.exp(2j * np.pi * hz_per_s * ramped_s * (time_s - ramped_s / 2))

        return hz_per_s, bench.balanced(envelope), -judged_s, judged_s

    limits = {TVE: 1, FE: 0.01, RFE: 0.4 if bench.is_p else 0.2}
    return _sweep(bench, "Ramp", "Hz/s", limits, map(trial, (-1, 1)))
