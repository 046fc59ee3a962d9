import cmath
import math
import random

import pytest

from recorded import save
from tinypmu.errors import UserError
from tinypmu.phasors import spool
from tinypmu.phasors.phasor_csv import PhasorWriter, read_phasors
from tinypmu.report import Report

HEADER = "time,pmu,channel,magnitude,angle_deg,freq_hz,rocof_hz_s,stat\n"
ROW = "1797000000.016667,7,V1,63498.2,-12.031,59.9981,0.004,0x2000\n"
CLEAN = HEADER + ROW
REPORT = Report(
    1797000000.016667, 7, {"V1": cmath.rect(63498.2, math.radians(-12.031))}, 59.9981, 0.004, 0x2000
)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("63498", "63.498"),
        f"Export\n\n{HEADER.upper()}\n{ROW},,,,,,,\n",
        CLEAN + CLEAN,
        CLEAN.replace("angle_deg", "Angle (°)").replace("0x2000", "8192").encode("cp1252"),
        CLEAN.replace("magnitude", "Magnitude [kV]").replace("63498.2", "63.4982"),
        CLEAN.replace("angle_deg", "angle_rad").replace("-12.031", repr(math.radians(-12.031))),
        CLEAN.replace("1797000000.016667", "2026-12-11T14:40:00.016667Z"),
        CLEAN.replace("time", "time_ms").replace("1797000000.016667", "1797000000016.667"),
    ],
)
def test_each_way_to_save(tmp_path, content):
    (report,) = read_phasors(save(tmp_path, content))
    assert report.phasors == pytest.approx(REPORT.phasors, rel=1e-12)
    report.phasors = REPORT.phasors
    assert report == REPORT


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("angle_deg", "phase"), "no column angle"),
        (CLEAN.replace("63498.2", '"63,498"'), "decimals or thousands"),
        (CLEAN.replace("0x2000", "good"), "line 2.*not a STAT word"),
        (CLEAN.replace(",7,", ",7.5,"), "not a whole number"),
        (CLEAN + ROW.replace("63498.2", "1"), "line 3.*second, different V1"),
    ],
)
def test_faults_are_named(tmp_path, content, words):
    with pytest.raises(UserError, match=words):
        list(read_phasors(save(tmp_path, content)))


def test_rows_in_any_order_are_sorted_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "RUN_BYTES", 4000)
    keys = [(time_s, pmu) for time_s in range(200) for pmu in (2, 10)]
    rows = [f"{time_s},{pmu},{name},{time_s},0,50,0,0\n" for time_s, pmu in keys for name in ("V1", "I1")]
    random.Random(1).shuffle(rows)
    reports = list(read_phasors(save(tmp_path, HEADER + "".join(rows))))
    assert [(report.time_s, report.pmu) for report in reports] == keys
    assert all(report.phasors == {"V1": report.time_s, "I1": report.time_s} for report in reports)


def test_what_is_written(tmp_path):
    path = save(tmp_path, "old " * 100)
    with PhasorWriter(path) as writer:
        writer.write(REPORT)
    assert path.read_text() == HEADER + "1797000000.016667,7,V1,63498.2,-12.0310,59.99810,0.0040,0x2000\n"


def test_a_devices_channel_names_come_back_and_run_no_formula(tmp_path):
    phasors = dict.fromkeys(["=1+1", 'Bus "A", left', "母线"], 1 + 0j)
    with PhasorWriter(tmp_path / "out.csv") as writer:
        writer.write(Report(1.0, 1, phasors, 50.0, 0.0, 0))
    assert ",=" not in (tmp_path / "out.csv").read_text(encoding="utf-8")
    assert next(read_phasors(tmp_path / "out.csv")).phasors == phasors


def test_a_failure_before_the_first_report_changes_nothing(tmp_path):
    old, new = save(tmp_path, "old"), tmp_path / "new.csv"
    for path in (old, new):
        with pytest.raises(UserError), PhasorWriter(path):
            raise UserError("unreadable")
    assert old.read_text() == "old" and not new.exists()
