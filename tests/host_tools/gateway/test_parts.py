"""The concentrator, the recorder and the journal by themselves."""

import asyncio
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_support import EPOCH, frame, recording, report, steps_of, stream
from tinypmu.c37118 import AnalogChannel, DataFrame, Decoder, encode_configuration
from tinypmu.c37118.demultiplex import SinglePmu
from tinypmu.c37118.frames import FrameType, encode_frame
from tinypmu.errors import UserError
from tinypmu.gateway.concentrator import Concentrator
from tinypmu.gateway.journal import Journal
from tinypmu.gateway.recorder import Recorder
from tinypmu.links import PmuStatistics, read_reports
from tinypmu.report import Snapshot
from tinypmu.views.pmus import plain_line

SEVEN = stream(7)


def concentrated(configurations, reports, full_scale=None):
    pmus = [pmu.pmu for configuration in configurations for pmu in configuration.pmus]
    concentrator = Concentrator(pmus, 1, full_scale)
    for configuration in configurations:
        concentrator.learn(configuration, set(pmus))
    data = concentrator.data_frame(Snapshot(EPOCH, {each.pmu: each for each in reports}))
    return concentrator, Decoder().feed(concentrator.configuration_frame(2) + data)


def test_the_stream_has_a_rate_that_holds_every_report_and_marks_the_absent():
    _, (header, data) = concentrated([stream(1, rate=20), stream(2, rate=30)], [report(2, 0)])
    assert header.configuration.rate_hz == 60
    assert [each.stat for each in data.reports] == [0x8000, 0]


def test_integers_beyond_full_scale_are_not_valid():
    _, (_, data) = concentrated([stream(1, 200)], [report(1, 0), report(200, 0)], full_scale=(250, 1))
    assert [each.valid for each in data.reports] == [True, False]


def test_a_site_too_large_for_cfg2_gets_cfg3_and_one_too_large_for_a_frame_is_told():
    concentrator, (header, data) = concentrated([stream(*range(1, 2001))], [report(5, 0)])
    assert header.kind == 3 and data.reports[4].valid
    assert len(data.reports) + len(concentrator.left_out) == 2000 and concentrator.left_out


@settings(max_examples=200)
@given(
    st.sampled_from([2, 3]),
    st.integers(0, 15),
    st.dictionaries(st.integers(0, 250), st.integers(0, 255), max_size=5),
    st.randoms(),
)
def test_whatever_a_device_says_can_be_served_published_and_shown(kind, code, changes, rng):
    original = stream(7, format=code, analogs=(AnalogChannel("P"),))
    header = encode_configuration(original, kind)
    body = bytes(changes.get(at, value) for at, value in enumerate(header[14:-2]))
    values = rng.choices(
        [b"\x7f\x80", b"\xff\xff", b"\0\0", b"\x80\0", b"\x7f\x7f"], k=len(frame(original, 0)) // 2 - 8
    )
    content = encode_frame(FrameType(header[1] >> 4), 7, body) + encode_frame(
        FrameType.DATA, 7, b"".join(values)
    )
    first, data = Decoder().feed(content)
    if isinstance(data, DataFrame):
        (found,) = data.reports
        for full_scale in (None, (300, 50)):
            _, (_, served) = concentrated([first.configuration], [found], full_scale)
            assert served.reports[0].stat & found.stat == found.stat
        single = SinglePmu(first.configuration, 0)
        assert Decoder().feed(single.configuration_frame + single.data_frame(data.raw))[1].reports
        assert plain_line(PmuStatistics(found.pmu, last=found)).isprintable()


def record(folder, *hours):
    """One run of a recorder, which is given the bytes of one hour after another."""
    notes, decoder, now_s = [], Decoder(), [EPOCH]

    async def run():
        recorder = Recorder(folder, notes.append, lambda: now_s[0])
        task = asyncio.create_task(recorder.run())
        for content in hours:
            for event in decoder.feed(content):
                recorder.add(7, event)
            await recorder.flush()
            now_s[0] += 3600
        task.cancel()
        await asyncio.wait([task])

    asyncio.run(run())
    return notes


def test_each_hour_is_a_file_that_starts_with_its_configuration_and_no_name_from_the_wire(tmp_path):
    hostile = replace(SEVEN, pmus=(replace(SEVEN.pmus[0], station="../../x"),))
    record(tmp_path, recording(hostile, [0, 1]), frame(hostile, 2))
    files = {path.name: path.read_bytes() for path in tmp_path.glob("*.c37")}
    assert files == {
        "pmu7_20261211T14Z.c37": recording(hostile, [0, 1]),
        "pmu7_20261211T15Z.c37": recording(hostile, [2]),
    }


def test_a_restart_after_a_torn_frame_records_nothing_twice(tmp_path):
    record(tmp_path, recording(SEVEN, range(10)))
    (path,) = tmp_path.glob("*.c37")
    path.write_bytes(path.read_bytes()[:-9])
    assert record(tmp_path, recording(SEVEN, range(4, 12))) == []
    assert record(tmp_path, recording(SEVEN, range(2, 11))) == []
    assert record(tmp_path, recording(SEVEN, [500])) == ["PMU 7: the recording resumes after a gap of 10 s"]
    assert steps_of(read_reports(tmp_path)) == [*range(12), 500]


def test_two_recorders_do_not_share_a_folder(tmp_path):
    Recorder(tmp_path, print)
    with pytest.raises(UserError, match="another gateway"):
        Recorder(tmp_path, print)


def test_a_lasting_trouble_is_told_once_a_minute_with_its_full_count():
    notes = []
    journal = Journal([7], notes.append)
    for second in range(1, 122):
        journal.update([PmuStatistics(7, late=10 * second)], second)
    assert [note.split()[2] for note in notes] == ["10", "600", "600"]
