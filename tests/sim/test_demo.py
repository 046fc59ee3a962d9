import csv
import re
import signal
import subprocess
import time

import numpy as np
import pytest
from rich.console import Console

from stream_support import until
from support import TINYPMU, assert_one_line_error, tinypmu
from tinypmu.estimators import make_estimator
from tinypmu.report import Snapshot
from tinypmu_sim.demo.scenario import BUSES, demo_rig, demo_world
from tinypmu_sim.demo.score import METHODS, Score
from tinypmu_sim.demo.view import _screen
from tinypmu_sim.micropython_process import find_micropython
from web_support import WithPage, state


def test_the_lost_gps_and_the_tripped_line_are_named_and_corrected(tmp_path):
    def page_when_corrected():
        now = state(demo.url, "after=99999")["now"]
        return (
            any("clock error corrected" in pmu["remarks"] and pmu["pmu"] == 9 for pmu in now["pmus"]) and now
        )

    with WithPage("demo", "--seconds", 12, "-o", tmp_path / "states.csv", stdout=subprocess.PIPE) as demo:
        page = until(lambda: time.sleep(0.1) or page_when_corrected())
        output = demo.process.stdout.read()
        assert demo.process.wait() == 0, demo.log
    assert ("runs in MicroPython" in demo.log) == bool(find_micropython())
    (nine,) = [pmu for pmu in page["pmus"] if pmu["pmu"] == 9]
    assert "unsynchronised" in nine["alarms"] and nine["clock"].startswith("holdover")

    joint_deg, wls_deg = map(float, re.findall(r"angle ([\d.]+) deg", output))
    assert joint_deg < 20 / 60 and joint_deg < wls_deg / 5  # a sensor alone may be 20 minutes off
    assert 9 <= float(re.search(r"line 2-3 at ([\d.]+) s", output)[1]) < 9.2
    estimated_us, true_us = map(float, re.findall(r"([+-][\d.]+) us", output))
    # A sensor's 20 minutes are 15 us, and a trip changes how much of them passes for the clock's error.
    assert "named PMU 9" in output and true_us > 8 and abs(estimated_us - true_us) < 15

    rows = list(csv.DictReader((tmp_path / "states.csv").read_text().splitlines()))
    clock_us, last = [row["clock_error_us"] for row in rows if row["bus"] == "9"], rows[-14:]
    assert float(clock_us[-1]) - float(clock_us[-46]) == pytest.approx(
        1.5 * 2, rel=0.5
    )  # its crystal's 2 ppm
    assert [row["bus"] for row in last if "open:2-3" in row["flag"]] == ["2", "3"]
    assert not any(word in row["flag"] for row in last for word in ("bad", "suspect"))
    # The set points of the IEEE case's generators.
    assert np.allclose(
        [float(last[bus - 1]["vm_pu"]) for bus in (1, 2, 3, 6, 8)], [1.06, 1.045, 1.01, 1.07, 1.09], atol=5e-3
    )


def test_ctrl_c_leaves_the_file_whole(tmp_path):
    command = [*TINYPMU, "demo", "--seconds", "600", "-o", tmp_path / "states.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "worst angle error" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    assert "RMS error" in output and "Traceback" not in errors
    rows = (tmp_path / "states.csv").read_text().split("\n")
    assert rows[-1] == "" and len(rows) % 14 == 2


def test_the_terminal_view_fits_80_by_24():
    world, epoch = demo_world(3), 10**9
    reports = {pmu.id: demo_rig(world, pmu, epoch, 0.9, 2.5).run().reports[-1] for pmu in world.site.pmus}
    snapshot, score = Snapshot(reports[2].time_s, reports), Score(world, epoch)
    score.add(snapshot, {name: make_estimator(world.site, name).update(snapshot) for name in METHODS})
    console = Console(width=80, record=True)
    console.print(_screen(score, score.estimate, dict.fromkeys(BUSES, "MicroPython"), is_roomy=False))
    lines = console.export_text().splitlines()
    # Above it stand the command, four lines of introduction and the page's address.
    assert len(lines) + 6 <= 24 and "…" not in "".join(lines)
    assert [line.split()[0] for line in lines[3:-1]] == [str(bus) for bus in range(1, 15)]


def test_too_short_a_run_is_refused():
    assert_one_line_error(tinypmu("demo", "--seconds", 1), "--seconds")
