"""The clock model, judged by the angle of the phasors that it stamps."""

from dataclasses import replace

import numpy as np
import pytest

from tinypmu.firmware.hosted import measure
from tinypmu_edge import status
from tinypmu_edge.settings import Settings
from tinypmu_edge.timekeeper import SAMPLE_MASK
from tinypmu_sim.adc import Adc
from tinypmu_sim.clocks import Gps, Oscillator
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

RATE_HZ, FREQ_HZ = 2400, 50.2
RIG = Rig(
    Settings(sample_rate_hz=RATE_HZ, report_rate=10),
    steady(50, 0.2),
    20,
    Adc(),
    Oscillator(50),
    Gps(50),
    0.37,
)


def with_pulses(edit, rig=RIG):
    return rig.judge(measure(rig.settings, rig.blocks(), rig.start, sorted(edit(rig.pulses()))))


def error_us(outcome):
    return abs(outcome.time_error_us(FREQ_HZ))


def assert_honest(outcome):
    trusted = outcome.where(outcome.valid & outcome.synchronised)
    assert len(trusted.time_s) and error_us(trusted).max() < 26


@pytest.mark.parametrize("skew_ppm", [50, -50, 800])
@pytest.mark.parametrize(("nominal_hz", "rate_hz"), [(50, 2400), (60, 10_000)])
@pytest.mark.parametrize("seed", range(2))
def test_locks_within_a_microsecond_by_the_tenth_pulse(skew_ppm, nominal_hz, rate_hz, seed):
    settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=rate_hz)
    rig = replace(
        RIG, settings=settings, signal=steady(nominal_hz, 0.2), oscillator=Oscillator(skew_ppm), seed=seed
    )
    outcome = rig.run()
    assert_honest(outcome)
    locked = outcome.between(10)
    assert locked.valid.all() and locked.synchronised.all()
    assert abs(locked.time_error_us(nominal_hz + 0.2)).max() < 1
    assert abs(locked.fe_hz).max() < 0.001  # the skew alone would make it 0.0025
    assert locked.analog(status.CLOCK_SKEW_PPM) == pytest.approx(skew_ppm, abs=0.2)


def test_holds_over_and_says_so():
    outcome = replace(RIG, seconds=95, gps=Gps(50, [(21, 81)])).run()
    assert error_us(outcome.between(10)).max() < 26
    holding = outcome.between(23, 80.9)
    assert holding.valid.all() and not holding.synchronised.any()
    assert (np.diff(holding.analog(status.TIME_UNCERTAINTY_US)) > 0).all()
    unlocked_code = holding.stat >> status.UNLOCKED_SHIFT & 3
    assert set(unlocked_code[holding.time_s < 29.9]) == {0} and set(unlocked_code[holding.time_s > 30]) == {1}
    back = outcome.between(84)
    assert back.synchronised.all() and error_us(back).max() < 1


@pytest.mark.parametrize("wander_ppm", [0.01, 0.03, 0.1])
def test_stated_uncertainty_covers_the_error_under_wander(wander_ppm):
    """The firmware's setting stays at its default of 0.03 ppm."""
    rig = replace(RIG, seconds=150, oscillator=Oscillator(50, wander_ppm), gps=Gps(50, [(60, 120)]))
    covered, ratios = [], []
    for seed in range(8):
        outcome = replace(rig, seed=seed).run().between(3)
        stated_us = outcome.analog(status.TIME_UNCERTAINTY_US)
        covered += list(error_us(outcome) <= stated_us)
        ratios += list(error_us(outcome) / stated_us)
        code = outcome.stat >> status.TIME_ERROR_SHIFT & 7
        assert (stated_us < 10.0 ** (code - 2))[code < 7].all()
    assert np.mean(covered) >= 0.99
    assert np.mean(ratios) > 0.03  # and it is no empty promise


@pytest.mark.parametrize("after_s", [0.0001, 0.4, 0.9999])
def test_false_pulses_are_rejected(after_s):
    def add(pulses):
        return pulses + [(pulses[index][0] + after_s * RATE_HZ, pulses[index][1]) for index in (6, 10, 11)]

    outcome = with_pulses(add).between(5)
    assert outcome.valid.all() and outcome.synchronised.all() and error_us(outcome).max() < 1


def test_a_false_first_pulse_is_outlived():
    outcome = with_pulses(lambda pulses: [(pulses[0][0] - 0.3 * RATE_HZ, pulses[0][1]), *pulses])
    assert_honest(outcome)
    assert outcome.between(8).synchronised.all()


@pytest.mark.parametrize("early_s", [50e-6, -0.0123, 0.4])
def test_a_real_step_is_accepted_after_three_pulses(early_s):
    """The receiver is wrong for its first nine pulses."""
    outcome = with_pulses(
        lambda pulses: [(at - early_s * RATE_HZ * (n < 9), s) for n, (at, s) in enumerate(pulses)]
    )
    assert error_us(outcome.between(9.5, 10.9)).min() > 40
    assert not outcome.between(11.1 + early_s, 11.9).synchronised.any()
    after = outcome.between(13.1)
    assert after.valid.all() and after.synchronised.all() and error_us(after).max() < 1


def test_one_misnamed_second_is_ignored_and_a_correction_is_followed():
    glitch = with_pulses(lambda pulses: [(at, s + 3600 * (n == 8)) for n, (at, s) in enumerate(pulses)])
    assert np.allclose(np.diff(glitch.between(3).time_s), 0.1)
    cold_start = with_pulses(lambda pulses: [(at, s - 3 * (n < 8)) for n, (at, s) in enumerate(pulses)])
    after = cold_start.between(12)
    assert after.time_s[-1] > 20 and after.synchronised.all() and error_us(after).max() < 1


def test_without_named_pulses_it_measures_unsynchronised():
    for pulses in [], [(at, None) for at, _ in RIG.pulses()]:
        reports = list(measure(RIG.settings, RIG.blocks(), RIG.start, pulses))[40:]
        assert all(report.valid and not report.synchronised for report in reports)
        assert {report.time_uncertainty_us for report in reports} == {np.inf}
        assert [abs(report.phasors["V1"]) for report in reports] == pytest.approx(
            [1] * len(reports), abs=1e-4
        )


def test_the_sample_counter_wraps_unnoticed():
    settings = Settings(sample_rate_hz=10_000, report_rate=10)
    outcome = replace(RIG, settings=settings, seconds=SAMPLE_MASK / 10_000 + 10).run().between(10)
    assert outcome.valid.all() and outcome.synchronised.all() and error_us(outcome).max() < 1
