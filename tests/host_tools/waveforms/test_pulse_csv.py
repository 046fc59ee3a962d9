import numpy as np
import pytest

from recorded import START_S, assert_true, csv_text, replayed, save, times, waves
from tinypmu.errors import UserError
from tinypmu.waveforms.pulse_csv import read_pulses

CLEAN = "local_time,utc\n0.25,1797000001\n1.25005,1797000002\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").upper().encode("utf-16"),
        "Zeitmarken für März\n\n".encode("cp1252") + CLEAN.replace(",", ";").replace(".", ",").encode(),
        "UTC,Local time (ms)\n2026-12-11T14:40:01Z,250\n\n2026-12-11T15:40:02+01:00,1250.05\n",
    ],
)
def test_each_way_to_save(tmp_path, content):
    pulses = read_pulses(save(tmp_path, content), pytest.fail)
    np.testing.assert_allclose(pulses, [[0.25, START_S + 1], [1.25005, START_S + 2]], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("local_time,utc\n", "no pulses"),
        ("local_time,gps\n1,2\n", "no column utc"),
        (CLEAN.replace("local_time,utc", "utc,local_time"), "not swapped"),
        (CLEAN + "1.1,1797000003\n", "line 4.*sort the rows"),
        (CLEAN + ",1797000003\n", "line 4.*holds no value"),
        ("local_time,utc\n0.25,1.797E+09\n1.25,1.797E+09\n2.25,1.797E+09\n", "same second"),
    ],
)
def test_faults_are_named(tmp_path, content, words):
    with pytest.raises(UserError, match=words):
        read_pulses(save(tmp_path, content), pytest.fail)


@pytest.mark.parametrize(("first_local_s", "gap"), [(0, slice(0)), (86400.3, slice(5000, 7000))])
def test_pulses_take_out_the_clocks_offset_and_skew(tmp_path, first_local_s, gap):
    def local_s(true_s):
        return first_local_s + (true_s - 0.6317) * (1 + 50e-6)

    elapsed_s = np.delete(times(1200, 9), gap)
    wave = csv_text(first_local_s + elapsed_s, waves(0.6317 + elapsed_s / (1 + 50e-6)))
    pulses = "local_time,utc\n" + "".join(f"{local_s(n):.9f},{START_S + n}\n" for n in range(-3, 12))
    reports, _ = replayed(save(tmp_path, wave), pps=save(tmp_path, pulses, "pps.csv"))
    assert not reports[0].synchronised
    assert reports[0].time_s == pytest.approx(START_S + 0.64, abs=0.021)
    locked = [report for report in reports if report.time_s > START_S + 7]
    assert all(report.synchronised for report in locked)
    assert_true(locked, START_S, least=120, tve=3e-4)


def test_pulses_of_another_clock_are_refused(tmp_path):
    pulses = save(tmp_path, CLEAN.replace("0.25,", "1.0,"), "pps.csv")
    with pytest.raises(UserError, match="no pulse during the recording"):
        replayed(save(tmp_path, csv_text()), pps=pulses)
