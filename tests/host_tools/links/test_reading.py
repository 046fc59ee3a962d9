"""Every kind of source opens in one place, and several merge by time."""

import pytest

from stream_support import EPOCH, frame, recording, report, steps_of, stream
from support import tinypmu
from tinypmu.estimation import recorded
from tinypmu.links import read_reports
from tinypmu.phasors.phasor_csv import PhasorWriter
from tinypmu.site import Pmu, Site


def write_csv(path, pmu, steps):
    with PhasorWriter(path) as writer:
        for step in steps:
            writer.write(report(pmu, step))
    return path


@pytest.mark.parametrize("pmus", [(7,), (7, 8)])
def test_a_frame_dated_far_ahead_does_not_hold_back_the_rest_of_its_file(tmp_path, pmus):
    ours = stream(*pmus)
    leap = frame(ours, 20, epoch=EPOCH + 86400)
    (tmp_path / "a.c37").write_bytes(recording(ours, range(20)) + leap + recording(ours, range(21, 600)))
    paths = [tmp_path / "a.c37", write_csv(tmp_path / "b.csv", 9, range(600))]
    notes = []
    snapshots = list(recorded(Site(tuple(map(Pmu, (*pmus, 9)))), paths, notes.append))
    assert steps_of(s.reports[7] for s in snapshots if 7 in s.reports) == [*range(20), *range(21, 600)]
    assert notes == [f"PMU {pmu}: reports set aside: 1 misdated" for pmu in pmus]


def test_a_file_is_known_by_its_content(tmp_path):
    (tmp_path / "dump.log").write_bytes(b"booting\r\n" + recording(stream(7), range(5)))
    assert steps_of(read_reports(tmp_path / "dump.log")) == [0, 1, 2, 3, 4]
    assert steps_of(read_reports(write_csv(tmp_path / "table.log", 7, range(5)))) == [0, 1, 2, 3, 4]


def test_monitor_counts_the_reports_of_a_phasor_csv(tmp_path):
    path = write_csv(tmp_path / "a.csv", 7, [0, 1, 2, 5, 6])
    result = tinypmu("monitor", path)
    assert result.stdout == path.read_text()
    assert "5 reports" in result.stderr and "2 missing" in result.stderr
