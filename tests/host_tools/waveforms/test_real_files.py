"""Vendors' records, against least-squares fits (reference.json) and the `comtrade` package."""

import json

import comtrade
import numpy as np
import pytest

from recorded import replayed
from support import real_data
from tinypmu.errors import UserError
from tinypmu.waveforms.formats import open_recording


def reference(name):
    return json.loads(real_data("waveforms/reference.json").read_text())[name]


def opened(name):
    recording = open_recording(real_data(f"waveforms/{name}"), lambda _: None)
    return recording, recording.origin_s + next(recording.read(recording.channels[:3])).time_s[0]


def replay_of(name, **options):
    """The valid reports by seconds from the first sample, and the notes."""
    reports, notes = replayed(real_data(f"waveforms/{name}"), **options)
    start_s = opened(name)[1]
    assert reports and all(np.diff([report.time_s for report in reports]) > 0)
    return {report.time_s - start_s: report for report in reports if report.valid}, notes


@pytest.mark.parametrize(
    "name",
    [
        "oita_float32_2013.cfg",
        "relay850_timestamps_only.cfg",
        "cn220_xtz_multirate.cfg",
        "cn220_ymz_multirate.cfg",
        "ru_83rates_cp1251.cfg",
    ],
)
def test_steady_part_agrees_with_the_fit(name):
    fit = reference(name)
    valid, notes = replay_of(name)
    # A report's frequency looks a cycle and a half ahead, and a fault follows some of these windows.
    first_s, last_s = fit["window_s"][0], fit["window_s"][1] - 0.025
    steady = [report for time_s, report in valid.items() if first_s <= time_s <= last_s]
    assert np.mean([abs(one.phasors["V1"]) for one in steady]) == pytest.approx(fit["v1_volts"], rel=1e-3)
    assert np.mean([one.freq_hz for one in steady]) == pytest.approx(fit["f_hz"], abs=5e-3)
    assert f"from {','.join(fit['voltage_channels'])}" in notes
    assert ("check the wiring" in notes) == name.startswith("relay850")


@pytest.mark.parametrize("name", ["gen_50hz_5760.cfg", "gen_60hz_5760.cfg"])
def test_steps_dips_and_currents_follow_a_fourier_transform_of_the_oracles_samples(name):
    fit = reference(name)
    record = comtrade.load(str(real_data(f"waveforms/{name}")), use_double_precision=True)
    valid, _ = replay_of(name)
    time_s, hz = np.arange(record.total_samples) / 5760, fit["nominal_hz"]
    fraction_s = record.start_timestamp.microsecond / 1e6
    assert len(valid) >= time_s[-1] * hz - 4
    for phasor, channel in [("VA", fit["voltage_channels"][0]), ("IA", "I" + fit["voltage_channels"][0][1:])]:
        index = record.analog_channel_ids.index(channel)
        to_si = 1000 if record.cfg.analog_channels[index].uu.startswith("k") else 1
        turned = to_si * np.array(record.analog[index]) * np.exp(-2j * np.pi * hz * (time_s + fraction_s))
        truths = np.array(
            [2**0.5 * np.average(turned, weights=(1 - hz * abs(time_s - at_s)).clip(0)) for at_s in valid]
        )
        assert np.ptp(abs(truths)) > 0.05 * abs(truths).max()
        assert [report.phasors[phasor] for report in valid.values()] == pytest.approx(truths, rel=0.01)


@pytest.mark.parametrize(
    "name",
    [
        "gen_50hz_5760.cfg",
        "gen_60hz_5760.cfg",
        "oita_float32_2013.cfg",
        "relay850_timestamps_only.cfg",
        "keating_7650_ascii.cfg",
        "ritm_binary32_2013.cfg",
        "demo_1991_ascii_gbk.cfg",
        "psl603_ascii_gbk.cfg",
    ],
)
def test_voltages_equal_the_oracles(name):
    fit, (recording, _) = reference(name), opened(name)
    oracle = comtrade.load(str(recording.files[0]), encoding=fit["encoding"], ignore_warnings=True)
    channels = [one for one in recording.channels if one.name in fit["voltage_channels"]][:3]
    ours = np.concatenate([samples.values for samples in recording.read(channels)])
    theirs = np.array([oracle.analog[one.index] for one in channels]).T
    theirs *= 1000 if channels[0].unit == "kV" else 1
    assert [one.name for one in recording.channels] == oracle.analog_channel_ids
    assert len(ours) == fit["samples"]
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "slow", "gap_s"),
    [
        ("cn220_xtz_multirate.cfg", 36 + 289, (0.4, 1.12)),
        ("cn220_ymz_multirate.cfg", 136 + 601, (0.28, 1.126)),
    ],
)
def test_envelope_segments_are_skipped_and_the_hidden_gap_is_kept(name, slow, gap_s):
    valid, notes = replay_of(name)
    assert f"skipped {slow} samples" in notes
    assert not [time_s for time_s in valid if gap_s[0] < time_s < gap_s[1]]
    assert sum(time_s > gap_s[1] for time_s in valid) >= 10


def test_83_rates_are_measured_throughout():
    valid, _ = replay_of("ru_83rates_cp1251.cfg")
    assert len(valid) >= 5316 / 48 - 4
    assert all(abs(report.freq_hz - 50.03) < 0.05 for report in valid.values())
    assert all(abs(abs(report.phasors["V1"]) / 58.5477 - 1) < 0.005 for report in valid.values())


def test_four_cycles_give_the_report_that_fits():
    valid, _ = replay_of("keating_7650_ascii.cfg")
    assert valid
    assert all(abs(abs(report.phasors["V1"]) / 348.9482 - 1) < 0.002 for report in valid.values())
    with pytest.raises(UserError, match="too short"):
        replay_of("keating_7650_ascii.cfg", pmu_class="M")


def test_truncation_is_named():
    with pytest.raises(UserError, match="truncated, with 186 of the 45,600"):
        replay_of("cn220_ghbz_2013_truncated.cff")


@pytest.mark.parametrize("name", ["ritm_binary32_2013.cfg", "demo_1991_ascii_gbk.cfg"])
def test_noise_is_no_signal(name):
    valid, notes = replay_of(name)
    assert not valid
    assert f"no signal on {','.join(reference(name)['voltage_channels'])}" in notes


def test_a_current_is_measured_beside_voltages_that_are_noise():
    valid, notes = replay_of("psl603_ascii_gbk.cfg")
    record = comtrade.load(
        str(real_data("waveforms/psl603_ascii_gbk.cfg")), encoding="gbk", ignore_warnings=True
    )
    assert abs(next(iter(valid.values())).phasors["IA"]) == pytest.approx(
        np.std(record.analog[0][:60]), rel=0.01
    )
    assert "no signal on 5-Ua,6-Ub,7-Uc" in notes


def test_other_voltages_are_named_and_can_be_chosen():
    assert "--channels: VA_GC2,VB_GC2,VC_GC2" in replay_of("gen_60hz_5760.cfg")[1]
    assert "from VA_GC2" in replay_of("gen_60hz_5760.cfg", channels=["VA_GC2", "vb_gc2", "VC_GC2"])[1]
