"""Files that are not what their place or their name says."""

import pytest

from stream_support import recording, stream
from support import assert_one_line_error, tinypmu
from tinypmu.errors import UserError
from tinypmu.firmware.settings_file import load_settings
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
