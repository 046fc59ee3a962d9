"""Phasors against analytic truth, through the shipped loop and its frames."""

import numpy as np
import pytest

from tinypmu_edge import status
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc, Gap
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import Signal, steady

UNBALANCE = (1, 1.2, 0.8)
RATES = pytest.mark.parametrize(
    ("nominal_hz", "rate_hz", "offset_hz"),
    [(50, 2400, 1.5), (60, 2400, -1.5), (60, 7321.5, 1.5), (50, 10_000, -1.5)],
)


def run(nominal_hz, rate_hz, offset_hz, adc, volts=230, harmonics=None):
    signal = steady(nominal_hz, offset_hz, volts, UNBALANCE, [3 - 4j], harmonics)
    settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=rate_hz, current_groups=1)
    return Rig(settings, signal, 2, adc).run().between(0.3)


@RATES
@pytest.mark.parametrize("volts", [1e-3, 230, 765e3])
@pytest.mark.parametrize(("adc", "missing"), [(Adc(loss=0.3), 0.3), (Adc(fading=True), 2 / 3)])
def test_lost_and_faded_samples(nominal_hz, rate_hz, offset_hz, volts, adc, missing):
    outcome = run(nominal_hz, rate_hz, offset_hz, adc, volts)
    assert len(outcome.time_s) > 1.6 * nominal_hz and outcome.valid.all()
    assert outcome.tve_percent.max() < 0.1
    assert abs(outcome.fe_hz).max() < 0.005
    assert outcome.analog(status.SAMPLES_MISSING).mean() == pytest.approx(missing, abs=0.03)


@RATES
@pytest.mark.parametrize("channels", [None, [1]])
@pytest.mark.parametrize("from_s", [1.0, 1.0043])
def test_rides_through_100_ms(nominal_hz, rate_hz, offset_hz, channels, from_s):
    adc = Adc(noise_rms=np.repeat([0.3, 0.005], 3), gaps=[Gap(from_s, 0.1, channels)])
    outcome = run(nominal_hz, rate_hz, offset_hz, adc)
    assert outcome.valid.all()
    assert outcome.tve_percent.max() < 1


@RATES
def test_rides_through_100_ms_of_a_distorted_voltage(nominal_hz, rate_hz, offset_hz):
    outcome = run(nominal_hz, rate_hz, offset_hz, Adc(gaps=[Gap(1.0043, 0.1)]), harmonics={5: 0.02, 7: 0.01})
    assert outcome.tve_percent[:, 0].max() < 1


@RATES
@pytest.mark.parametrize("channels", [None, [1], [4]])
def test_a_longer_gap_is_flagged_and_left_behind(nominal_hz, rate_hz, offset_hz, channels):
    outcome = run(nominal_hz, rate_hz, offset_hz, Adc(gaps=[Gap(1, 0.4, channels)]))
    assert not outcome.between(1.11, 1.4).valid.any()
    assert outcome.between(1.4 + 4 / nominal_hz).valid.all()
    assert outcome.where(outcome.valid).tve_percent.max() < 0.1


def test_gain_phase_and_delay_are_corrected_per_channel():
    true = steady(60, 2, 120, UNBALANCE, [5j])
    scale, lag_deg = np.array([2, 3, -4, 0.1, 0.2, 0.3]), np.array([0, 1, -2, 3, 4, 5])
    delay_s = np.arange(6) * 40e-6

    def sensed(time_s):
        late = np.exp(2j * np.pi * 62 * delay_s)
        return true.phasors(time_s) * late * np.exp(-1j * np.radians(lag_deg)) / scale

    corrections = {"scale": scale, "phase_deg": lag_deg, "delay_us": delay_s * 1e6}
    settings = Settings(nominal_hz=60, current_groups=1, **corrections)
    reports = Rig(settings, Signal(60, sensed), 0.5).run().reports
    assert Rig(settings, true, 0.5).judge(reports).between(0.1).tve_percent.max() < 0.005


def test_a_current_may_be_zero_or_badly_distorted():
    clean = steady(50, 0.5, 230, currents=[0, 10])
    distorted = steady(50, 0.5, 230, currents=[0, 10], harmonics={3: 0.5, 5: 0.3})

    class Load(Signal):
        def waveform(self, time_s):
            return np.hstack([clean.waveform(time_s)[:, :3], distorted.waveform(time_s)[:, 3:]])

    outcome = Rig(Settings(current_groups=2), Load(50, clean.phasors), 1).run().between(0.1)
    assert outcome.valid.all()
    assert not outcome.phasors[:, 4:8].any()
    assert outcome.tve_percent[:, 8:].max() < 0.1


@pytest.mark.parametrize("report_rate", [1, 10, 25, 100])
@pytest.mark.parametrize("start_s", [0.0, 0.30712, 0.9999])
def test_reports_lie_on_the_utc_grid(report_rate, start_s):
    rig = Rig(Settings(report_rate=report_rate), steady(50, 1), 3, start_s=start_s)
    outcome = rig.run()
    stamps_s = np.array([report.time_s for report in outcome.reports]) - rig.epoch
    assert np.allclose(stamps_s, outcome.time_s, rtol=0, atol=1e-6)
    assert np.allclose(np.diff(outcome.time_s), 1 / report_rate)
    assert outcome.between(start_s + 0.06).valid.all()
    assert outcome.where(outcome.valid).tve_percent.max() < 0.005
