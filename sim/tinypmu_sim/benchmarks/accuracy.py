"""The firmware's errors when samples or pulses go missing: the worst of several simulated runs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from tinypmu.firmware.hosted import measure
from tinypmu_edge import status
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc, Gap, field_adc
from tinypmu_sim.benchmarks import Figure
from tinypmu_sim.clocks import Gps, Oscillator
from tinypmu_sim.conformance.baselines import cubic_spline
from tinypmu_sim.conformance.bench import Measure
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import changed, field, steady

_METHOD = "simulated"
_GAP = Gap(1.0043, 0.1)
_FAULTS: dict[str, tuple[dict, float]] = {
    "nothing lost": ({}, 0.3),
    "30 % of samples lost": ({"loss": 0.3}, 0.5),
    "10 % lost in bursts of 12": ({"loss": 0.1, "burst": 12}, 1),
    "gamma uniform on [0, 1]": ({"fading": True}, 1),
    "a 100 ms gap": ({"gaps": [_GAP]}, 1),
    "one phase missing for 100 ms": ({"gaps": [replace(_GAP, channels=[1])]}, 1),
}
# With 30 % lost, for three phases, by sample rate: TVE and mHz in steady state, and TVE through steps.
_LOSS_TARGETS = {2400: (0.15, 10, 1), 9600: (0.03, 2, 0.3)}
_STEPS = np.exp(1j * np.radians(10)), 1.1, np.exp(-1j * np.radians(10)), 0.9
_SEEDS, _SECONDS, _SETTLED_S = 20, 3, 0.3


def _against_truth() -> Iterator[Figure]:
    for work, (faults, limit) in _FAULTS.items():
        rigs = [
            Rig(
                Settings(nominal_hz=nominal_hz, sample_rate_hz=rate_hz),
                field(nominal_hz, offset_hz, 230, (1, 1.2, 0.8)),
                _SECONDS,
                field_adc(480, **faults),
            )
            for nominal_hz in (50, 60)
            for rate_hz in (2400, 10_000)
            for offset_hz in (-1.5, 1.5)
        ]
        worst = max(rig.run().between(_SETTLED_S).tve_percent.max() for rig in rigs)
        yield Figure(f"TVE on the field supply: {work}", worst, "%", _METHOD, at_most=limit)


def _changes(wiring: str, rate_hz: int, steps: Sequence[complex], method: Measure) -> tuple[float, ...]:
    """What losing 30 % does to V1 or VA: the worst TVE in % and frequency in mHz, and the % still valid."""
    tve, mhz, valid = [], [], []
    for seed in range(_SEEDS):
        random, nominal_hz = np.random.default_rng(seed), (50, 60)[seed % 2]
        signal = field(nominal_hz, random.uniform(-0.5, 0.5), 230, seed=seed)
        for index, factor in enumerate(steps):
            signal = changed(signal, factor, 0.7 + 0.5 * index + 0.02 * random.random())
        settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=rate_hz, wiring=wiring)
        rig = Rig(settings, signal, _SECONDS, Adc(loss=0.3), seed=seed)
        whole = replace(rig, adc=Adc()).run().between(_SETTLED_S, _SECONDS - 0.1)
        lossy = rig.judge(method(settings, rig.blocks(), rig.start, None)).between(_SETTLED_S, _SECONDS - 0.1)
        tve += list(100 * abs(lossy.phasors / whole.phasors - 1)[lossy.valid, 0])
        mhz += list(1e3 * abs(lossy.fe_hz - whole.fe_hz)[lossy.valid])
        valid += list(lossy.valid)
    return max(tve), max(mhz), 100 * float(np.mean(valid))


def _against_loss_free() -> Iterator[Figure]:
    for (wiring, slack), (rate_hz, targets) in product(
        [("three-phase", 1), ("single-phase", 2)], _LOSS_TARGETS.items()
    ):
        (tve, mhz, valid), (step_tve, _, step_valid) = (
            _changes(wiring, rate_hz, steps, measure) for steps in ((), _STEPS)
        )
        spline_tve, spline_mhz, _ = _changes(wiring, rate_hz, (), cubic_spline)
        yield Figure(f"30 % lost, {wiring}, {rate_hz} Hz: TVE", tve, "%", _METHOD, at_most=slack * targets[0])
        yield Figure("  frequency", mhz, "mHz", _METHOD, at_most=slack * targets[1])
        yield Figure("  TVE through steps", step_tve, "%", _METHOD, at_most=slack * targets[2])
        yield Figure("  reports that stay valid", min(valid, step_valid), "%", _METHOD, at_least=99)
        yield Figure("  a cubic spline's steady TVE", spline_tve, "%", _METHOD)
        yield Figure("  its frequency", spline_mhz, "mHz", _METHOD)


def _clock() -> Iterator[Figure]:
    settings = Settings(sample_rate_hz=2400, report_rate=10)
    rig = Rig(settings, steady(), 125, oscillator=Oscillator(50), gps=Gps(50, [(61, 121)]), start_s=0.37)

    def runs(wander_ppm: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for seed in range(20):
            outcome = replace(rig, oscillator=Oscillator(50, wander_ppm), seed=seed).run().between(10)
            yield outcome.time_s, abs(outcome.time_error_us(50)), outcome.analog(status.TIME_UNCERTAINTY_US)

    times_s, errors_us, _ = map(np.concatenate, zip(*runs(0.0), strict=True))
    yield Figure("Time error from the tenth pulse", errors_us[times_s < 61].max(), "us", _METHOD, at_most=1)
    yield Figure("Time error over 60 s of holdover", errors_us.max(), "us", _METHOD, at_most=26)
    for wander_ppm, target in (settings.wander_ppm, 99), (0.3, None):
        covered = 100 * np.mean([np.mean(error <= stated) for _, error, stated in runs(wander_ppm)])
        work = f"Stated uncertainty holds, wander {wander_ppm} ppm"
        yield Figure(work, float(covered), "% of reports", _METHOD, at_least=target)


def run() -> Iterator[Figure]:
    yield from _against_loss_free()
    yield from _against_truth()
    yield from _clock()
