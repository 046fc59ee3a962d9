"""A quick subset of the standard's tests, and proof that they can fail."""

import pytest

from support import assert_one_line_error, tinypmu
from tinypmu_edge import design
from tinypmu_edge.settings import Settings
from tinypmu_sim.conformance import suite, sweeps, timing
from tinypmu_sim.conformance.baselines import interpolated_dft, reference_model
from tinypmu_sim.conformance.bench import TVE, Bench
from tinypmu_sim.hil import open_device


def quick(pmu_class="P", nominal_hz=50, rate_hz=2400, report_rate=None, **conditions):
    settings = Settings(
        pmu_class=pmu_class, nominal_hz=nominal_hz, sample_rate_hz=rate_hz, report_rate=report_rate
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


@pytest.mark.parametrize("rate_hz", [2400, 10_000])
def test_class_p_with_30_percent_lost(rate_hz):
    bench = quick("P", 60, rate_hz, loss=0.3)
    steady = [*sweeps.frequency(bench), *sweeps.magnitude(bench), *sweeps.harmonics(bench)]
    assert all(finding.worst < 0.5 for finding in steady if finding.quantity == TVE)
    moving = [*sweeps.amplitude_modulation(bench), *sweeps.phase_modulation(bench), *sweeps.ramp(bench)]
    assert not failures([*steady[:3], *moving])


@pytest.mark.parametrize("rate_hz", [2400, 9600])
def test_harmonics_and_10_percent_lost(rate_hz):
    assert not failures(sweeps.harmonics(quick("P", 50, rate_hz, loss=0.1)))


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
    noisy = tinypmu("conform", "--quick", "--bits", 5, "-o", page)
    assert noisy.returncode == 1 and "FAIL" in noisy.stdout and "FAIL" in page.read_text()
    assert_one_line_error(tinypmu("conform", "--loss", 30), "0.3")
    assert_one_line_error(tinypmu("conform", "--report-rate", 30), "10, 20, 25")
