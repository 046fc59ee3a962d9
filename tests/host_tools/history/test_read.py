"""Bulk decoding and seeking give what reading frame by frame gives, and what tshark gives."""

import cmath
import gzip
import random
import subprocess
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

import tinypmu
from stream_support import (
    EPOCH,
    RATE,
    assert_same_as_tshark,
    frame,
    frames_as_pcap,
    recording,
    stream,
    tshark_frames,
)
from support import real_data, shared_case
from tinypmu.c37118 import (
    AnalogChannel,
    DataFrame,
    DigitalWord,
    PhasorChannel,
    encode_configuration,
    encode_data,
)
from tinypmu.c37118.data import ReportWithDigitals, is_absent
from tinypmu.errors import UserError
from tinypmu.history import bulk
from tinypmu.history import recording as recording_module
from tinypmu.history.recording import Recording
from tinypmu.history.window import Window
from tinypmu.report import Report

HOUR = EPOCH // 3600 * 3600


def seconds(table):
    return table["time"].to_numpy("datetime64[us]").astype(np.int64) / 1e6


def steps(table):
    return np.round((seconds(table) - EPOCH) * RATE).astype(int).tolist()


def assert_same_as_frame_by_frame(table, path):
    reports = {}
    for report in tinypmu.read_reports(path):
        if not is_absent(report):
            reports.setdefault((round(report.time_s, 6), report.pmu), report)
    assert list(zip(seconds(table).tolist(), table["pmu"], strict=True)) == sorted(reports)
    expected = []
    for _, report in sorted(reports.items()):
        row = {"stat": report.stat, "valid": report.valid, "synchronised": report.synchronised}
        row |= {"predicted": report.predicted, "freq_hz": report.freq_hz, "rocof_hz_s": report.rocof_hz_s}
        for name, phasor in report.phasors.items():
            row |= {f"{name}.magnitude": abs(phasor), f"{name}.angle_deg": np.degrees(cmath.phase(phasor))}
        expected.append(row | report.analogs | report.digital_states)
    assert {name for row in expected for name in row} == set(table.columns[2:])
    for name in table.columns[2:]:
        theirs = [row.get(name, np.nan) for row in expected]
        np.testing.assert_allclose(table[name].to_numpy(float), np.array(theirs, float), 1e-12, 1e-12)


def rich_stream(data_format, *pmus):
    names = (PhasorChannel("V1", scale=1 if data_format & 2 else 9.5), PhasorChannel("I1", True, 1.0))
    word = DigitalWord(("BREAKER", "", "ALARM", *[""] * 13))
    return stream(
        *pmus,
        stream_id=900,
        names=names,
        analogs=(AnalogChannel("MW"),),
        digitals=(word,),
        format=data_format,
    )


def rich_frames(configuration, count, chance):
    def report(pmu, step):
        phasors = {
            "V1": cmath.rect(chance.uniform(0, 3e5), chance.uniform(-3, 3)),
            "I1": chance.randint(1, 999),
        }
        values = (
            50 + chance.uniform(-1, 1),
            chance.uniform(-2, 2),
            chance.choice([0, 0, 0x2000, 0x200, 0xC000]),
        )
        analogs, words = {"MW": chance.randint(-900, 900)}, (chance.getrandbits(16),)
        return ReportWithDigitals(EPOCH + step / RATE, pmu.pmu, phasors, *values, analogs, words)

    return [encode_data(configuration, [report(pmu, k) for pmu in configuration.pmus]) for k in range(count)]


@pytest.mark.parametrize("data_format", range(16))
def test_every_format_of_a_concentrator(tmp_path, data_format):
    configuration = rich_stream(data_format, 7, 9)
    frames = rich_frames(configuration, 20, random.Random(data_format))
    frames.append(encode_data(configuration, [Report(EPOCH + 1, 9, {}, 50, 0, 0)]))  # 7 is absent
    (path := tmp_path / "a.c37").write_bytes(encode_configuration(configuration) + b"".join(frames))
    table = tinypmu.read(path)
    assert ",".join(table.columns) == (
        "time,pmu,valid,synchronised,predicted,freq_hz,rocof_hz_s,stat,"
        "V1.magnitude,V1.angle_deg,I1.magnitude,I1.angle_deg,MW,BREAKER,ALARM"
    )
    assert len(table) == 41 and str(table["time"].dt.tz) == "UTC"
    assert_same_as_frame_by_frame(table, path)


def assert_blocks_as_tshark(path):
    """Block by block, in the shape that the comparison of single frames takes."""
    by_time = {}
    for block in Recording(path, Window()).blocks():
        for r, words in zip(block.reports(), block.words.tolist(), strict=True):
            values = r.time_s, r.pmu, r.phasors, r.freq_hz, r.rocof_hz_s, r.stat, r.analogs, tuple(words)
            by_time.setdefault(r.time_s, []).append(ReportWithDigitals(*values))
    theirs = [fields for summary, fields in tshark_frames(path) if "Data Frame" in summary]
    for reports, fields in zip(by_time.values(), theirs, strict=True):
        assert_same_as_tshark(DataFrame(int(fields["idcode_stream_source"][0]["show"]), b"", reports), fields)


def test_values_equal_tsharks(tmp_path):
    frames = []
    for data_format in (0, 1, 6, 15):
        configuration = rich_stream(data_format, 7, 9)
        made = rich_frames(configuration, 3 * data_format + 3, random.Random(0))
        frames += [encode_configuration(configuration), *made[-3:]]
    frames_as_pcap(tmp_path / "a.pcap", frames)
    assert_blocks_as_tshark(tmp_path / "a.pcap")


def test_a_real_capture():
    assert_blocks_as_tshark(path := real_data("c37118/C37.118_1PMU_TCP.pcap"))
    assert_same_as_frame_by_frame(tinypmu.read(path), path)


def test_a_deviation_is_named(capsys):
    table = tinypmu.read(shared_case("files/float_freq_deviation.c37"))
    assert table["freq_hz"].to_numpy() == pytest.approx(50.02)
    assert "deviation" in capsys.readouterr().err


def dirty_recording(chance):
    """Two streams with damage, cut frames, wrong dates, repeats, and changes of configuration."""
    forms = {7: stream(7), 8: stream(8, 9)}
    parts = [encode_configuration(forms[7])]
    for step in range(200):
        for key, form in forms.items():
            data, luck = frame(form, step, stat=0x400 * (90 < step < 120)), chance.randrange(150)
            if luck == 0:
                form = forms[key] = stream(
                    *(p.pmu for p in form.pmus), names=chance.sample(["VA", "VB", "VC"], chance.randint(2, 3))
                )
            parts += {
                0: [frame(form, step)] * chance.randint(0, 1)
                + [encode_configuration(form, chance.randint(1, 3))],
                1: [data[: chance.randrange(len(data))]],
                2: [data[:20] + b"\xaa" + data[21:]],
                3: [data[:2] + b"\xf0" + data[3:]],
                4: [chance.randbytes(chance.randrange(99)), data],
                5: [frame(form, step, epoch=chance.choice([0, 2 * EPOCH]))],
                6: [data, data],
                7: [encode_configuration(form), data],
            }.get(luck, [data])
    return b"".join(parts)


@pytest.mark.parametrize("seed", range(12))
def test_a_dirty_recording(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(recording_module, "_CHUNK_BYTES", 997)
    (path := tmp_path / "a.c37").write_bytes(dirty_recording(random.Random(seed)))
    assert_same_as_frame_by_frame(tinypmu.read(path), path)


@pytest.fixture(scope="module")
def frames():
    return [frame(stream(7), step) for step in range(200 * RATE)]


@pytest.fixture
def bytes_read(monkeypatch):
    counts, feed = [], bulk.BulkReceiver.feed
    monkeypatch.setattr(
        bulk.BulkReceiver, "feed", lambda self, chunk: counts.append(len(chunk)) or feed(self, chunk)
    )
    return counts


def test_a_stretch_is_found_without_decoding_the_rest(tmp_path, frames, bytes_read):
    swapped = encode_configuration(stream(7, names=("VB", "VA", "VC")))
    content = encode_configuration(stream(7)) + b"".join([*frames[:3000], swapped, *frames[3000:]])
    (path := tmp_path / "a.c37").write_bytes(content)
    table = tinypmu.read(path, EPOCH + 120, EPOCH + 122.02)
    assert steps(table) == list(range(6000, 6101)) and sum(bytes_read) < len(content) / 6
    assert table["VB.angle_deg"].to_numpy() == pytest.approx(np.degrees(np.arctan2(steps(table), 107)))


@pytest.mark.parametrize(
    "fault",
    ["set back", "booted", "run ahead", "strays", "gap", "two files", "late configuration", "other clock"],
)
def test_seeking_misses_nothing(tmp_path, frames, fault):
    def dated(some, epoch, pmu=7):
        return [frame(stream(pmu), step, epoch=epoch) for step in some]

    first, other = encode_configuration(stream(7)), encode_configuration(stream(9))
    parts = {
        "set back": lambda: [first, *frames[5000:], *frames[:5000]],
        "booted": lambda: [first, *frames[:4000], *dated(range(900), 0), *frames[4900:]],
        "run ahead": lambda: [first, *frames[:4000], *dated(range(4000, 4400), EPOCH + 100), *frames[4400:]],
        "strays": lambda: [first, *(f if k % 97 else dated([k], 2 * EPOCH)[0] for k, f in enumerate(frames))],
        "gap": lambda: [first, *frames[:4000], bytes(50_000), *frames[6000:]],
        "two files": lambda: [first, *frames, other, *dated(range(0, 10_000, 9), EPOCH, 9)],
        "late configuration": lambda: [*frames[:5900], first, *frames[5900:]],
        "other clock": lambda: [
            first, other, *(f if k % 5 else f + dated([k], EPOCH + 60, 9)[0] for k, f in enumerate(frames))
        ],
    }[fault]()  # fmt: skip
    (path := tmp_path / "a.c37").write_bytes(b"".join(parts))
    whole = tinypmu.read(path)
    for start_s, end_s in (0, 5), (30, 45), (70, 95), (90, 130), (150, 178), (195, 300):
        inside = (seconds(whole) >= EPOCH + start_s) & (seconds(whole) < EPOCH + end_s)
        part = tinypmu.read(path, EPOCH + start_s, EPOCH + end_s)
        assert part.equals(whole[inside].reset_index(drop=True)), (start_s, end_s)


def write_hours(folder, pmu, hours, clock_error_s=0):
    """A frame every ten minutes, in files named by the computer's clock."""
    for hour in hours:
        name = time.strftime(f"pmu{pmu}_%Y%m%dT%HZ.c37", time.gmtime(HOUR + 3600 * hour))
        epochs = (HOUR + 3600 * hour + 600 * k + clock_error_s for k in range(6))
        data = b"".join(frame(stream(pmu), 0, epoch=epoch) for epoch in epochs)
        (folder / name).write_bytes(encode_configuration(stream(pmu)) + data)


@pytest.mark.parametrize("clock_error_s", [0, 7200, -2400])
def test_a_folder_is_searched_by_name_only_if_the_names_hold(tmp_path, bytes_read, clock_error_s):
    write_hours(tmp_path, 7, range(48), clock_error_s)
    write_hours(tmp_path, 9, range(48))
    table = tinypmu.read(tmp_path, HOUR + 20.5 * 3600, HOUR + 21.5 * 3600)
    assert table["pmu"].tolist() == [7, 9] * 6
    assert seconds(table)[::2].tolist() == [HOUR + 20.5 * 3600 + 600 * k for k in range(6)]
    assert clock_error_s or len(bytes_read) == 4
    assert tinypmu.read(tmp_path, pmus=9)["pmu"].tolist() == [9] * 288


def test_hours_that_were_gzipped_are_read_too(tmp_path):
    write_hours(tmp_path, 7, range(5))
    whole, path = tinypmu.read(tmp_path), sorted(tmp_path.iterdir())[2]
    (packed := path.with_suffix(".c37.gz")).write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    assert tinypmu.read(tmp_path).equals(whole) and len(list(tinypmu.read_reports(tmp_path))) == 30
    assert tinypmu.read(tmp_path, HOUR + 7200, HOUR + 10800).equals(tinypmu.read(packed))


def test_frames_dated_far_from_their_files_name_are_found(tmp_path):
    write_hours(tmp_path, 7, range(9))
    write_hours(tmp_path, 7, [4], clock_error_s=-HOUR)
    assert len(tinypmu.read(tmp_path, "1970-01-01", "1970-01-02")) == 6


@pytest.mark.parametrize(
    "start",
    [
        EPOCH + 0.1,
        "1797000000.1",
        "2026-12-11T14:40:00.1",
        "2026-12-11 16:40:00.1+02:00",
        "20261211T144000.1Z",
        "2026-12-11 14:40:00.100 UTC",
        datetime(2026, 12, 11, 14, 40, 0, 100_000),
        datetime.fromtimestamp(EPOCH + 0.1, UTC).astimezone(timezone(timedelta(hours=-5))),
        np.datetime64("2026-12-11T14:40:00.100"),
    ],
)
def test_each_way_to_give_a_time(tmp_path, start):
    (path := tmp_path / "a.c37").write_bytes(recording(stream(7), range(8)))
    assert steps(tinypmu.read(path, start)) == [5, 6, 7]
    assert steps(tinypmu.read(str(path), end=start)) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"start": "yesterday"}, "the start is 'yesterday'; give a time such as"),
        ({"end": 1797000000000}, "Unix seconds"),
        ({"start": "11/12/2026"}, "give a time such as"),
        ({"start": EPOCH + 1, "end": EPOCH}, "not after the start"),
        ({"pmus": "7"}, "whole numbers"),
        ({"source": "tcp://127.0.0.1:9"}, "not a live source"),
        ({"source": "absent.c37"}, "no file or folder"),
    ],
)
def test_faults_are_named(tmp_path, arguments, words):
    (path := tmp_path / "a.c37").write_bytes(recording(stream(7), range(8)))
    with pytest.raises(UserError, match=words):
        tinypmu.read(**{"source": path} | arguments)


def test_an_empty_stretch_is_an_empty_table_and_a_note(tmp_path, capsys):
    (path := tmp_path / "a.c37").write_bytes(recording(stream(7), range(8)))
    table = tinypmu.read(path, "2020-01-01", "2020-01-02")
    assert table.empty and "freq_hz" in table
    assert "runs from about 2026-12-11 14:40:00" in capsys.readouterr().err


def test_a_channel_named_like_a_column_keeps_its_own(tmp_path):
    form = stream(7, analogs=(AnalogChannel("time"),))
    report = replace(Report(EPOCH, 7, {}, 50, 0, 0), analogs={"time": 3.5})
    (path := tmp_path / "a.c37").write_bytes(encode_configuration(form) + encode_data(form, [report]))
    assert tinypmu.read(path)["time#2"].tolist() == [3.5]


def test_importing_the_package_imports_nothing_heavy():
    script = "import sys, tinypmu; assert 'read' in dir(tinypmu); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert {"numpy", "pandas", "typer", "tinypmu.errors"}.isdisjoint(modules.split())
    assert all(getattr(tinypmu, name) for name in tinypmu.__all__)
