"""Currents that outlive the voltage, and why a report is invalid."""

from dataclasses import dataclass

import numpy as np
import pytest

from support import shared_case
from tinypmu.firmware.hosted import measure, measure_with_causes
from tinypmu.waveforms.formats import open_recording
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc, Gap, field_adc
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import BALANCED, FIELD_OFFSET_HZ, Signal, changed, field, steady

WIRINGS = pytest.mark.parametrize("wiring", ["three-phase", "single-phase"])
FAULT_AMPS = 8000 * np.exp(-1.4j)


def reports_of(name, **options):
    recording = open_recording(shared_case(f"files/{name}.cfg"), print)
    blocks = [(block.values, None) for block in recording.read(recording.channels)]
    return list(measure(Settings(sample_rate_hz=1000, **options), blocks))


def test_the_bolted_fault():
    reports = [report for report in reports_of("bolted_fault", current_groups=1) if report.time_s > 0.239]
    assert len(reports) > 10 and all(report.valid for report in reports)
    assert [abs(report.phasors["I1"]) for report in reports] == pytest.approx([8000] * len(reports), rel=0.01)


def test_reports_past_the_last_sample_are_predictions():
    assert all(report.predicted == (report.time_s > 0.25) for report in reports_of("missing_run"))


@dataclass(frozen=True)
class Fault(Signal):
    """The currents cannot jump, so they start with an offset that dies away."""

    at_s: float = 0.0
    decay_s: float = 1.0

    def waveform(self, time_s):
        before, after = super().waveform(self.at_s + np.array([-1e-9, 1e-9]))
        offset = (before - after) * (np.arange(len(after)) > 2)
        left = (time_s >= self.at_s) * np.exp(-abs(time_s - self.at_s) / self.decay_s)
        return super().waveform(time_s) + np.outer(left, offset)


@WIRINGS
@pytest.mark.parametrize("loss", [0, 0.1])
@pytest.mark.parametrize("decay_s", [0.015, 0.05, 0.15])
@pytest.mark.parametrize("volts_left", [0, 0.02])
def test_a_fault_current_with_a_decaying_offset(wiring, loss, decay_s, volts_left):
    for seed, (nominal_hz, rate_hz) in enumerate([(50, 2400), (60, 2400), (50, 9600), (60, 5760)]):
        at_s, healthy = 0.5 + 0.0037 * seed, steady(nominal_hz, 0.4 - 0.3 * seed, 6350, currents=[400])
        phasors = changed(healthy, np.repeat([volts_left, FAULT_AMPS / 400], 3), at_s).phasors
        settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=rate_hz, current_groups=1, wiring=wiring)
        rig = Rig(
            settings, Fault(nominal_hz, phasors, {}, at_s, decay_s), 1, Adc(noise_rms=3, loss=loss), seed=seed
        )
        outcome = rig.run().between(at_s + 3 / nominal_hz)
        amps = slice(outcome.phasors.shape[1] // 2, None)
        assert outcome.valid.all() and outcome.tve_percent[:, amps].max() < 3


SAGS = {
    "to 50 %": 0.5,
    "to 5 %": 0.05,
    "with a phase jump": 0.4 * np.exp(-0.7j),
    "to earth": [0.1, 1, 1],
    "between phases": [1, -0.5 / BALANCED[1], -0.5 / BALANCED[2]],
    "a swell": 1.6,
}


def under_the_window(rig, time_s):
    """What class P should report through a step: the true phasors' mean under a two-cycle triangle."""
    cycles = np.linspace(-1, 1, 201)
    weights = (1 - abs(cycles)) / (1 - abs(cycles)).sum()
    turned = np.exp(-2j * np.pi * FIELD_OFFSET_HZ * cycles / rig.settings.nominal_hz)
    return np.array(
        [weights * turned @ rig.signal.phasors(t + cycles / rig.settings.nominal_hz) for t in time_s]
    )


@WIRINGS
@pytest.mark.parametrize("sag", SAGS)
@pytest.mark.parametrize("pmu_class", ["P", "M"])
def test_a_sag_is_measured_from_edge_to_edge(wiring, sag, pmu_class):
    for seed, cycles in enumerate([0.5, 1, 1.7, 2.5, 4, 10.3] * 2):
        nominal_hz, at_s = (50, 60)[seed % 2], 0.6003 + 0.0017 * seed
        signal = changed(field(nominal_hz, rms=230), SAGS[sag], at_s, at_s + cycles / nominal_hz)
        rate_hz = (1000, 2400, 9600)[seed // 4]
        settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=rate_hz, wiring=wiring, pmu_class=pmu_class)
        rig = Rig(settings, signal, 1.3, field_adc(600))
        outcome = rig.run().between(0.4)
        assert outcome.valid.all()
        if pmu_class == "P":
            assert abs(outcome.fe_hz).max() < 1.5  # 40 degrees taken for frequency would give 4 Hz
            expected = under_the_window(rig, outcome.time_s)[:, : settings.phases]
            # An edge leaks into the image of the negative frequency, by up to a twelfth of its size.
            assert abs(outcome.phasors[:, -settings.phases :] - expected).max() < 0.1 * 230


@WIRINGS
@pytest.mark.parametrize("load_amps", [0, 400])
def test_a_bolted_fault_is_valid_from_its_start_until_it_is_cleared(wiring, load_amps):
    for seed, cycles in enumerate([1, 2.5, 3.3, 5, 8, 20]):
        at_s, healthy = 0.5 + 0.0031 * seed, steady(50, 0.2, 6350, currents=[max(load_amps, 1e-9)])
        factors = np.repeat([0, FAULT_AMPS / max(load_amps, 1e-9)], 3)
        signal = changed(healthy, factors, at_s, at_s + cycles / 50)
        rig = Rig(Settings(current_groups=1, wiring=wiring), signal, 1.2, Adc(noise_rms=3), seed=seed)
        outcome = rig.run().between(0.1)
        assert outcome.valid.all() and abs(outcome.fe_hz).max() < 1


@WIRINGS
@pytest.mark.parametrize("pmu_class", ["P", "M"])
def test_no_old_frequency_is_held_for_a_signal_that_returns(wiring, pmu_class):
    before, after = (steady(50, offset_hz).phasors for offset_hz in (1, -1.5))
    for seed in range(8):
        back_s = 0.8 + 0.0027 * seed
        signal = Signal(
            50, lambda t, at=back_s: np.where(t[:, None] < 0.5, before(t), after(t) * (t[:, None] > at))
        )
        outcome = Rig(Settings(wiring=wiring, pmu_class=pmu_class), signal, 1.5).run()
        assert outcome.valid[-5:].all() and abs(outcome.fe_hz[outcome.valid]).max() < 0.2


@WIRINGS
@pytest.mark.parametrize("noise_rms", [0, 1])
def test_frequency_comes_from_the_first_current_that_flows(wiring, noise_rms):
    true = steady(50, 1.3, 230, currents=[500, 500])
    signal = changed(true, np.repeat([0, 0, 1], 3), -1)
    rig = Rig(Settings(current_groups=2, wiring=wiring), signal, 1, Adc(noise_rms=noise_rms))
    reports = rig.run().between(0.1).reports
    assert all(report.valid and abs(report.freq_hz - 51.3) < 0.02 for report in reports)


@WIRINGS
def test_without_currents_the_frequency_is_held_while_a_trace_of_voltage_is_left(wiring):
    signal = changed(steady(50, 0.7, 230), 0.02, 0.503)
    outcome = Rig(Settings(wiring=wiring), signal, 1, Adc(noise_rms=0.2)).run().between(0.56)
    assert outcome.valid.all() and abs(outcome.fe_hz).max() < 0.003
    assert abs(outcome.phasors - outcome.true_phasors).max() < 0.2


@WIRINGS
@pytest.mark.parametrize("rate_hz", [1000, 9600])
@pytest.mark.parametrize(("noise_rms", "offset"), [(0, 0), (1, 0), (1, 30), (0, 30)])
def test_with_no_signal_on_any_channel_nothing_is_valid(wiring, rate_hz, noise_rms, offset):
    signal = changed(steady(50, 0.2, 230, currents=[100]), 0, 0.5)
    rig = Rig(
        Settings(sample_rate_hz=rate_hz, current_groups=1, wiring=wiring), signal, 4, Adc(noise_rms=noise_rms)
    )
    outcome = rig.judge(
        measure(rig.settings, [(values + offset, None) for values, _ in rig.blocks()], rig.start)
    )
    assert outcome.between(0.1, 0.45).valid.all() and not outcome.between(0.52).valid.any()


@pytest.mark.parametrize("drift", [lambda t: 4800 * t, lambda t: np.exp(-t / 0.1), lambda t: np.sin(30 * t)])
def test_a_drifting_offset_is_no_signal(drift):
    values = drift(np.arange(4800)[:, None] / 4800)
    causes = [cause for _, cause in measure_with_causes(Settings(wiring="single-phase"), [(values, None)])]
    assert set(causes[1:]) == {"no signal"}


def test_hum_on_a_current_below_its_floor_is_no_signal():
    for amps, is_valid in (0.09, False), (0.11, True):
        rig = Rig(Settings(current_groups=1, floor_amps=0.1), steady(rms=0, currents=[amps]), 0.3)
        assert set(rig.run().between(0.1).valid) == {is_valid}


@WIRINGS
def test_currents_alone(wiring):
    rig = Rig(
        Settings(current_groups=2, has_voltage=False, wiring=wiring), steady(50, 0.3, currents=[5, 2j]), 0.5
    )
    outcome = rig.run().between(0.1)
    assert [name for name in outcome.reports[0].phasors if "A" in name] == ["IA", "IA_2"]
    assert outcome.valid.all() and outcome.tve_percent.max() < 0.01 and abs(outcome.fe_hz).max() < 0.001


@pytest.mark.parametrize(
    ("cause", "factor", "adc"),
    [
        ("a jump", -1, Adc()),
        ("no signal", 0, Adc()),
        ("reversed phase order", BALANCED, Adc()),
        ("clipping", 2, Adc(full_scale=1.5)),
        ("a long gap", 1, Adc(gaps=[Gap(0.5, 0.3)])),
    ],
)
def test_the_cause_is_named(cause, factor, adc):
    rig = Rig(Settings(), changed(steady(), factor, 0.5), 1, adc)
    causes = [cause for _, cause in measure_with_causes(rig.settings, rig.blocks())]
    assert set(causes[:22]) <= {None, "start-up"}
    assert max(set(causes) - {None, "start-up"}, key=causes.count) == cause
