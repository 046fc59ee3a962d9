"""The `events` command, on recordings and live."""

import signal
import subprocess

import pytest

import tinypmu
from recorded import replayed
from stream_support import EPOCH, RATE, TcpDevice, recording, stream, until
from support import TINYPMU, assert_one_line_error, real_data
from support import tinypmu as command
from tinypmu.c37118 import encode_configuration, encode_data
from tinypmu.phasors.events import GRID_KINDS
from tinypmu.phasors.phasor_csv import PhasorWriter
from tinypmu.report import Report

FORM = stream(7, names=("VA", "VB"))


def frames(seconds, *sags):
    def report(time_s):
        level = 0.621 if any(start_s <= time_s < end_s for start_s, end_s in sags) else 1
        return Report(EPOCH + time_s, 7, {"VA": 230, "VB": 230 * level}, 50, 0, 0)

    return b"".join(encode_data(FORM, [report(step / RATE)]) for step in range(seconds * RATE))


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "a.c37"
    path.write_bytes(encode_configuration(FORM) + frames(50, (31.2, 31.34), (40, 45)))
    return path


def test_the_csv(source):
    lines = command("events", source, "--end", "2026-12-11T14:40:35Z").stdout.splitlines()
    assert lines[0].startswith("start,end,pmu,kind,channel,value,unit,")
    assert lines[1:] == ["1797000031.200000,1797000031.340000,7,sag,VB,62.1,%,,,"]


def test_a_stretch_that_starts_within_a_sag_knows_the_level_before(source):
    (event,) = tinypmu.find_events(source, start=EPOCH + 42)
    assert (event.kind, event.start_s, event.end_s) == ("sag", EPOCH + 40, EPOCH + 45)


def test_gaps_that_reach_beyond_the_stretch_or_the_recording(tmp_path):
    def write(name, pmu, *spans_s):
        steps = [RATE * second for first_s, end_s in spans_s for second in range(first_s, end_s)]
        (tmp_path / name).write_bytes(recording(stream(pmu), steps))

    write("pmu7_20261211T14Z.c37", 7, (0, 30), (300, 420))
    write("pmu7_20261211T17Z.c37", 7, (9000, 9020))
    write("pmu8_20261211T14Z.c37", 8, (0, 330))
    found = [e for e in tinypmu.find_events(tmp_path, EPOCH + 290, EPOCH + 430) if e.kind == "gap"]
    assert [e.pmu for e in found] == [7, 8, 7]
    edges_s = [edge_s - EPOCH for e in found for edge_s in (e.start_s, e.end_s)]
    assert edges_s == pytest.approx([30, 300, 330, 420, 420, 9000], abs=11)


@pytest.mark.parametrize(("name", "kind", "percent"), [("50hz", "swell", 150), ("60hz", "sag", 72)])
def test_the_generator_recordings(tmp_path, name, kind, percent):
    with PhasorWriter(tmp_path / "a.csv") as writer:
        for report in replayed(real_data(f"waveforms/gen_{name}_5760.cfg"))[0]:
            writer.write(report)
    (event,) = tinypmu.find_events(tmp_path / "a.csv")
    assert (event.kind, event.value) == (kind, pytest.approx(percent, rel=0.03))


def test_thresholds_from_a_site_file(source, tmp_path):
    (site := tmp_path / "site.toml").write_text("[events]\nsag_percent = 60\n")
    assert tinypmu.find_events(source, site=site) == []
    site.write_text("[events]\nsag = 60\n[[pmu]]\nid = 7\n")
    (old := tmp_path / "old.csv").write_text("old")
    assert_one_line_error(command("events", source, "--site", site, "-o", old), "[events]", "sag_percent")
    assert old.read_text() == "old"


def test_live_rows_come_as_events_end_and_ctrl_c_loses_none(tmp_path):
    output = tmp_path / "events.csv"
    with TcpDevice(FORM) as pmu:
        process = subprocess.Popen(
            [*TINYPMU, "events", pmu.source, "--id", "7", "-o", output], stderr=subprocess.PIPE, text=True
        )
        try:
            until(lambda: pmu.started)
            pmu.write(frames(14, (2, 3), (6, 99)))
            assert "going on since 2026-12-11 14:40:06.000 UTC  PMU 7  sag of VB" in process.stderr.readline()
            assert len(output.read_text().splitlines()) == 2
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=60)
        finally:
            process.kill()
    assert [line[:13] for line in output.read_text().splitlines()[1:]] == ["1797000002.00", "1797000006.00"]


@pytest.mark.parametrize("name", ["1PMU_TCP", "1PMU_UDP", "4in1PMU_TCP"])
def test_quiet_captures_raise_no_grid_event(name):
    events = tinypmu.find_events(real_data(f"c37118/C37.118_{name}.pcap"))
    assert [event for event in events if event.kind in GRID_KINDS] == []
