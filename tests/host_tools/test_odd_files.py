"""Files that are not what their place or their name says."""

import os
from pathlib import Path

import pytest
import soundfile

from recorded import times, waves
from stream_support import recording, stream
from support import assert_one_line_error, shared_case, tinypmu
from tinypmu.cli.export import export
from tinypmu.cli.replay import replay
from tinypmu.errors import UserError
from tinypmu.firmware.settings_file import load_settings
from tinypmu.phasors.table_files import table_reports
from tinypmu.site import load_site

NESTED = {
    "lists": "a = " + "[" * 5000 + "]" * 5000,
    "lists that parse": "id = " + "[" * 50 + "]" * 50,
    "tables": "a = " + "{a = " * 2000 + "1" + "}" * 2000,
    "keys": "a." * 30000 + "a = 1",
    "headers": "[" + '"a" . ' * 9000 + "a]",
}


@pytest.mark.parametrize("load", [load_site, load_settings])
@pytest.mark.parametrize("kind", NESTED)
def test_deep_nesting_gets_one_short_line(tmp_path, load, kind):
    (tmp_path / "a.toml").write_text(NESTED[kind])
    with pytest.raises(UserError, match="too deeply"):
        load(tmp_path / "a.toml")


@pytest.mark.parametrize("load", [load_site, load_settings])
def test_a_huge_file_is_refused_unread(tmp_path, load):
    with (tmp_path / "a.toml").open("wb") as file:
        file.truncate(3 * 2**30)
    with pytest.raises(UserError, match="is over .* KB"):
        load(tmp_path / "a.toml")


@pytest.mark.parametrize(("name", "remedy"), [("x.parquet", "tinypmu export"), ("x.CFG", "x.csv")])
def test_csv_is_not_written_under_the_name_of_another_format(tmp_path, name, remedy):
    (tmp_path / "a.c37").write_bytes(recording(stream(7), range(5)))
    assert_one_line_error(tinypmu("monitor", tmp_path / "a.c37", "-o", tmp_path / name), "writes CSV", remedy)
    assert not (tmp_path / name).exists()


@pytest.mark.parametrize("load", [load_site, load_settings])
@pytest.mark.parametrize("line", ["name =\xa0'a'", "name = “a”"])
def test_characters_pasted_from_a_page_are_named(tmp_path, load, line):
    (tmp_path / "a.toml").write_text(line, "utf-8")
    with pytest.raises(UserError, match="non-breaking or curly"):
        load(tmp_path / "a.toml")


def test_an_awkward_name_goes_through_every_library(tmp_path, monkeypatch):
    """A zip archive from Windows leaves names that are not UTF-8."""
    monkeypatch.chdir(tmp_path)
    stem = "bay:1 [é] " + os.fsdecode(b"\x8f\x91")
    soundfile.write("a.wav", waves(times(), rms=0.5), 2400)
    replay(Path("a.wav").rename(f"{stem}.WAV"), Path(f"{stem}.CSV"), plot=Path(f"{stem}.PNG"))
    export(f"{stem}.CSV", Path(f"{stem}.PARQUET"))
    export(f"{stem}.PARQUET", Path(f"{stem}.PNG"))
    *_, last = table_reports(Path(f"{stem}.PARQUET"))
    assert abs(last.phasors["V1"]) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "count", "note"), [("capture.pcap.gz", 10, ""), ("float_freq_deviation.c37", 20, "deviation")]
)
def test_monitor_reads_the_shared_streams(name, count, note):
    result = tinypmu("monitor", shared_case(f"files/{name}"))
    rows = [line.split(",") for line in result.stdout.splitlines()[1:]]
    assert [(float(row[3]), float(row[5])) for row in rows] == [pytest.approx((63_500, 50.02))] * count
    assert note in result.stderr
