"""Run every test: on one bench, or on all the configurations that the standard requires."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

from tinypmu_edge.settings import Settings
from tinypmu_sim.conformance import sweeps, timing
from tinypmu_sim.conformance.bench import Bench, Finding

_TESTS = [
    sweeps.frequency,
    sweeps.magnitude,
    sweeps.harmonics,
    sweeps.out_of_band,
    sweeps.amplitude_modulation,
    sweeps.phase_modulation,
    sweeps.ramp,
    timing.amplitude_step,
    timing.phase_step,
    timing.latency,
]
REQUIRED_REPORT_RATES = {50: (10, 25, 50), 60: (10, 12, 15, 20, 30, 60)}
SAMPLE_RATES_HZ = (2400, 4800, 9600, 10_000)


def tests_for(bench: Bench, streaming: bool = True) -> list[Callable[[Bench], list[Finding]]]:
    """What works on a whole record at once, as a baseline does, has no latency to test."""
    left_out = [sweeps.out_of_band] * bench.is_p + [timing.latency] * (not streaming)
    return [test for test in _TESTS if test not in left_out]


def run_tests(bench: Bench) -> list[Finding]:
    return [finding for test in tests_for(bench) for finding in test(replace(bench))]


def every_configuration(wiring: str = "three-phase") -> list[Settings]:
    return [
        Settings(
            pmu_class=pmu_class,
            sample_rate_hz=rate_hz,
            nominal_hz=nominal_hz,
            report_rate=report_rate,
            wiring=wiring,
        )
        for pmu_class in "PM"
        for rate_hz in SAMPLE_RATES_HZ
        for nominal_hz, report_rates in REQUIRED_REPORT_RATES.items()
        for report_rate in report_rates
    ]


def _run_all_tests(settings: Settings, conditions: dict) -> list[Finding]:
    return run_tests(Bench(settings, **conditions))


def run_in_parallel(configurations: list[Settings], conditions: dict) -> Iterator[list[Finding]]:
    pool = ProcessPoolExecutor(mp_context=get_context("spawn"))
    try:
        yield from pool.map(_run_all_tests, configurations, [conditions] * len(configurations))
    finally:
        pool.shutdown(cancel_futures=True)
