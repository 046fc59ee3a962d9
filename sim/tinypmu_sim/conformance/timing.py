"""The tests whose findings are times: steps, and latency."""

from collections.abc import Iterator

import numpy as np

from tinypmu.firmware.hosted import Block
from tinypmu_sim.conformance.bench import FE, RFE, TVE, Bench, Finding, errors_of
from tinypmu_sim.signals import changed, steady

LATENCY_BLOCK_S = 0.001
_FINEST_STEP_S = 0.002


def _response_s(time_s: np.ndarray, error: np.ndarray, limit: float) -> float:
    """From leaving the limit until back within it for good; half an interval is added at either end."""
    outside = np.flatnonzero(~(error <= limit))
    if not len(outside):
        return 0.0
    if outside[0] == 0 or outside[-1] == len(error) - 1:
        return np.inf
    return time_s[outside[-1] + 1] - time_s[outside[0]]


def _step(bench: Bench, test: str, factors: dict[float, complex], swept: str) -> list[Finding]:
    interval_s, cycle_s = 1 / bench.report_rate, 1 / bench.nominal_hz
    if bench.is_p:
        allowed_s = {TVE: 2 * cycle_s, FE: 4.5 * cycle_s, RFE: 6 * cycle_s}
    else:
        allowed_s = {TVE: 7 * interval_s, FE: 14 * interval_s, RFE: 14 * interval_s}
    thresholds = {TVE: 1, FE: 0.005, RFE: 0.4 if bench.is_p else 0.1}
    limits = {
        f"{quantity.split(',')[0]} response, ms": 1e3 * allowed for quantity, allowed in allowed_s.items()
    }
    limits |= {"delay, ms": 250 * interval_s, "overshoot, %": 5 if bench.is_p else 10}
    findings = [Finding(test, quantity, limit, swept) for quantity, limit in limits.items()]

    # Repeating the step at shifted instants shows the response between the reports.
    repeats = 10 if bench.quick and not bench.is_p else max(10, round(interval_s / _FINEST_STEP_S))
    instants_s = (np.arange(repeats) + 0.5) / repeats * interval_s
    span_s = max(allowed_s.values()) + interval_s
    for size, factor in factors.items():
        runs = [
            bench.apply(changed(steady(bench.nominal_hz), factor, at), -span_s, span_s) for at in instants_s
        ]
        time_s = np.concatenate([run.time_s - at for run, at in zip(runs, instants_s, strict=True)])
        order = np.argsort(time_s)
        time_s, by_run = time_s[order], [errors_of(run) for run in runs]
        values = [
            1e3
            * _response_s(time_s, np.concatenate([errors[quantity] for errors in by_run])[order], threshold)
            for quantity, threshold in thresholds.items()
        ]
        positive = np.concatenate([run.phasors[:, 0] for run in runs])[order]
        done = (
            np.angle(positive) / np.angle(factor) if factor.imag else (abs(positive) - 1) / (factor.real - 1)
        )
        half = np.argmax(done >= 0.5)
        values.append(
            1e3 * abs(np.interp(0.5, done[half - 1 : half + 1], time_s[half - 1 : half + 1]))
            if half
            else np.inf
        )
        values.append(100 * max(done.max() - 1, -done.min()))
        for finding, value in zip(findings, values, strict=True):
            finding.points.append((size, value))
    return findings


def amplitude_step(bench: Bench) -> list[Finding]:
    return _step(bench, "Amplitude step", {-10: 0.9, 10: 1.1}, "step, %")


def phase_step(bench: Bench) -> list[Finding]:
    return _step(
        bench, "Phase step", {deg: np.exp(1j * np.radians(deg)) for deg in (-10, 10)}, "step, degrees"
    )


def latency(bench: Bench) -> list[Finding]:
    """From a report's instant until the samples that release its frame have arrived."""
    rate_hz, delivered = bench.settings.sample_rate_hz, 0
    rig = bench.rig(steady(bench.nominal_hz), 0, 0.5 if bench.quick else 3)

    def counted() -> Iterator[Block]:
        nonlocal delivered
        for block in rig.blocks(round(LATENCY_BLOCK_S * rate_hz)):
            delivered += len(block[0])
            yield block

    finding = Finding("Latency", "latency, ms", (2e3 if bench.is_p else 7e3) / bench.report_rate, "time, s")
    for report in bench.measure(bench.settings, counted(), rig.start, None):
        time_s = report.time_s - rig.epoch
        finding.points.append((time_s, 1e3 * (rig.start_s + delivered / rate_hz - time_s)))
    finding.points = finding.points or [(0, np.inf)]
    return [finding]
