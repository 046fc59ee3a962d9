import csv
import re
import socket
import subprocess
from functools import cache

import numpy as np
import pytest
from pypower.api import case9, ppoption, runpf

from solved_feeder import SMALL_FEEDER, SolvedFeeder
from support import TINYPMU, assert_one_line_error, tinypmu
from tinypmu.c37118 import Command, ConfigurationFrame, DataFrame, Decoder, HeaderFrame, encode_command
from tinypmu.errors import UserError
from tinypmu.estimation import recorded
from tinypmu.estimators import make_estimator
from tinypmu.grid.site_file import write_site
from tinypmu.site import load_site
from tinypmu_sim.pretend import files
from tinypmu_sim.pretend.events import parse_event
from tinypmu_sim.pretend.stream import Stream
from tinypmu_sim.pretend.world import World
from tinypmu_sim.rig import EPOCH


@cache
def one_pmu():
    """The times from the start, and the reports."""
    events = ["sag@1", "trip@2", "oscillation@4", "gps-loss@5", "frequency@34"]
    stream = Stream(World(None, list(map(parse_event, events))), EPOCH, 38, 0.5)
    reports = np.array([snapshot.reports[1] for snapshot in stream.snapshots()])
    return np.array([report.time_s - EPOCH for report in reports]), reports


def between(from_s, until_s):
    time_s, reports = one_pmu()
    return reports[(time_s >= from_s) & (time_s < until_s)]


def test_it_starts_locked_and_misses_no_report():
    assert one_pmu()[0] == pytest.approx(np.arange(38 * 50) / 50, abs=1e-5)
    for report in between(0, 0.9):
        assert report.valid and report.synchronised
        assert abs(report.phasors["V1"]) == pytest.approx(400 / 3**0.5, rel=0.007)
        assert 3 * report.phasors["V1"] * report.phasors["I1"].conjugate() == pytest.approx(
            20e3 + 7e3j, rel=0.08
        )


def test_each_event_is_as_announced():
    (sagging,) = between(1.099, 1.101)
    assert [abs(sagging.phasors[name]) / 231 for name in ("VA", "VB")] == pytest.approx([1, 0.6], abs=0.01)
    assert max(abs(report.phasors["V1"]) for report in between(2.05, 2.95)) < 1
    assert all(report.valid for report in between(3.3, 34.9))  # the clock steps as GPS returns
    swinging_hz = np.array([report.freq_hz for report in between(10, 30)])
    assert abs(np.fft.rfft(swinging_hz)[round(0.7 * 20)]) / 500 == pytest.approx(0.04, rel=0.05)
    assert not any(report.synchronised for report in between(7, 34.9)) and between(37.5, 38)[0].synchronised
    assert min(report.freq_hz for report in between(34, 38)) == pytest.approx(49.98 - 0.6, abs=0.03)


def estimates_from_its_files(tmp_path, grid, event):
    world = World(grid, [parse_event(event)])
    files.write_frames(world, 1, tmp_path / "frames.c37")
    write_site(tmp_path / "site.toml", world.site_lines(tmp_path / "site.toml", "tcp://127.0.0.1:1"))
    site = load_site(tmp_path / "site.toml")
    joint = make_estimator(site)
    return world, [joint.update(snapshot) for snapshot in recorded(site, tmp_path / "frames.c37")]


def test_a_grids_trip_is_named_and_gives_pypowers_voltages(tmp_path):
    world, estimates = estimates_from_its_files(tmp_path, "case9", "trip@0.5")
    assert list(world.story()) == ["at 0.5 s: line 8-9 trips"]
    assert not estimates[10].branch_flags and estimates[-1].branch_flags == {(7, 8): "open"}
    assert not estimates[10].pmu_flags and not estimates[-1].pmu_flags
    case = case9()
    case["branch"][7, 10] = 0
    solved_pu = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, 7]
    assert abs(estimates[-1].voltage_pu) == pytest.approx(solved_pu, abs=0.02)  # the impedances differ


def test_a_three_phase_feeder_with_a_single_phase_spur(tmp_path):
    (path := tmp_path / "feeder.dss").write_text(SMALL_FEEDER)
    feeder = SolvedFeeder(path)
    world, estimates = estimates_from_its_files(tmp_path, str(path), "sag@0.7")
    assert abs(estimates[10].voltage_pu) == pytest.approx(abs(feeder.voltage_pu(world.grid)), abs=0.008)
    assert not estimates[10].pmu_flags and abs(estimates[24].voltage_pu).min() == pytest.approx(
        0.58, abs=0.03
    )


def test_the_waveform_replays(tmp_path):
    assert tinypmu("simulate", "-o", tmp_path / "w.csv", "--seconds", 1, "--event", "sag@0.5").returncode == 0
    rows = csv.DictReader(tinypmu("replay", tmp_path / "w.csv").stdout.splitlines())
    volts = {
        round(float(row["time"]) - EPOCH, 2): float(row["magnitude"])
        for row in rows
        if row["channel"] == "VB"
    }
    assert [volts[0.4], volts[0.6]] == pytest.approx([231, 0.6 * 231], rel=0.01)
    with pytest.raises(UserError, match="holds one PMU"):
        files.write_waveform(World("case9"), 1, tmp_path / "w.csv")


def test_the_server_sends_only_what_it_is_asked_for(tmp_path):
    command = [*TINYPMU, "simulate", "--listen", "0", "--site", tmp_path / "site.toml"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            port = next(
                int(found[1]) for line in process.stderr if (found := re.search(r"127.0.0.1:(\d+)", line))
            )
            assert load_site(tmp_path / "site.toml").pmus[0].source == f"tcp://127.0.0.1:{port}"
            with socket.create_connection(("127.0.0.1", port), timeout=60) as link:
                decoder = Decoder()

                def answer(command):
                    link.sendall(encode_command(1, command))
                    while not (events := decoder.feed(link.recv(65536))):
                        pass
                    return events

                assert [type(each) for each in answer(Command.SEND_CFG2)] == [ConfigurationFrame]
                assert [each.kind for each in answer(Command.SEND_CFG3)] == [3]
                (header,) = answer(Command.SEND_HEADER)
                assert isinstance(header, HeaderFrame) and "simulated" in header.text
                frame = answer(Command.START)[0]
                assert isinstance(frame, DataFrame) and frame.reports[0].synchronised
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["--event", "sagg@1"], "did you mean sag"),
        (["--event", "trip"], "trip@5"),
        (["--event", "trip@9", "--seconds", 5], "run longer"),
        (["-o", "x.parquet"], ".c37"),
    ],
)
def test_a_faulty_request_gets_one_line(arguments, words):
    assert_one_line_error(tinypmu("simulate", *arguments), words)
