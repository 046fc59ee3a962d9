import comtrade
import numpy as np
import pytest

from recorded import (
    START_S,
    VOLTS,
    VOLTS_PER_COUNT,
    assert_true,
    combined,
    comtrade_parts,
    replayed,
    save,
    save_comtrade,
    times,
    waves,
)
from tinypmu.errors import UserError
from tinypmu.waveforms.formats import open_recording

FORMS = ["ASCII", "BINARY", "BINARY32", "FLOAT32"]


@pytest.fixture
def replay(tmp_path):
    return lambda *args, **parts: replayed(save_comtrade(tmp_path, *comtrade_parts(*args, **parts)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_combined", [False, True])
def test_every_format_gives_the_truth_and_the_oracles_values(tmp_path, form, is_combined):
    config, data = comtrade_parts(form=form, revision=2013, tail=["1", "0,0", "0,0"])
    path = save_comtrade(tmp_path, config, data)
    theirs = 1000 * np.array(comtrade.load(str(path)).analog).T
    if is_combined:
        path = save(tmp_path, combined(config, data, form), "whole.cff")
    recording = open_recording(path, pytest.fail)
    ours = np.concatenate([samples.values for samples in recording.read(recording.channels)])
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert_true(replayed(path)[0], START_S)


@pytest.mark.parametrize(
    "parts",
    [
        {"revision": 1991, "start": "12/11/26,14:40:00.000000"},
        {"revision": 1991, "start": "12/11/26,14:40:00.000000", "form": "ASCII"},
        {"revision": 2013, "start": "11/12/2026,09:10:00.000000", "tail": ["1", "-5h30,-5h30", "0,0"]},
        {"revision": 2013, "start": "11/12/2026,14:40:00.000000000", "stamps": np.rint(times() * 1e9)},
        {"rates": [(0, 720)]},
        {"rates": [(0, 720)], "stamps": np.rint(times() * 1e7), "tail": ["0.1"]},
        {"rates": [(0, 720)], "stamps": np.rint(times() * 1e6) % 2**16},
        {"rates": [(0, 720)], "stamps": (np.rint(times() * 1e6) - 100_002) % 2**32},
        {"stamps": np.rint(times() * 1e6) % 2**16},
        {"stamps": np.full(720, 2**32 - 1)},
        {"stamps": np.zeros(720), "numbers": np.arange(720)},
        {"numbers": np.arange(720) % 256},
    ],
)
def test_ways_to_tell_the_time(replay, parts):
    assert_true(replay(**parts)[0], START_S)


@pytest.mark.parametrize("rate_hz", [800, 1234.5, 15360, 50_000])
def test_rates(replay, rate_hz):
    time_s = times(rate_hz)
    assert_true(replay(time_s, rates=[(rate_hz, len(time_s))])[0], START_S)


@pytest.mark.parametrize("lengths_for_ends", [False, True])
def test_several_rates_keep_one_time_axis(replay, lengths_for_ends):
    time_s = np.concatenate([times(4800), 0.3 + times(50, 0.2), 0.5 + times(1200), 0.8 + times(2400)])
    lengths = [1440, 10, 360, 720]
    rates = list(
        zip([4800, 50, 1200, 2400], lengths if lengths_for_ends else np.cumsum(lengths), strict=True)
    )
    reports, notes = replay(time_s, rates=rates)
    assert_true(reports, START_S, least=33, tve=4e-4)  # a timestamp's microsecond is 3e-4
    assert "skipped 10 samples" in notes


def test_a_rate_that_tracks_the_grid(replay):
    rates_hz = [2400, 2412, 2391, 2405]
    time_s = np.concatenate([[0], np.cumsum(1 / np.repeat(rates_hz, 240))[:-1]])
    reports, _ = replay(time_s, rates=[(hz, 240 * n) for n, hz in enumerate(rates_hz, 1)])
    assert_true(reports, START_S, least=16)


@pytest.mark.parametrize("shown_by", ["stamps", "numbers", "both"])
@pytest.mark.parametrize("lost", [31, 407])
def test_a_gap_is_not_closed_up(replay, shown_by, lost):
    kept = np.delete(np.arange(1800), np.s_[700 : 700 + lost])
    stamps = np.zeros(len(kept)) if shown_by == "numbers" else None
    reports, _ = replay(kept / 2400, stamps=stamps, numbers=None if shown_by == "stamps" else kept + 1)
    assert_true(reports, START_S, least=22, tve=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_missing_values_are_lost_samples(replay, form):
    time_s = times(seconds=0.5)
    values = waves(time_s)
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    reports, notes = replay(time_s, values, form=form)
    assert_true(reports, START_S, least=13)
    assert f"{np.isnan(values).mean():.1%} of samples lost" in notes


def test_clipped_samples_are_lost_samples(replay):
    time_s = times(seconds=0.5)
    reports, _ = replay(time_s, waves(time_s, rms=320).clip(-32767 * 0.0125, 32767 * 0.0125))
    assert_true(reports, START_S, rms=320, least=13)


def test_deep_clipping_is_flagged(replay):
    time_s = times(seconds=0.5)
    reports, _ = replay(time_s, waves(time_s, rms=600).clip(-32767 * 0.0125, 32767 * 0.0125))
    assert len(reports) > 20 and not any(report.valid for report in reports)


@pytest.mark.parametrize("peak_steps", [0.3, 3, 12])
def test_a_range_that_is_only_a_small_currents_extremes_is_no_clipping(tmp_path, peak_steps):
    """Many recorders declare the least and the greatest sample, and stretch them over 16 bits."""
    noise = np.random.default_rng(3).normal(0, 0.2, len(times()))
    steps = np.rint(waves(times(), rms=peak_steps / 2**0.5)[:, 0] + noise)
    counts = np.interp(steps, [steps.min(), steps.max()], [-32767, 32767])
    values = np.column_stack([waves(times())[:, 0], counts * VOLTS_PER_COUNT, 0 * steps])
    config, data = comtrade_parts(values=values, names=("V", "I", "spare"))
    reports, notes = replayed(save_comtrade(tmp_path, config.replace("I,,,kV", "I,,,A"), data))
    assert "IA" in reports[-1].phasors and "clipping" not in notes
    assert not any(report.predicted for report in reports[2:])
    assert_true(reports, START_S, channel="VA", tve=1e-3)


def test_channel_skew_is_corrected(replay):
    skews_us = (30, 130, 230)  # worth 4 % uncorrected
    assert_true(
        replay(values=waves(times()[:, None] + np.array(skews_us) / 1e6), skews_us=skews_us)[0], START_S
    )


def test_an_impossible_skew_is_not_applied(replay):
    reports, notes = replay(skews_us=(0, 32767, 0))
    assert_true(reports, START_S)
    assert "skew" in notes


def test_primary_applies_the_ratio_once(tmp_path):
    config, data = comtrade_parts()
    assert_true(replayed(save_comtrade(tmp_path, config, data), primary=True)[0], START_S, rms=100 * VOLTS)
    assert_true(replayed(save_comtrade(tmp_path, config.replace(",S", ",P"), data), primary=True)[0], START_S)
    with pytest.raises(UserError, match="no transformer ratio"):
        replayed(save_comtrade(tmp_path, *comtrade_parts(revision=1991)), primary=True)


@pytest.mark.parametrize(
    ("encoding", "stem"),
    [
        ("gbk", "母线电压"),
        ("cp1251", "Напряжение"),
        ("cp1252", "Tensão"),
        ("cp932", "母線電圧"),
        ("utf-8-sig", "母线"),
        ("utf-16", "Напряжение"),
    ],
)
def test_names_survive_their_encoding(tmp_path, encoding, stem):
    names = [f"{stem} U{phase}" for phase in "abc"]
    config, data = comtrade_parts(names=names)
    reports, notes = replayed(save_comtrade(tmp_path, config.encode(encoding), data))
    assert_true(reports, START_S)
    assert ",".join(names) in notes


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
@pytest.mark.parametrize("padding", [b"\x1a", b"\x1a" * 100, b"\0" * 100])
def test_padding_is_no_sample(tmp_path, form, padding):
    config, data = comtrade_parts(form=form)
    reports, notes = replayed(save_comtrade(tmp_path, config + "\x1a", data + padding))
    assert_true(reports, START_S)
    assert len(notes.splitlines()) == 1


@pytest.mark.parametrize(
    ("config_name", "data_name", "given"),
    [("A.CFG", "A.DAT", "A.CFG"), ("a.cfg", "A.Dat", "a.cfg"), ("a.CFG", "a.dat", "a.dat")],
)
def test_letter_case_of_file_names(tmp_path, config_name, data_name, given):
    for content, name in zip(comtrade_parts(), (config_name, data_name), strict=True):
        save(tmp_path, content, name)
    assert_true(replayed(tmp_path / given)[0], START_S)


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
@pytest.mark.parametrize(
    ("declared", "words"), [(500, "holds 719 samples"), (10**9, "719 of the 1,000,000,000")]
)
def test_a_wrong_count_is_reported_and_whole_records_are_read(tmp_path, form, declared, words):
    config, data = comtrade_parts(form=form, rates=[(2400, declared)])
    reports, notes = replayed(save_comtrade(tmp_path, config, data[:-9]))
    assert_true(reports, START_S, least=12)
    assert words in notes


def test_timestamps_that_contradict_the_rate_are_reported(replay):
    reports, notes = replay(stamps=np.arange(720) * 1000)
    assert_true(reports, START_S)
    assert "do not fit the sample rate" in notes


def test_a_step_back_in_time_repeats_no_instant(replay):
    reports, notes = replay(np.concatenate([times(), 0.2 + times()]))
    assert_true(reports, START_S, least=20)
    assert all(np.diff([report.time_s for report in reports]) > 0)
    assert "steps back" in notes


def test_a_wrong_line_frequency_yields_to_the_signal(replay):
    reports, notes = replay(values=waves(times(), hz=60.1))
    assert_true(reports, START_S, hz=60.1)
    assert "declares 50 Hz" in notes


def test_rate_stands_in_for_no_timing_at_all(tmp_path):
    path = save_comtrade(tmp_path, *comtrade_parts(rates=[(0, 720)], stamps=np.zeros(720)))
    with pytest.raises(UserError, match="pass --rate"):
        replayed(path)
    assert_true(replayed(path, rate_hz=2400)[0], START_S)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("BINARY", "BINARY32", "does not hold BINARY32 records"),
        ("BINARY", "ASCII", "ASCII data of this record"),
        ("BINARY", "HEX", "none of the formats"),
        ("20,3A", "20,4A", "line 6: .* is not an analog channel"),
        ("20,3A", "20,999999999A", "the limit is 20,000"),
        ("1.25e-05", "1,25e-05", "decimal commas"),
        ("1.25e-05", "x", "line 3: 'x' is not a channel's multiplier"),
    ],
)
def test_a_faulty_configuration_is_named(tmp_path, old, new, words):
    config, data = comtrade_parts()
    with pytest.raises(UserError, match=words):
        replayed(save_comtrade(tmp_path, config.replace(old, new), data))


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_configuration_that_a_spreadsheet_saved_keeps_its_date(tmp_path, quote):
    config, data = comtrade_parts()
    rows = ([*line.split(","), *[""] * 13][:13] for line in config.splitlines())
    config = "".join(",".join(quote + cell + quote for cell in row) + "\r\n" for row in rows)
    reports, _ = replayed(save_comtrade(tmp_path, config, data))
    assert 0 <= reports[0].time_s - START_S < 1
    assert_true(reports, START_S)


def test_absent_or_empty_data_is_named(tmp_path):
    config, _ = comtrade_parts()
    with pytest.raises(UserError, match="no wave.dat beside it"):
        replayed(save(tmp_path, config, "wave.cfg"))
    with pytest.raises(UserError, match="0 of the 720"):
        replayed(save_comtrade(tmp_path, config, b""))
