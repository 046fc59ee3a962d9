"""A quick subset of the standard's tests, and proof that they can fail."""

import re

import pytest

from support import assert_one_line_error, tinypmu
from tinypmu_edge import design
from tinypmu_edge.settings import Settings
from tinypmu_sim.conformance import suite, sweeps, timing
from tinypmu_sim.conformance.baselines import cubic_spline, interpolated_dft, reference_model
from tinypmu_sim.conformance.bench import Bench
from tinypmu_sim.hil import open_device


def quick(pmu_class="P", nominal_hz=50, rate_hz=2400, report_rate=None, wiring="three-phase", **conditions):
    settings = Settings(
        pmu_class=pmu_class,
        nominal_hz=nominal_hz,
        sample_rate_hz=rate_hz,
        report_rate=report_rate,
        wiring=wiring,
    )
    return Bench(settings, quick=True, **conditions)


def failures(findings):
    return {finding.test for finding in findings if not finding.passed}


@pytest.mark.parametrize("pmu_class", "PM")
@pytest.mark.parametrize(
    "rates",
    [
        (50, 2400, 50),
        (50, 9600, 25),
        (50, 4800, 10),
        (60, 10_000, 60),
        (60, 2400, 30),
        (60, 4800, 20),
        (60, 2400, 12),
    ],
)
def test_passes_with_half_the_limits_to_spare(pmu_class, rates):
    findings = suite.run_tests(quick(pmu_class, *rates))
    assert not failures(findings)
    assert all(f.worst < f.limit / 2 for f in findings if "step" not in f.test and f.test != "Latency")


@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_class_p_passes_with_the_pico_2s_converter(nominal_hz):
    assert not failures(suite.run_tests(quick("P", nominal_hz, 9600, bits=9.2)))


@pytest.mark.parametrize("pmu_class", "PM")
@pytest.mark.parametrize("rates", [(50, 2400), (60, 9600)])
def test_a_single_phase_passes(pmu_class, rates):
    assert not failures(suite.run_tests(quick(pmu_class, *rates, wiring="single-phase")))


@pytest.mark.parametrize("nominal_hz", [50, 60])
@pytest.mark.parametrize("rate_hz", suite.SAMPLE_RATES_HZ)
def test_all_of_class_p_passes_with_10_percent_lost(nominal_hz, rate_hz):
    assert not failures(suite.run_tests(quick("P", nominal_hz, rate_hz, loss=0.1)))


@pytest.mark.parametrize("rates", [(50, 4800), (60, 9600)])
def test_all_of_class_p_passes_with_30_percent_lost(rates):
    assert not failures(suite.run_tests(quick("P", *rates, loss=0.3)))


def test_the_spline_passes_scattered_loss_at_a_high_rate_but_not_bursts():
    assert not failures(sweeps.frequency(quick(rate_hz=9600, loss=0.1, measure=cubic_spline)))
    assert failures(sweeps.frequency(quick(loss=0.1, burst=12, measure=cubic_spline)))


def test_sweeps_pass_with_10_percent_lost_in_bursts_of_5_ms():
    bench = quick(loss=0.1, burst=12)
    assert not failures([*sweeps.frequency(bench), *sweeps.phase_modulation(bench), *sweeps.ramp(bench)])


@pytest.mark.parametrize(
    ("pmu_class", "taps", "failing"),
    [
        ("M", [0.25, 0.5, 0.25], {"Out of band"}),
        ("P", [1 / 15] * 15, {"Amplitude step", "Phase step", "Latency"}),
        ("P", [0.0, 0.5, 0.5], {"Frequency", "Ramp"}),  # off centre
        ("P", [-0.3, 1.6, -0.3], {"Amplitude step"}),  # overshoots
    ],
)
def test_a_wrong_window_fails(pmu_class, taps, failing, monkeypatch):
    monkeypatch.setattr(design, "window_taps", lambda settings: taps)
    assert failures(suite.run_tests(quick(pmu_class))) >= failing


@pytest.mark.parametrize("pmu_class", "PM")
def test_the_standards_own_model_passes_but_not_with_loss(pmu_class):
    bench = quick(pmu_class, rate_hz=800, measure=reference_model)
    tests = [test for test in suite.tests_for(bench, streaming=False) if test is not sweeps.harmonics]
    assert not failures(finding for test in tests for finding in test(bench))
    assert failures(sweeps.frequency(quick(pmu_class, loss=0.3, measure=reference_model)))


def test_step_response_time_is_that_of_a_triangle():
    """A 10 % step through a triangle two cycles wide leaves 1 % while (1 - |t|)^2 / 2 is over 0.1."""
    response = timing.amplitude_step(quick(measure=reference_model))[0]
    assert response.worst == pytest.approx(2 * (1 - 0.2**0.5) * 20, abs=2)


def test_the_interpolated_dft_is_right_on_a_clean_signal():
    assert not failures(sweeps.frequency(quick(measure=interpolated_dft)))


def test_through_the_hardware_in_the_loop_link(port):
    with open_device(port) as device:
        assert not failures(sweeps.magnitude(quick(measure=device.measure)))


def test_the_command_reports_and_exits_on_a_failure(tmp_path):
    page = tmp_path / "report.html"
    assert tinypmu("conform", "--quick", "-o", page).returncode == 0
    assert page.read_text().count("<img") == 9 and "FAIL" not in page.read_text()
    assert re.search(r"</h1>\s*<h2>PASSED every test. tinypmu \d\S*, \d{4}-\d\d-\d\d", page.read_text())
    noisy = tinypmu("conform", "--quick", "--bits", 5, "--wiring", "single-phase", "-o", page)
    assert noisy.stdout.startswith("FAILED: Frequency") and "single-phase" in noisy.stdout
    assert noisy.returncode == 1 and "FAIL" in noisy.stdout and "FAIL" in page.read_text()
    assert_one_line_error(tinypmu("conform", "--loss", 30), "0.3")
    assert_one_line_error(tinypmu("conform", "--report-rate", 30), "10, 20, 25")
