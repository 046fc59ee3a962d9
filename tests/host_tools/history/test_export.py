"""Each kind of file reads back the same."""

import io
import math
import sys

import numpy as np
import pandas as pd
import pytest

import tinypmu
from stream_support import EPOCH, RATE, frame, recording, stream
from support import assert_one_line_error, real_data, shared_case
from support import tinypmu as command
from tinypmu.c37118 import AnalogChannel, DigitalWord, encode_configuration, encode_data
from tinypmu.c37118.data import ReportWithDigitals
from tinypmu.errors import UserError
from tinypmu.estimation import recorded
from tinypmu.history.export import Table, export
from tinypmu.history.recording import Recording
from tinypmu.history.window import Window
from tinypmu.phasors import spool
from tinypmu.site import Pmu, Site
from tinypmu.views.history_plot import draw, figure_of


@pytest.fixture
def folder(tmp_path):
    """A PMU with every kind of channel and awkward names, and a concentrator whose channels change."""
    analogs = tuple(map(AnalogChannel, ("TIME_UNCERT_US", "=P, net")))
    form = stream(
        5, names=("V1", "Bus; I"), analogs=analogs, digitals=(DigitalWord(("BREAKER", *[""] * 15)),)
    )
    reports = [
        ReportWithDigitals(
            *(EPOCH + k / RATE, 5, {"V1": 230 * 1j**k * (0.5 if k == 70 else 1), "Bus; I": k + 0.1}),
            *(50 + k / 999, 0.5, 0x2200 * (k < 9) | 0xC000 * (k == 3)),
            *({"TIME_UNCERT_US": math.inf if k < 9 else 0.25, "=P, net": -k / 7}, (k > 40,)),
        )
        for k in range(100)
    ]
    (folder := tmp_path / "recorded").mkdir()
    (folder / "a.c37").write_bytes(
        encode_configuration(form) + b"".join(encode_data(form, [r]) for r in reports)
    )
    changed = stream(7, 9, names=("VB", "VA"))
    (folder / "b.c37").write_bytes(recording(stream(7, 9), range(50)) + recording(changed, range(50, 120)))
    return folder


def exported(source, output, start=None, end=None, pmus=None):
    export(Recording(source, Window.of(start, end), pmus), output, draw)
    return output


def assert_same(ours, theirs, tolerance=1e-8):
    pd.testing.assert_frame_equal(ours, theirs, check_like=True, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".c37"])
@pytest.mark.parametrize("choice", [{}, {"start": EPOCH + 0.5, "end": EPOCH + 1.5, "pmus": [5, 9]}])
def test_it_reads_back_the_same(folder, tmp_path, monkeypatch, suffix, choice):
    monkeypatch.setattr(spool, "RUN_BYTES", 5000)
    table = tinypmu.read(folder, **choice)
    assert len(table) == (100 if choice else 340)
    assert_same(tinypmu.read(exported(folder, tmp_path / f"out{suffix}", **choice)), table)
    assert [path.name for path in sorted(tmp_path.iterdir())] == [f"out{suffix}", "recorded"]


def test_other_programs_read_it(folder, tmp_path):
    table = tinypmu.read(folder)
    assert_same(pd.read_parquet(exported(folder, tmp_path / "out.parquet")), table, 0)
    lines = exported(folder, tmp_path / "out.csv", pmus=[5]).read_text().splitlines()
    assert lines[:2] == [
        "time,pmu,valid,synchronised,predicted,freq_hz,rocof_hz_s,stat,V1.magnitude,V1.angle_deg,"
        '"Bus; I.magnitude","Bus; I.angle_deg",TIME_UNCERT_US,"\'=P, net",BREAKER',
        "1797000000.000000,5,1,0,1,50,0.5,0x2200,230,0,0.100000001,0,inf,0,0",
    ]


def test_frames_keep_every_bit_and_come_in_order_once(tmp_path):
    form = stream(7)
    (source := tmp_path / "a.c37").write_bytes(recording(form, [0, 1, 3, 2, 3, 4]) + frame(form, 5)[:20])
    assert exported(source, tmp_path / "b.c37", start=EPOCH + 0.02).read_bytes() == recording(
        form, range(1, 5)
    )


def test_a_table_becomes_frames(folder, tmp_path):
    frames = exported(exported(folder, tmp_path / "out.csv", pmus=[5]), tmp_path / "out.c37")
    assert_same(tinypmu.read(frames), tinypmu.read(folder, pmus=5), 1e-6)


def test_a_real_concentrator_reads_back(tmp_path):
    source = real_data("c37118/C37.118_4in1PMU_TCP.pcap")
    frames = exported(source, tmp_path / "out.c37", end=tinypmu.read(source)["time"][40])
    assert_same(tinypmu.read(exported(frames, tmp_path / "out.csv")), tinypmu.read(frames))


def test_the_estimator_gets_the_same_reports(folder, tmp_path):
    site = Site((Pmu(5), Pmu(7)))
    ours, theirs = (list(recorded(site, path)) for path in (exported(folder, tmp_path / "out.csv"), folder))
    assert [(s.time_s, s.reports.keys()) for s in ours] == [(s.time_s, s.reports.keys()) for s in theirs]
    for a, b in ((x.reports[5], y.reports[5]) for x, y in zip(ours[:100], theirs, strict=False)):
        assert (a.stat, a.time_uncertainty_us) == (b.stat, b.time_uncertainty_us)
        assert a.phasors == pytest.approx(b.phasors)


def test_the_plot_keeps_a_sag_of_one_report_and_leaves_out_stray_dates(tmp_path):
    form, notes = stream(7, names=("VA",)), []
    volts = [230.0] * 9000
    volts[4321] = 99
    frames = [
        encode_data(form, [tinypmu.Report(EPOCH + k, 7, {"VA": v}, 50, 0, 0)]) for k, v in enumerate(volts)
    ]
    (source := tmp_path / "a.c37").write_bytes(
        recording(form, []) + frame(form, 0, epoch=0) + b"".join(frames)
    )
    with spool.Spool() as rows:
        voltage, *_ = figure_of(Table(Recording(source, Window(), note=notes.append), rows)).axes
    assert np.nanmin(voltage.lines[0].get_ydata()) == 99
    assert np.array(voltage.get_xlim()) * 86400 == pytest.approx([EPOCH, EPOCH + 8999], abs=1)
    assert notes == ["1 reports with far-off dates are not drawn"]


def test_the_plot_of_several_pmus_needs_no_pandas(folder, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert exported(folder, tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert exported(folder, tmp_path / "out.csv").exists()
    with pytest.raises(UserError, match=r"install tinypmu\[tables\]"):
        exported(folder, tmp_path / "out.parquet")
    with pytest.raises(UserError, match=r"install tinypmu\[tables\]"):
        tinypmu.read(folder)


@pytest.mark.parametrize(
    ("output", "choice", "words"),
    [
        ("old.xlsx", {}, "end its name in .csv, .parquet, .c37, .png"),
        ("old.csv", {"start": EPOCH + 60}, "holds nothing from 2026-12-11 14:41:00.*runs from about"),
        ("old.c37", {"pmus": [8]}, "holds no PMU 8; choose from 5, 7, 9"),
        ("recorded/a.c37", {}, "would overwrite the source"),
    ],
)
def test_a_fault_is_named_and_spares_the_old_file(folder, tmp_path, output, choice, words):
    if not (path := tmp_path / output).exists():
        path.write_text("old")
    before = path.read_bytes()
    with pytest.raises(UserError, match=words):
        exported(folder, path, **choice)
    assert path.read_bytes() == before and not list(tmp_path.rglob("*.part"))


@pytest.mark.parametrize(
    ("name", "words"),
    [("phasor_comtrade.cfg", "COMTRADE"), ("three_phase.mat", "MAT"), ("sampled_values.pcap", "replay")],
)
def test_a_foreign_file_is_named(tmp_path, name, words):
    with pytest.raises(UserError, match=words):
        exported(shared_case(f"files/{name}"), tmp_path / "out.csv")


def test_the_command(tmp_path):
    result = command("export", shared_case("streams/breaker.c37"), "--id", 5, "-o", tmp_path / "out.csv")
    table = pd.read_csv(io.StringIO((tmp_path / "out.csv").read_text()))
    assert result.returncode == 0 and table["MW"].notna().all() and set(table["BREAKER"]) == {0, 1}
    assert_one_line_error(
        command("export", tmp_path / "out.csv", "-o", tmp_path / "no" / "a.csv"), "cannot write"
    )
