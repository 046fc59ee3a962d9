"""Whatever the bytes, replay ends soon, in little memory, with reports or with one line."""

import io
import re
import tracemalloc
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from merging_unit import frames, pcap
from recorded import combined, comtrade_parts, csv_text, replayed, save, save_comtrade, times, waves
from tinypmu.errors import UserError
from tinypmu.tables import text
from tinypmu.waveforms.replay import Options, Replay

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TIME_S = times(1200, 0.12)
RECORDS = [
    (form, *comtrade_parts(TIME_S, form=form, rates=rates, revision=2013, tail=["1", "+1,+1", "0,0"]))
    for form in ("ASCII", "BINARY", "BINARY32", "FLOAT32")
    for rates in ([(1200, 144)], [(0, 144)], [(1200, 100), (1201, 144)])
]
FIELDS = st.sampled_from(
    b"|0|-1|1|7|0.001|1e-9|1e-300|1e300|1e999|nan|inf|800|50000|99999|1000000000|4294967295|99999999999999999999"
    b'|x|,|"|\n|\0|\x1a|\xff\xfe|\xc2\xb2|ASCII|FLOAT32|kV|31/02/0000|99:99:99|9999-12-31T23:59:59Z'.split(
        b"|"
    )
)
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["field", "field", "field", "bytes", "drop", "cut"]), st.integers(0, 9999), FIELDS
    ),
    max_size=3,
)


def edited(content, edits):
    for kind, where, new in edits:
        at = where * 7919 % (len(content) + 1)
        if kind == "field":
            # The status channels' lines would take most edits, and nothing reads them.
            fields = [one for one in re.finditer(rb"\d+,Trip.*|([^,\r\n]+)", content) if one[1]]
            first, stop = fields[where % len(fields)].span() if fields else (0, 0)
            content = content[:first] + new + content[stop:]
        else:
            rest = {
                "bytes": new + content[at + len(new) :],
                "drop": content[at + 1 + where % 40 :],
                "cut": b"",
            }
            content = content[:at] + rest[kind]
    return content


@contextmanager
def peak_bytes():
    peak = []
    tracemalloc.start()
    try:
        yield peak
        peak.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Also loads, by a replay that interpolates, all that later ones would count as their memory."""
    folder = tmp_path_factory.mktemp("any")
    replayed(save_comtrade(folder, *RECORDS[-1][1:]))
    replayed(save(folder, csv_text()), channels=["va"])
    return folder


def assert_ends_well(path):
    sampled = []
    with peak_bytes() as peak:
        try:
            run = Replay(path, Options(), lambda _: None)
            for report in run.reports(lambda samples: sampled.append(len(samples.time_s))):
                assert not report.valid or np.isfinite([*report.phasors.values(), report.freq_hz]).all()
                assert sum(sampled) < 10**6  # counted, since a timer would fail on a busy machine
        except UserError as error:
            assert len(str(error)) < 1000
    assert peak[0] < 20e6


@settings(max_examples=250)
@given(st.sampled_from(RECORDS), EDITS, EDITS, st.booleans())
def test_damaged_comtrade(folder, record, config_edits, data_edits, is_combined):
    form, config, data = record
    config, data = edited(config.encode(), config_edits), edited(data, data_edits)
    if is_combined:
        assert_ends_well(save(folder, combined(config.decode("latin-1"), data, form), "wave.cff"))
    else:
        assert_ends_well(save_comtrade(folder, config, data))


@given(st.sampled_from(RECORDS), st.binary(max_size=400), st.booleans())
def test_arbitrary_bytes_as_comtrade(folder, record, noise, as_config):
    assert_ends_well(save_comtrade(folder, *((noise, record[2]) if as_config else (record[1], noise))))


@settings(max_examples=100)
@given(EDITS)
def test_damaged_csv(folder, edits):
    assert_ends_well(save(folder, edited(csv_text(TIME_S).encode(), edits)))


def sound(form):
    file = io.BytesIO()
    soundfile.write(file, waves(TIME_S) / 400, 1200, format=form)
    return file.getvalue()


ROWS = csv_text(TIME_S).splitlines()[1:]
OTHER_FORMATS = {
    "a.wav": sound("WAV"),
    "a.flac": sound("FLAC"),
    "a.pcap": pcap(frames(0.07, first=3900, per_frame=4, vlan=True)),
    "a.lvm": "\n".join(
        [
            "LabVIEW Measurement,",
            "Y_Unit_Label,V,V,V",
            "X0,0,0,0",
            "Delta_X,0.000833,,",
            "X_Value,x,y,z,Comment",
        ]
        + ["," + row.partition(",")[2] for row in ROWS]
    ).encode(),
    "a.csv": "\n".join(
        f"{'Record Length,144' if not at else ','},,{row}" for at, row in enumerate(ROWS)
    ).encode(),
}


@pytest.mark.parametrize("name", OTHER_FORMATS)
@settings(max_examples=25)
@given(edits=EDITS, head=st.lists(st.tuples(st.integers(0, 150), st.integers(0, 255)), max_size=2))
def test_damaged_files_of_the_other_formats(folder, name, edits, head):
    content = bytearray(OTHER_FORMATS[name])
    for at, value in head:
        content[at] = value
    assert_ends_well(save(folder, edited(bytes(content), edits), name))


def test_an_absurd_scale_is_no_signal(folder):
    config, data = comtrade_parts()
    _, notes = replayed(save_comtrade(folder, config.replace(",110,", ",1e-300,"), data), primary=True)
    assert "no signal" in notes


def test_a_billion_declared_samples_allocate_nothing(folder):
    path = save_comtrade(folder, *comtrade_parts(rates=[(2400, 10**9)]))
    with peak_bytes() as peak:
        assert replayed(path)[0]
    assert peak[0] < 10e6


@pytest.mark.parametrize("form", ["BINARY", "csv"])
def test_memory_does_not_grow_with_the_recording(folder, form, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 2**16)  # so that a short file has many chunks too
    peaks = []
    for seconds in (1.5, 4.5) if form == "csv" else (3, 12):
        time_s = times(19200, seconds)
        if form == "csv":
            path = save(folder, csv_text(time_s))
        else:
            path = save_comtrade(folder, *comtrade_parts(time_s, rates=[(19200, len(time_s))]))
        with peak_bytes() as peak:
            assert sum(one.valid for one in Replay(path, Options(), print).reports()) > 50 * seconds - 5
        peaks += peak
    assert peaks[1] < peaks[0] + 400_000  # the added times alone would take more


def test_scattered_rows_cannot_buy_hours_of_work(folder):
    time_s = (60 * np.arange(50)[:, None] - np.arange(50)[:, None] + times(50_000, 0.001)).ravel()
    with pytest.raises(UserError, match="under 1 % of its time"):
        replayed(save(folder, csv_text(time_s, waves(time_s))))


@pytest.mark.parametrize(
    ("name", "size", "words"),
    [
        ("huge.csv", text.MAX_FILE_BYTES + 1, "limit of 256 GiB"),
        ("long.csv", 2**32, "line 1: over the limit of 100,000 characters"),
        ("huge.cfg", 2**32, "limit of 8 MiB"),
        ("huge.cff", 2**32, "first 8 MiB"),
    ],
)
def test_limits_refuse_without_reading_the_file(folder, name, size, words):
    path = folder / name
    with open(path, "wb") as file, suppress(OSError):
        file.truncate(size)  # sparse
    if path.stat().st_size != size:
        pytest.skip("the file system has no sparse files")
    with peak_bytes() as peak, pytest.raises(UserError, match=words):
        replayed(path)
    path.unlink()
    assert peak[0] < 20e6
