import csv
import io
import json
import os
import signal
import subprocess

import numpy as np
import pytest

from recorded import START_S, assert_true, comtrade_parts, csv_text, save, save_comtrade, times
from support import TINYPMU, assert_one_line_error, real_data, tinypmu
from tinypmu.cli.replay import replay
from tinypmu.errors import UserError
from tinypmu.phasors.phasor_csv import read_phasors


@pytest.mark.parametrize("name", ["gen_50hz_5760.cfg", "gen_60hz_5760.cfg"])
def test_a_real_recording_with_no_options_agrees_with_the_fit(name):
    fit = json.loads(real_data("waveforms/reference.json").read_text())[name]
    result = tinypmu("replay", real_data(f"waveforms/{name}"))
    assert result.returncode == 0, result.stderr
    rows = [row for row in csv.DictReader(io.StringIO(result.stdout)) if row["channel"] == "V1"]
    first_s, last_s = float(rows[0]["time"]) + np.array(fit["window_s"])
    rows = [row for row in rows if first_s <= float(row["time"]) <= last_s]
    assert len(rows) >= fit["nominal_hz"] - 1 and {row["stat"] for row in rows} == {"0x0000"}
    assert np.mean([float(row["magnitude"]) for row in rows]) == pytest.approx(fit["v1_volts"], rel=1e-3)
    assert np.mean([float(row["freq_hz"]) for row in rows]) == pytest.approx(fit["f_hz"], abs=5e-3)


def test_the_options(tmp_path):
    path = save_comtrade(
        tmp_path, *comtrade_parts(times(2400, 2), names=("x", "y", "z"), rates=[(999, 4800)])
    )
    output, picture = save(tmp_path, "old", "out.csv"), tmp_path / "out.png"
    options = "--nominal 50 --class m --report-rate 25 --channels x,y,z --primary --rate 2400 --id 7"
    result = tinypmu("replay", path, "-o", output, "--plot", picture, *options.split())
    assert result.returncode == 0 and not result.stdout
    assert "class M" in result.stderr and "Warning" not in result.stderr
    reports = list(read_phasors(output))
    assert_true(reports, START_S, rms=23_000, tve=1e-3)
    assert {report.pmu for report in reports} == {7}
    assert np.diff([report.time_s for report in reports]) == pytest.approx(0.04, abs=1e-6)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_list_is_scaled_and_nothing_is_measured(tmp_path, capsys):
    replay(save(tmp_path, csv_text()), list_only=True, scale="10")
    assert [line.split()[1:3] for line in capsys.readouterr().out.splitlines()[1:4]] == [
        [name, "2300"] for name in ("va", "vb", "vc")
    ]


def test_a_fault_in_the_last_row_is_one_line_and_spares_the_old_output(tmp_path):
    path = save(tmp_path, csv_text(header="time,CH1,CH2,CH3") + "0.3,1,2,oops\n")
    output = save(tmp_path, "old", "out.csv")
    assert_one_line_error(tinypmu("replay", path, "-o", output), "line 722", "oops")
    assert output.read_text() == "old"


@pytest.mark.parametrize("target", ["wave.cfg", "wave.dat", "link.csv", "hard.csv", "pps.csv"])
def test_no_input_is_overwritten(tmp_path, target):
    path = save_comtrade(tmp_path, *comtrade_parts())
    pulses = save(tmp_path, f"local_time,utc\n{START_S}.1,{START_S}\n", "pps.csv")
    (tmp_path / "link.csv").symlink_to("wave.dat")
    (tmp_path / "hard.csv").hardlink_to(path)
    before = (tmp_path / target).read_bytes()
    with pytest.raises(UserError, match="would overwrite"):
        replay(path, output=tmp_path / target, pps=pulses)
    assert (tmp_path / target).read_bytes() == before


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"file": "absent.csv"}, "cannot read absent.csv"),
        ({"file": "."}, "folder"),
        ({"file": "pipe"}, "pipe"),
        ({"output": "absent/out.csv"}, "cannot write"),
        ({"output": "same.png", "plot": "same.png"}, "would overwrite"),
        ({"plot": "out.bmp"}, "end its name in .png"),
        ({"plot": "absent/out.png"}, "folder that exists"),
        ({"nominal": 400}, "50 or 60"),
        ({"pmu_class": "X"}, "P or M"),
        ({"report_rate": 7}, "one of 1, 2, 4"),
        ({"id_code": 0}, "ID code"),
        ({"rate": float("nan")}, "--rate"),
        ({"scale": "1,2,3"}, "--scale"),
        ({"scale": "0"}, "--scale"),
        ({"list_only": True, "output": "out.csv"}, "--list"),
        ({"primary": True}, "not COMTRADE"),
    ],
)
def test_a_mistake_is_named(tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    os.mkfifo("pipe")
    paths = {name: type(tmp_path)(options[name]) for name in ("file", "output", "plot") if name in options}
    with pytest.raises(UserError, match=words):
        replay(**{"file": save(tmp_path, csv_text()), **options, **paths})


def test_ctrl_c_leaves_whole_reports(tmp_path):
    path = save_comtrade(tmp_path, *comtrade_parts(times(800, 900), rates=[(800, 720_000)]))
    output = tmp_path / "out.csv"
    with subprocess.Popen(
        [*TINYPMU, "replay", path, "-o", output],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as process:
        while process.poll() is None and not (output.exists() and output.stat().st_size > 10_000):
            os.sched_yield()
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert output.read_bytes().endswith(b"0x0000\n")
    assert {tuple(report.phasors) for report in read_phasors(output)} == {("V1", "VA", "VB", "VC")}
