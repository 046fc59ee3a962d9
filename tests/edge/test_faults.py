"""Signals that cannot be measured are flagged, never NaN, and left behind within ten cycles."""

from dataclasses import replace

import numpy as np
import pytest

from tinypmu.firmware.compiled import compiled_kernels
from tinypmu.firmware.hosted import HostedPmu, decode_reports
from tinypmu_edge.records import slot_names
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import BALANCED, changed, steady

FROM_S, UNTIL_S = 0.5013, 1.0037
FAULTS = {
    "zero input": 0,
    "dead phase": [1, 0, 1],
    "slight saturation": 1.21,
    "saturation": 2.4,
    "every sample clipped": 1e4,
    "reversed phase order": BALANCED,
    "180 degrees": -1,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize(("nominal_hz", "rate_hz"), [(50, 2400), (60, 10_000)])
def test_fault(fault, loss, nominal_hz, rate_hz):
    signal = changed(steady(nominal_hz, 0.7, 230, harmonics={5: 0.01}), FAULTS[fault], FROM_S, UNTIL_S)
    settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=rate_hz, report_rate=2 * nominal_hz)
    outcome = Rig(settings, signal, 1.6, Adc(1.2 * 325, noise_rms=0.2, loss=loss)).run()

    assert np.isfinite([outcome.fe_hz, outcome.rfe_hz_s, *outcome.phasors.T]).all()
    assert outcome.between(UNTIL_S + 10 / nominal_hz).valid.all()
    trusted = outcome.valid
    if fault in ("dead phase", "slight saturation"):
        # These can be measured, so their edges are steps, to which class P responds within two cycles.
        trusted &= np.minimum(abs(outcome.time_s - FROM_S), abs(outcome.time_s - UNTIL_S)) > 1 / nominal_hz
    assert abs(outcome.phasors - outcome.true_phasors)[trusted].max() < 0.01 * 230


def test_a_dead_phase_is_measured():
    outcome = Rig(Settings(), steady(50, 1, 230, (1, 0, 1)), 1).run().between(0.1)
    assert outcome.valid.all()
    assert abs(outcome.phasors - outcome.true_phasors).max() < 0.01


@pytest.mark.parametrize("adc", [Adc(), Adc(noise_rms=1.0)])
def test_no_input_from_the_start_is_never_valid(adc):
    outcome = Rig(Settings(sample_rate_hz=2400), steady(rms=0), 20, adc).run()
    assert len(outcome.time_s) > 900 and not outcome.valid.any()


def test_hum_below_the_floor_is_no_signal():
    rig = Rig(Settings(floor_volts=10), steady(rms=9), 0.5)
    assert not rig.run().valid.any()
    assert replace(rig, signal=steady(rms=11)).run().between(0.1).valid.all()


def test_a_clipped_sine_is_measured():
    outcome = Rig(Settings(), steady(50, 1), 1, Adc(full_scale=0.9 * 2**0.5)).run().between(0.4)
    assert outcome.valid.all() and outcome.tve_percent.max() < 0.1


def test_clipping_never_hides_harmonics_in_a_valid_report():
    random, valid_runs = np.random.default_rng(0), 0
    for _ in range(150):
        shares = random.normal(0, 10 ** random.uniform(-3, -1.6), 3)
        signal = steady(50, random.uniform(-1, 1), harmonics=dict(zip((3, 5, 7), shares, strict=True)))
        adc = Adc(full_scale=random.uniform(0.75, 1) * 2**0.5)
        outcome = Rig(Settings(sample_rate_hz=random.choice([2400, 9600])), signal, 0.5, adc).run()
        assert (outcome.tve_percent[outcome.valid] < 1).all()
        valid_runs += outcome.valid.any()
    assert valid_runs > 10


def test_a_clipped_current_makes_the_report_invalid():
    adc = Adc(full_scale=np.repeat([400, 10], 3))
    assert not Rig(Settings(current_groups=1), steady(50, 0, 230, currents=[20]), 0.5, adc).run().valid.any()


def test_an_hour_at_10_khz_neither_drifts_nor_loses_positive_covariance():
    rig = Rig(
        Settings(nominal_hz=60, sample_rate_hz=10_000, report_rate=1), steady(60, 1.5, 230, (1, 1.2, 0.8)), 2
    )
    # 61.5 Hz repeats every two seconds, so one block with a few patterns of loss serves for the hour.
    blocks = [next(replace(rig, adc=Adc(loss=0.1), seed=seed).blocks(20_000)) for seed in range(7)]
    hosted, slots = HostedPmu(rig.settings, rig.start), slot_names(compiled_kernels(), "Lead")
    p_slots = [[slots.index(f"filter.p{min(i, j)}{max(i, j)}") for j in range(1, 6)] for i in range(1, 6)]

    def frames():
        for index in range(1800):
            yield hosted.feed(blocks[index % 7])
            np.linalg.cholesky(
                hosted.pmu.meter.groups[0].state[p_slots].astype(float)
            )  # raises unless positive

    outcome = rig.judge(decode_reports(frames())).between(1)
    assert np.array_equal(outcome.time_s, np.arange(1, 3600)) and outcome.valid.all()
    assert outcome.tve_percent.max() < 0.01
    assert abs(outcome.time_error_us(61.5)).max() < 0.1
