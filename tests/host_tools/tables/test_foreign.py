import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
import scipy.io

from recorded import comtrade_parts, csv_text, replayed, save, save_comtrade
from support import shared_case
from tinypmu.errors import UserError
from tinypmu.links.reading import read_reports


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


NOISE = np.random.default_rng(0).integers(0, 160, 3000, np.uint8).tobytes()
FOREIGN = {
    "new.mat": (written(lambda file: scipy.io.savemat(file, {"v": np.ones(9)})), "MAT-file; export"),
    "old.mat": (
        written(lambda file: scipy.io.savemat(file, {"v": np.sin(range(99))}, format="4")),
        "MAT-file",
    ),
    "a.npy": (written(lambda file: np.save(file, np.ones(9))), "NumPy"),
    "a.tdms": (b"TDSm\x0e\0\0\0\x69\x12\0\0" + NOISE, "TDMS file; export"),
    "a.csv.gz": (gzip.compress(csv_text().encode()), "unpack"),
    "a.csv.bz2": (bz2.compress(csv_text().encode()), "unpack"),
    "a.csv.xz": (lzma.compress(csv_text().encode()), "unpack"),
    "event.txt": (b'\x02"FID","0143"\r\n"FID=SEL-000","0A02"\r\n"VA(V)","VB(V)"\r\n1,2\r\n', "SEL event"),
    "pointer.csv": ("version https://git-lfs.github.com/spec/v1\nsize 5\n", "git lfs pull"),
    "page.csv": ("\n<!DOCTYPE html>\n<html>", "web page"),
    "a.json": ('[{"time": 1, "va": 2}]', "JSON"),
    "packets.csv": ('"No.","Time","Source","Destination"\n"1","0.0","a","b"\n', "Wireshark's list"),
    "a.wfm": (NOISE, "oscilloscope"),
    "a.xyz": (NOISE, "is binary"),
    "text.dat": (comtrade_parts(form="ASCII")[1], r"text\.cfg is missing"),
    "binary.dat": (comtrade_parts()[1], r"binary\.cfg is missing"),
    "config.txt": (comtrade_parts()[0], "end its name in .cfg"),
}


@pytest.mark.parametrize("read", [replayed, lambda path: list(read_reports(path))])
@pytest.mark.parametrize("name", FOREIGN)
def test_a_file_that_is_not_read_is_named(tmp_path, name, read):
    content, words = FOREIGN[name]
    with pytest.raises(UserError, match=words):
        read(save(tmp_path, content, name))


@pytest.mark.parametrize("suffix", [".cfg", ".dat"])
def test_a_reader_of_phasors_sends_comtrade_to_replay(tmp_path, suffix):
    with pytest.raises(UserError, match="COMTRADE record; .*tinypmu replay"):
        list(read_reports(save_comtrade(tmp_path, *comtrade_parts()).with_suffix(suffix)))


@pytest.mark.parametrize(
    ("name", "words"),
    [("three_phase.mat", "MAT-file"), ("relay_event.cev", "SEL"), ("phasor_comtrade.cfg", "of phasors.*CSV")],
)
def test_shared_cases(name, words):
    with pytest.raises(UserError, match=words):
        list(read_reports(shared_case(f"files/{name}")))


def test_a_table_may_be_named_dat(tmp_path):
    assert replayed(save(tmp_path, csv_text(), "wave.dat"))[0]
