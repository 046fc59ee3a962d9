"""From file to reports: each wiring, slow records, and the shared cases."""

import re

import numpy as np
import pytest

from recorded import (
    START_S,
    VOLTS,
    assert_true,
    comtrade_parts,
    csv_text,
    replayed,
    save,
    save_comtrade,
    times,
    waves,
)
from support import shared_case
from tinypmu.errors import UserError
from tinypmu.waveforms.recording import Samples
from tinypmu.waveforms.replay import Options, channel_table
from tinypmu.waveforms.upsample import upsampled

BOTH = {"V1": 100, "I1": 5}
CASES = {
    "two_line_plus_residual.cfg": ({"V1": 173.2, "I1": 5}, "from U21,U32"),
    "two_line_voltages.cfg": ({"V1": 173.2, "VC": 173.2, "I1": 5}, "line-to-line"),
    "spare_inputs.cfg": ({"I1": 5}, "currents are measured alone"),
    "currents_only.cfg": ({"I1": 5}, ""),
    "scope_v_v_i.csv": ({"VA": 100}, "no three-phase set"),
    "dead_first_set.cfg": ({"V1": 63_500}, "dead.*VA RES"),
    "names_l1n.cfg": (BOTH, ""),
    "names_node_suffix.cfg": ({"V1": 100}, ""),
    "names_node_number.cfg": ({"V1": 100}, ""),
    "names_currents_digit.cfg": (BOTH, ""),
    "cp866_names.cfg": ({"V1": 100}, "from Uа,Uв,Uс"),
    "simulink_vabc.csv": (BOTH, ""),
    "unit_v_per_kv.cfg": ({"V1": 57.735}, ""),
    "one_phase.cfg": ({"VA": 100, "IA": 5}, ""),
    "single_phase.csv": ({"VA": 230}, ""),
    "rate_600.cfg": ({"V1": 100}, ""),
    "sampled_values.pcap": ({"V1": 63_500, "I1": 200}, ""),
    "mains_mono.wav": ({"VA": 10_000 / 2**15}, ""),
    "three_phase.wav": ({"V1": 10_000 / 2**15}, ""),
    "labview.lvm": ({"V1": 100}, ""),
    "scope_side_header.csv": ({"VA": 100}, ""),
}


@pytest.mark.parametrize("name", CASES)
def test_shared_cases_are_measured(name):
    (sizes, words), (reports, notes) = CASES[name], replayed(shared_case(f"files/{name}"))
    valid = [report for report in reports if report.valid]
    assert len(valid) >= len(reports) - 2 > 0
    for report in valid:
        assert {name: abs(report.phasors[name]) for name in sizes} == pytest.approx(sizes, rel=3e-4)
        assert report.freq_hz == pytest.approx(50.02 if name.endswith(".wav") else 50, abs=2e-3)
        assert {name[0] for name in report.phasors} == {name[0] for name in sizes}
    assert re.search(words, notes)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("three_phase.mat", "MAT-file"),
        ("relay_event.cev", "SEL event report"),
        ("phasor_comtrade.cfg", "of phasors"),
        ("wide_date_time.csv", "of phasors"),
        ("lone.dat", "lone.cfg is missing"),
        ("status_only.cfg", "no analog channels"),
        ("headerless.csv", "names its columns, such as time,va,vb,vc"),
    ],
)
def test_shared_cases_are_named(name, words):
    with pytest.raises(UserError, match=words):
        replayed(shared_case(f"files/{name}"))


def test_a_fault_current_outlives_the_voltage():
    reports, notes = replayed(shared_case("files/bolted_fault.cfg"))
    during = [report for report in reports if report.time_s % 1 > 0.239]
    assert len(during) > 10 and all(report.valid for report in during)
    assert [abs(report.phasors["I1"]) for report in during] == pytest.approx([8000] * len(during), rel=0.01)
    assert re.search(r"Invalid: .*1 for start-up", notes)


def test_reports_after_the_last_sample_are_marked_as_predictions():
    reports, notes = replayed(shared_case("files/missing_run.cfg"))
    after = [report for report in reports if report.valid and report.time_s % 1 > 0.259]
    assert after and all(report.predicted for report in after)
    assert f"{sum(not report.valid for report in reports[1:])} for a long gap" in notes


def test_a_unit_for_each_side_of_the_transformer():
    reports, _ = replayed(shared_case("files/unit_v_per_kv.cfg"), primary=True)
    assert abs(reports[-1].phasors["V1"]) == pytest.approx(63_509, rel=1e-4)


@pytest.mark.parametrize("lines", ["ab,bc", "bc,ca", "ab,cb", "ab,ac", "ab,bc,ac"])
def test_two_line_voltages_give_the_third(tmp_path, lines):
    phases = dict(zip("abc", waves(times()).T, strict=True))
    values = np.column_stack([phases[first] - phases[second] for first, second in lines.split(",")])
    header = "time," + ",".join(f"U{line}" for line in lines.split(","))
    reports, _ = replayed(save(tmp_path, csv_text(values=values, header=header)))
    for channel, turn in [("V1", 0), ("VA", 0), ("VC", 2 * np.pi / 3)]:
        assert_true(reports, channel=channel, rms=VOLTS * 3**0.5, angle=0.7 + np.pi / 6 + turn)


def test_two_line_voltages_that_were_sampled_apart(tmp_path):
    skews_us = (0, 300, 0)
    values = waves(times()[:, None] + np.array(skews_us) / 1e6) * [1, 1, 0]
    parts = comtrade_parts(values=values, names=("Uab", "Ubc", "Uo"), skews_us=skews_us)
    assert_true(replayed(save_comtrade(tmp_path, *parts))[0], START_S)


def test_phases_in_reversed_order_keep_their_names(tmp_path):
    volts = waves(times())[:, [0, 2, 1]]
    text = csv_text(values=np.hstack([volts, volts / 10]), header="time,va,vb,vc,ia,ib,ic")
    reports, notes = replayed(save(tmp_path, text))
    assert_true(reports)
    assert_true(reports, channel="VB", angle=0.7 + 2 * np.pi / 3)
    assert_true(reports, channel="IC", rms=VOLTS / 10, angle=0.7 - 2 * np.pi / 3)
    assert notes.count("reversed") == 1


def test_one_phase_of_three_with_scales(tmp_path):
    path = save(tmp_path, csv_text(values=waves(times()) / [1, 100, 1000], header="time,CH1,CH2,CH3"))
    reports, _ = replayed(path, channels=["CH2", "CH3"], scales=(100, 10))
    assert_true(reports, channel="VA", angle=0.7 - 2 * np.pi / 3)
    assert_true(reports, channel="IA", rms=VOLTS / 100, angle=0.7 + 2 * np.pi / 3)


@pytest.mark.parametrize(("rate_hz", "hz"), [(400, 49.1), (480, 60.3), (600, 50.2), (720, 59.5), (799, 50.2)])
def test_slow_records_with_a_harmonic_and_lost_samples(tmp_path, rate_hz, hz):
    time_s = times(rate_hz, 0.6)
    values = waves(time_s, hz) + waves(3 * time_s, hz, rms=0.03 * VOLTS)[:, :1]
    path = save(tmp_path, csv_text(time_s, values))
    assert_true(replayed(path)[0], hz=hz, least=27)
    values[[100, 150, 151]] = np.nan
    assert_true(replayed(save(tmp_path, csv_text(time_s, values)))[0], hz=hz, least=20, tve=3e-3)


def test_a_slow_record_is_interpolated_across_blocks():
    time_s = times(400, 0.5)
    blocks = (Samples(part, waves(part), np.ones((len(part), 3))) for part in np.array_split(time_s, 31))
    time_s, values, gamma = map(np.concatenate, zip(*upsampled(blocks, 400, 2), strict=True))
    assert time_s == pytest.approx(np.arange(399) / 800) and gamma.all()
    assert np.abs(values - waves(time_s))[8:-8].max() < 2e-4 * VOLTS
    assert np.abs(values - waves(time_s)).max() < 5e-3 * VOLTS


@pytest.mark.parametrize(("rate_hz", "hz"), [(240, 60.0), (400, 60.0), (200, 50.0)])
def test_under_eight_samples_a_cycle_is_refused(tmp_path, rate_hz, hz):
    time_s = times(rate_hz, 0.5)
    config, data = comtrade_parts(time_s, waves(time_s, hz), rates=[(rate_hz, len(time_s))])
    with pytest.raises(UserError, match=f"under eight samples a {hz:.0f} Hz cycle; export"):
        replayed(save_comtrade(tmp_path, config, data))


def test_another_grids_frequency_is_named(tmp_path):
    notes = replayed(save(tmp_path, csv_text(values=waves(times(), hz=400))))[1]
    assert "near 400 Hz" in notes and "--channels" not in notes


def test_a_wrong_nominal_frequency_is_said_once(tmp_path):
    notes = replayed(save(tmp_path, csv_text(times(seconds=0.6))), nominal_hz=60)[1]
    assert len([line for line in notes.splitlines() if "nominal" in line]) == 1


def test_the_list(tmp_path):
    volts = waves(times())
    values = np.hstack([volts / 1000, waves(times(), rms=5, angle=0.7 - np.pi / 6), volts[:, :1] * 0 + 21])
    path = save(tmp_path, csv_text(values=values, header="time,va_kV,vb_kV,vc_kV,x (A),y (A),z (A),heat"))
    lines = [" ".join(line.split()) for line in channel_table(path, Options(), lambda _: None)]
    assert lines[2] == "3 vb_kV kV 230 V -120.0° V1, phase B"
    assert lines[4] == "5 x A 5 A -30.0° I1, phase A"
    assert lines[7] == "8 heat 21 no sine"
