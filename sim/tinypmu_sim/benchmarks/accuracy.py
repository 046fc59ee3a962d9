"""The firmware's errors when samples or pulses go missing: the worst of several simulated runs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tinypmu_edge import status
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc, Gap
from tinypmu_sim.benchmarks import Figure
from tinypmu_sim.clocks import Gps, Oscillator
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

_METHOD = "simulated"
_GAP = Gap(1.0043, 0.1)
_LOSSES = {
    "30 % of samples lost": (Adc(loss=0.3), {}, 0.1),
    "gamma uniform on [0, 1]": (Adc(fading=True), {}, 0.1),
    "a 100 ms gap": (Adc(gaps=[_GAP]), {}, 1),
    "one phase missing for 100 ms": (Adc(gaps=[replace(_GAP, channels=[1])]), {}, 1),
    "a 100 ms gap, with 3 % 5th and 2 % 7th": (Adc(gaps=[_GAP]), {5: 0.03, 7: 0.02}, 1),
}


def _lost_samples() -> Iterator[Figure]:
    for work, (adc, harmonics, limit) in _LOSSES.items():
        rigs = [
            Rig(
                Settings(nominal_hz=nominal_hz, sample_rate_hz=rate_hz),
                steady(nominal_hz, offset_hz, 230, (1, 1.2, 0.8), harmonics=harmonics),
                3,
                replace(adc, full_scale=480, bits=12),
            )
            for nominal_hz in (50, 60)
            for rate_hz in (2400, 10_000)
            for offset_hz in (-1.5, 1.5)
        ]
        worst = max(rig.run().between(0.3).tve_percent.max() for rig in rigs)
        yield Figure(f"TVE: {work}", worst, "%", _METHOD, at_most=limit)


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
    yield from _lost_samples()
    yield from _clock()
