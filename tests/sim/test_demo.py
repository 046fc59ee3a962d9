import csv
import re
import signal
import subprocess

import numpy as np

from support import TINYPMU, assert_one_line_error, tinypmu
from tinypmu_sim.micropython_process import find_micropython


def test_the_pmu_that_loses_gps_is_named_and_corrected(tmp_path):
    result = tinypmu("demo", "--seconds", 11, "-o", tmp_path / "states.csv", timeout=240)
    assert result.returncode == 0, result.stderr
    assert ("runs in MicroPython" in result.stderr) == bool(find_micropython())

    joint_deg, wls_deg = map(float, re.findall(r"angle ([\d.]+) deg", result.stdout))
    assert joint_deg < 0.02 and joint_deg < wls_deg
    estimated_us, true_us = map(float, re.findall(r"([+-][\d.]+) us", result.stdout))
    assert "named PMU 9" in result.stdout and true_us > 8 and abs(estimated_us - true_us) < 1.5

    last = list(csv.DictReader((tmp_path / "states.csv").read_text().splitlines()))[-14:]
    # The set points of the IEEE case's generators.
    assert np.allclose(
        [float(last[bus - 1]["vm_pu"]) for bus in (1, 2, 3, 6, 8)], [1.06, 1.045, 1.01, 1.07, 1.09], atol=1e-3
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


def test_too_short_a_run_is_refused():
    assert_one_line_error(tinypmu("demo", "--seconds", 1), "--seconds")
