import gzip
import subprocess

import numpy as np
import pytest

from merging_unit import AMPERES, frames, pcap
from recorded import START_S, VOLTS, assert_true, replayed, save
from support import tool
from tinypmu.errors import UserError
from tinypmu.waveforms.formats import open_recording


@pytest.fixture
def replay(tmp_path):
    return lambda packets, **options: replayed(save(tmp_path, pcap(packets), "a.pcap"), **options)


@pytest.mark.parametrize(
    "stream",
    [
        {},
        {"first": 10},
        {"rate_hz": 4800, "hz": 60.1, "vlan": True},
        {"rate_hz": 12_800, "per_frame": 8, "first": 12_000},
        {"rate_hz": 15_360, "per_frame": 8, "hz": 59.9},
    ],
)
def test_each_kind_of_stream_gives_the_truth(replay, stream):
    reports, notes = replay(frames(**stream))
    assert_true(reports, START_S, hz=stream.get("hz", 50.2))
    assert_true(reports, START_S, hz=stream.get("hz", 50.2), channel="I1", rms=AMPERES, angle=0.2)
    assert len(notes.splitlines()) == 1


def test_samples_equal_tsharks_in_a_pcapng_that_it_wrote(tmp_path):
    packets = sorted(frames(0.1, 12_800, per_frame=8, vlan=True, bad=[5, 99]) + frames(0.1, name="MU02"))
    source, path = save(tmp_path, pcap(packets), "a.pcap"), tmp_path / "a.pcapng"
    fields = [
        word for name in ("svID", "smpCnt", "meas_value", "meas_quality") for word in ("-e", f"sv.{name}")
    ]
    command = [
        tool("tshark"),
        "-r",
        source,
        "-w",
        path,
        "-P",
        "-o",
        "sv.decode_data_as_phsmeas:TRUE",
        "-Tfields",
    ]
    rows = subprocess.run([*command, *fields], capture_output=True, text=True, check=True).stdout.splitlines()
    cells = [row.split("\t") for row in rows if row.startswith("MU01")]
    counters, values, qualities = (
        np.array([int(word, 0) for row in cells for word in row[at].split(",")]) for at in (1, 2, 3)
    )
    theirs = np.where(qualities & 3, np.nan, values).reshape(-1, 8) * np.repeat([1e-3, 1e-2], 4)

    recording = open_recording(path, print)
    time_s, ours, _ = map(np.concatenate, zip(*recording.read(recording.channels[:8]), strict=True))
    np.testing.assert_array_equal(ours, theirs)
    assert np.isnan(ours).sum() == 2 and time_s * 12_800 == pytest.approx(counters)


@pytest.mark.parametrize(("rate_hz", "per_frame"), [(4000, 1), (12_800, 8)])
def test_a_tenth_of_the_packets_may_be_missing(replay, rate_hz, per_frame):
    packets = frames(1, rate_hz, per_frame=per_frame)
    kept = np.random.default_rng(7).random(len(packets)) > 0.1
    whole = {report.time_s: report for report in replay(packets)[0] if report.valid}
    reports, notes = replay([one for one, is_kept in zip(packets, kept, strict=True) if is_kept])
    valid = [report for report in reports if report.valid]
    assert len(valid) >= 0.8 * len(whole) and f"{1 - kept.mean():.1%} of samples lost" in notes
    for report in valid:
        assert report.phasors == pytest.approx(whole[report.time_s].phasors, rel=1e-3)


def test_bad_quality_is_a_lost_sample(replay):
    reports, notes = replay(frames(0.5, bad=range(900, 1100, 7)))
    assert_true(reports, START_S, least=20)
    assert "0.5% of samples lost" in notes


@pytest.mark.parametrize(("unwired", "names"), [([4, 5, 6, 7], "I1 IA IB IC"), ([1, 2, 3, 5, 6, 7], "VA IA")])
def test_inputs_that_a_merging_unit_lacks(replay, unwired, names):
    reports, _ = replay(frames(unwired=unwired))
    assert_true(reports, START_S, channel="IA", rms=AMPERES, angle=0.2)
    assert list(reports[0].phasors) == names.split()


def test_copies_disorder_other_traffic_and_a_cut_end(tmp_path):
    packets = frames(0.7)
    packets += [(time_s + 0.003, packet + bytes(6)) for time_s, packet in packets]  # as PRP's second network
    packets = [(time_s + 0.004 * (at % 50 == 9), packet) for at, (time_s, packet) in enumerate(packets)]
    packets += [(packets[500][0], bytes(12) + b"\x88\xb8" + bytes(60))]
    reports, notes = replayed(save(tmp_path, gzip.compress(pcap(sorted(packets))[:-50]), "a.pcap.gz"))
    assert_true(reports, START_S, least=30)
    assert "cut off" in notes and "lost" not in notes


def test_a_gap_of_whole_seconds_is_not_closed_up(replay):
    assert_true(replay(frames(first=0) + frames(first=9200))[0], START_S, least=20, tve=1e-2)


def test_streams_are_named_and_can_be_chosen(replay):
    packets = sorted(
        frames() + frames(name="MU02", gain=2) + frames(rate_hz=12_800, first=11_900, name="FAST")
    )
    reports, notes = replay(packets)
    assert_true(reports, START_S)
    assert_true(reports, START_S, channel="I1_2", rms=AMPERES, angle=0.2)
    assert "--channels: MU02.Va,MU02.Vb,MU02.Vc; FAST.Va" in notes
    reports, notes = replay(packets, channels=["MU02.Va", "MU02.Vb", "MU02.Vc"])
    assert_true(reports, START_S, rms=2 * VOLTS)
    assert "I1 is MU02.Ia" in notes
    with pytest.raises(UserError, match="not sampled together"):
        replay(packets, channels=["MU01.Va", "FAST.Ia"])


def test_doubts_of_the_time_are_named(replay):
    assert "not synchronised" in replay(frames(0.1, synch=0))[1]
    reports, notes = replay([(time_s + 0.4, packet) for time_s, packet in frames()])
    assert_true(reports, START_S)
    assert "clock is +0.40 s from the sample counter" in notes


def test_rate_stands_in_for_a_capture_that_shows_none(replay):
    packets = [(START_S, packet) for _, packet in frames(first=0)]
    with pytest.raises(UserError, match="pass --rate"):
        replay(packets)
    assert_true(replay(packets, rate_hz=4000)[0], START_S)


@pytest.mark.parametrize(("size", "words"), [(13, "without IEC 61850-9-2.*monitor"), (96, "cut short")])
def test_a_capture_without_whole_frames_is_named(replay, size, words):
    with pytest.raises(UserError, match=words):
        replay([(time_s, packet[:size]) for time_s, packet in frames(0.01)])
