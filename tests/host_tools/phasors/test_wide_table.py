"""Phasor tables as historians export them."""

import cmath
import math
import random
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorded import save
from support import shared_case
from tinypmu.errors import UserError
from tinypmu.estimation import recorded
from tinypmu.phasors.table_files import table_reports
from tinypmu.site import Channel, Pmu, Site

START_S = 1709632800  # 2024-03-05 10:00 UTC


def site_of(*names):
    """A PMU for each list of channel names."""
    pmus = (Pmu(k, "1", tuple(Channel(n, "voltage", "1") for n in own)) for k, own in enumerate(names, 1))
    return Site(tuple(pmus), path=Path("site.toml"))


def reports_of(path, site=None):
    return list(table_reports(path, site, lambda _: None))


@pytest.mark.parametrize(("name", "stem"), [("historian", "NORTH:V1"), ("upmu", "L1"), ("date_time", "0")])
def test_the_estimator_gets_what_the_long_file_gives(name, stem):
    path = shared_case(f"files/wide_{name}.csv")
    ours, theirs = (
        recorded(site_of([stem]), path),
        recorded(site_of(["V1"]), path.with_name("phasors_long_ok.csv")),
    )
    for a, b in zip(ours, theirs, strict=True):
        assert a.time_s == pytest.approx(b.time_s, abs=1e-6)
        assert a.reports[1].phasors[stem] == pytest.approx(b.reports[1].phasors["V1"])
    with pytest.raises(UserError, match=f"has the phasors '{stem}'.*voltage = \"{stem}\""):
        list(recorded(site_of(["V1"]), path))


_SPELLINGS = [
    ("{} Magnitude", "{} Angle", 1, 1),
    ("{}_mag_kV", "{}_ang_rad", 1e3, math.degrees(1)),
    ("{}.Mag (kV)", "{}.Phase Angle (deg)", 1e3, 1),
    ("Magnitude {}", "Angle {}", 1, 1),
    ("{}MAG", "{}ANG", 1, 1),
    ("{}:RMS [V]", "{}:Phase [°]", 1, 1),
    ("{}M", "{}A", 1, 1),
    ("{} Mag（kV）", "{} Ang", 1e3, 1),
]
_TIMES = [
    (["Timestamp"], lambda t: [f"{t:%Y-%m-%d %H:%M:%S.%f}"[:-3]]),
    (["Date", "Time"], lambda t: [f"{t:%Y/%m/%d}", f"{t:%H:%M:%S.%f}"]),
    (["Date (dd/mm/yyyy)", "Time"], lambda t: [f"{t:%d/%m/%Y}", f"{t:%H:%M:%S.%f}"]),
    (["Time (mm/dd/yyyy hh:mm:ss)"], lambda t: [f"{t:%m/%d/%Y %I:%M:%S.%f %p}"]),
    (["DateTime"], lambda t: [f"{t:%d-%b-%y %H:%M:%S.%f}"]),
    (["time (ns)"], lambda t: [f"{round(t.timestamp() * 1e6)}000"]),
    (["UTC"], lambda t: [t.isoformat()]),
]


@pytest.mark.parametrize("seed", range(40))
def test_any_spelling_order_and_separator(tmp_path, seed):
    chance = random.Random(seed)
    stems = chance.sample(["MAGNOLIA:V1", "ORANGE:VA", "Bus 2 Va", "L1", "I1_2", "Amagasaki V", "Süd U1"], 4)
    magnitude, angle, volts, degrees = _SPELLINGS[seed % len(_SPELLINGS)]
    time_names, stamp = chance.choice(_TIMES)
    rate, delimiter, rows, truth = chance.choice([25, 30, 60]), chance.choice(",;\t"), [], []
    for step in range(12):
        phasors = {stem: cmath.rect(chance.uniform(1, 4e5), chance.uniform(-3, 3)) for stem in stems}
        row = dict(zip(time_names, stamp(datetime.fromtimestamp(START_S + step / rate, UTC)), strict=True))
        for stem, phasor in phasors.items():
            for name, value in (
                (magnitude, abs(phasor) / volts),
                (angle, math.degrees(cmath.phase(phasor)) / degrees),
            ):
                row[name.format(stem)] = repr(value).replace(".", "," if delimiter == ";" else ".")
        rows.append(row | {"Comment": "fine", "Frequency (Hz)": "60"})
        truth += [{stem: phasors[stem] for stem in own} for own in (stems[:1], stems[1:3])]
    names = chance.sample(list(rows[0]), len(rows[0]))
    lines = [names, *([row[name] for name in names] for row in chance.sample(rows, len(rows)))]
    text = "".join(delimiter.join(line) + chance.choice(["\n", "\r\n"]) for line in lines)
    path = save(tmp_path, text.encode(chance.choice(["utf-8", "utf-16", "utf-8-sig"])))
    reports = reports_of(path, site_of(stems[:1], stems[1:3]))
    assert [r.time_s - START_S for r in reports[::2]] == pytest.approx(
        [k / rate for k in range(12)], abs=1e-6
    )
    assert [(r.pmu, r.freq_hz) for r in reports] == [(1, 60), (2, 60)] * 12
    assert all(r.phasors == pytest.approx(own, rel=1e-9) for r, own in zip(reports, truth, strict=True))


TWO = (
    "Timestamp,N:Status,N:Freq,N:dF/dt,N:V1 Mag,N:V1 Ang,N:MW,S:Status,S:Freq,S:V1 Mag,S:V1 Ang\n"
    "2024-03-25 10:00:00.0,0,50.01,0.1,100,0,7.5,49152,50.02,200,90\n"
    "2024-03-25 10:00:00.1,Good,50.03,0.2,101,0,7.6,,,,\n"
)


@pytest.mark.parametrize("site", [None, site_of(["N:V1"], ["s:v1"])])
def test_each_device_has_its_own_frequency_and_status(tmp_path, site):
    reports = reports_of(save(tmp_path, TWO), site)
    assert [(r.pmu, r.freq_hz, r.valid, r.analogs) for r in reports] == [
        (1, 50.01, True, {"N:MW": 7.5}),
        (2, 50.02, False, {}),
        (1, 50.03, True, {"N:MW": 7.6}),
    ]
    assert reports[0].rocof_hz_s == 0.1 and math.isnan(reports[1].rocof_hz_s)


def test_files_with_the_same_stems_are_told_apart_by_name(tmp_path):
    paths = [
        save(tmp_path, f"time,L1MAG,L1ANG\n0,{k},0\n0.1,{k},0\n", f"{n}.csv") for k, n in enumerate("ab", 1)
    ]
    first, _ = recorded(site_of(["a:L1"], ["b:L1"]), paths)
    assert [report.phasors for report in first.reports.values()] == [{"a:L1": 1}, {"b:L1": 2}]
    with pytest.raises(UserError, match='both name.*"a:L1"'):
        list(recorded(site_of(["L1"], ["L1"]), paths))


def test_a_day_over_twelve_settles_the_order_of_dates(tmp_path):
    path = save(tmp_path, "Date,Time,VM,VA\n31/03/2024,23:59:59,1,0\n01/04/2024,00:00:00,1,0\n")
    assert [report.time_s for report in reports_of(path)] == [1711929599, 1711929600]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            TWO.replace("2024-03-25", "03/05/2024"),
            r"line 2.*day or the month first.*Timestamp \(dd/mm/yyyy\)",
        ),
        (TWO.replace("00.1,", "00.0,"), "two different rows.*round the times"),
        (TWO.replace("101", "1O1"), "line 3.*'1O1' in column 'N:V1 Mag'"),
        (TWO.replace("N:V1 Ang", "N:V1 Ang (grad)"), "in 'grad'; convert it to degrees"),
        (TWO.replace(" Ang", " X"), "no pair of magnitude and angle columns"),
        (TWO.replace("S:V1", "N:V1"), "two .*columns"),
        (TWO.replace("Timestamp", "Row"), "no column time"),
        ("time,V mag,V ang\n0,1,3.0\n1,1,3.1\n2,1,-3.1\n3,1,-3.0\n", "seems to be in radians"),
    ],
)
def test_faults_are_named(tmp_path, content, words):
    with pytest.raises(UserError, match=words):
        reports_of(save(tmp_path, content))


@given(st.integers(0, len(TWO)), st.integers(0, 9), st.text(',;"\n.:-e09 MagAn(', max_size=6))
def test_any_damage_gives_reports_or_one_line(tmp_path_factory, at, count, text):
    path = save(tmp_path_factory.getbasetemp(), TWO[:at] + text + TWO[at + count :], "damaged.csv")
    try:
        times_s = [report.time_s for report in reports_of(path)]
    except UserError as error:
        assert str(path) in str(error)
    else:
        assert times_s == sorted(times_s)
