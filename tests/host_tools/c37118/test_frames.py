"""Formats and configurations, against the standard's examples and tshark."""

import cmath
import math
import struct
from dataclasses import replace

import pytest

from stream_support import (
    EPOCH,
    assert_same_as_tshark,
    frame,
    frames_as_pcap,
    recording,
    report,
    reports_in,
    steps_of,
    stream,
    tshark_frames,
    with_type_byte,
)
from support import real_data
from tinypmu.c37118 import (
    AnalogChannel,
    Command,
    ConfigurationFrame,
    Decoder,
    DigitalWord,
    Format,
    PhasorChannel,
    UnreadFrame,
    encode_command,
    encode_configuration,
    encode_data,
    encode_header,
)
from tinypmu.c37118.data import ReportWithDigitals, is_absent
from tinypmu.c37118.demultiplex import SinglePmu
from tinypmu.c37118.frames import FrameType, encode_frame
from tinypmu.c37118.receiver import Receiver
from tinypmu.report import Report

CHANGE_BIT = 0x0400


def test_the_standards_command_example():
    example = bytes.fromhex("AA41 0012 1E36 44856030 0F0BBFD0 0002 CE00")
    (event,) = Decoder().feed(example)
    assert (event.stream_id, event.command) == (7734, Command.START)
    assert encode_frame(FrameType.COMMAND, 7734, b"\0\2", 0x44856030 + 0.77, time_quality=15) == example


def test_the_standards_integer_example():
    names = ("config", "data")
    texts = [real_data(f"c37118/standard_example_{name}_message.hex").read_text() for name in names]
    (found,) = reports_in(Decoder().feed(bytes.fromhex("".join(texts))))
    assert found.phasors["VA"] == pytest.approx(14635 * 9.15527)
    assert found.phasors["I1"] == pytest.approx(1092 * 0.45776)
    assert (found.freq_hz, list(found.analogs.values()), found.digitals) == (
        62.5,
        [100, 1000, 10000],
        (0x3C12,),
    )


def test_all_16_formats_and_three_configurations_agree_with_tshark(tmp_path):
    phasors = {"V": cmath.rect(230, -2.5), "I": cmath.rect(12, 0.7)}
    sent = ReportWithDigitals(EPOCH + 0.02, 7, phasors, 49.975, -0.31, 0x0040, {"P": -17.0}, (0x1234,))
    frames = []
    for kind in (2, 3):
        for code in range(16):
            scale = 1.0 if code & Format.FLOAT_PHASORS else 0.01
            names = PhasorChannel("V", scale=scale), PhasorChannel("I", True, scale)
            extras = {"analogs": (AnalogChannel("P"),), "digitals": (DigitalWord(),)}
            configuration = stream(7, names=names, format=code, **extras)
            frames += encode_configuration(configuration, kind), encode_data(configuration, [sent])
    frames += encode_configuration(configuration, 1), encode_header(7, "hello"), encode_command(7, 2)
    theirs = tshark_frames(frames_as_pcap(tmp_path / "formats.pcap", frames))
    assert len(theirs) == len(frames) and all("[correct]" in summary for summary, _ in theirs)
    events = Decoder().feed(b"".join(frames))
    for event, (_, fields) in list(zip(events, theirs, strict=True))[1:64:2]:
        assert_same_as_tshark(event, fields)
        (found,) = event.reports
        assert found.phasors == pytest.approx(phasors, abs=0.02)
        assert replace(found, phasors=phasors, freq_hz=49.975, rocof_hz_s=-0.31) == sent


@pytest.mark.parametrize(
    ("code", "rates"), [(Format.FLOAT, struct.pack(">ff", 50.25, 0.5)), (6, struct.pack(">hh", 250, 50))]
)
def test_a_float_frequency_is_absolute_and_an_integer_one_is_millihertz_from_nominal(code, rates):
    data = encode_frame(FrameType.DATA, 7, b"\0\0" + rates, EPOCH)
    events = Decoder().feed(encode_configuration(stream(7, names=(), format=code)) + data)
    assert reports_in(events) == [Report(EPOCH, 7, {}, 50.25, 0.5, 0)]


@pytest.mark.parametrize("code", range(16))
def test_an_absent_pmu_is_no_number(code):
    configuration = stream(1, 2, format=code)
    data = encode_data(configuration, [report(1, 0)])
    present, absent = reports_in(Decoder().feed(encode_configuration(configuration) + data))
    assert is_absent(absent) and not absent.valid and not is_absent(present)
    assert math.isnan(absent.freq_hz) and all(map(cmath.isnan, absent.phasors.values()))


def test_an_integer_that_is_clipped_is_not_marked_valid():
    configuration = stream(7, names=[PhasorChannel("VA", scale=0.001)], format=0)
    assert not reports_in(Decoder().feed(recording(configuration, [0])))[0].valid


def test_cfg3_scales_and_turns_a_phasor():
    configuration = stream(7, names=[PhasorChannel("V", scale=2.0, angle_offset_rad=0.5)])
    data = encode_frame(FrameType.DATA, 7, struct.pack(">H4f", 0, 100, 0, 50, 0))
    (found,) = reports_in(Decoder().feed(encode_configuration(configuration, 3) + data))
    assert found.phasors["V"] == pytest.approx(cmath.rect(200, -0.5))


def test_a_long_cfg3_comes_in_fragments():
    configuration = stream(*range(1, 101), names=[f"{k} Überlandwerk {'x' * 200}" for k in range(8)])
    content = encode_configuration(configuration, 3)
    assert len(content) > 2 * 65535
    assert [event.configuration for event in Decoder().feed(content)] == [configuration]
    assert all(isinstance(event, UnreadFrame) for event in Decoder().feed(content[65535:]))


def test_cfg1_serves_only_until_cfg2_comes():
    capable, actual = stream(7), stream(7, names=["VA"])
    content = encode_configuration(capable, 1) + frame(capable, 0) + recording(actual, [1])
    events = Decoder().feed(content + encode_configuration(capable, 1) + frame(actual, 2))
    assert [len(each.phasors) for each in reports_in(events)] == [3, 1, 1]
    assert [event.in_force for event in events if isinstance(event, ConfigurationFrame)] == [
        True,
        True,
        False,
    ]


def test_any_frame_may_come_while_data_flows():
    old, new = stream(7), stream(7, names=["VB"], format=0)
    others = encode_header(7, "hi") + encode_command(7, 5) + encode_configuration(old)
    found = reports_in(Decoder().feed(recording(old, [0]) + others + frame(old, 1) + recording(new, [2])))
    assert [list(each.phasors) for each in found] == [["VA", "VB", "VC"]] * 2 + [["VB"]]


def test_names_from_the_wire_are_printable_and_distinct():
    content = encode_configuration(stream(7, names=["\x1b[2JV\n", "X", "X", ""]))
    names = [channel.name for channel in Decoder().feed(content)[0].configuration.pmus[0].phasors]
    assert names == ["?[2JV", "X", "X#3", "PHASOR4"]


def test_data_before_its_configuration_is_kept():
    configuration = stream(7)
    content = frame(configuration, 0) + frame(configuration, 1) + recording(configuration, [2])
    assert steps_of(reports_in(Receiver().feed(content))) == [0, 1, 2]


@pytest.mark.parametrize(("before", "after"), [(CHANGE_BIT, 0), (0, CHANGE_BIT)], ids=["2011", "2005"])
def test_a_change_that_keeps_the_frame_size_is_not_misread(before, after):
    old, new = (stream(7, names=[PhasorChannel("VA", scale=scale)], format=0) for scale in (0.01, 0.1))
    receiver = Receiver()
    events = receiver.feed(encode_configuration(old) + frame(old, 0, stat=before) + frame(new, 1, stat=after))
    assert receiver.unconfigured == [7]
    events += receiver.feed(encode_configuration(new))
    assert [each.phasors["VA"].real for each in reports_in(events)] == pytest.approx([107, 107])


def test_a_change_bit_without_a_change_loses_nothing():
    configuration = stream(7)
    later = b"".join(frame(configuration, step, stat=CHANGE_BIT) for step in range(1, 120))
    assert steps_of(reports_in(Receiver().feed(recording(configuration, [0]) + later))) == list(range(120))


@pytest.mark.parametrize("names", [("VA", "VB"), ("VA", "a name of more than 16 letters")])
def test_one_pmu_taken_out_of_a_stream_keeps_its_values(names):
    configuration = stream(1, 2, 3, stream_id=60, names=names, format=Format.POLAR)
    single, shared = SinglePmu(configuration, 1), frame(configuration, 5)
    alone = Decoder().feed(single.configuration_frame + single.data_frame(shared))[1]
    together = reports_in(Decoder().feed(encode_configuration(configuration, 3) + shared))
    assert alone.stream_id == 2 and repr(alone.reports) == repr([together[1]])


@pytest.mark.parametrize(
    ("sent_hz", "stat", "read_hz"),
    [
        ([0.25, 0.0, -1.5], 0, [50.25, 50.0, 48.5]),
        ([49.75, 0.0, 3.0], 0, [49.75, 0.0, 3.0]),
        ([16.75], 0, [16.75]),
        ([0.0], 0xC000, [0.0]),
    ],
    ids=["deviations", "a bus that dies", "a railway", "invalid"],
)
def test_a_float_frequency_sent_as_a_deviation_gets_its_nominal(sent_hz, stat, read_hz):
    seven = stream(7)
    frames = [encode_data(seven, [replace(report(7, 0, stat), freq_hz=hz)]) for hz in sent_hz]
    found = reports_in(Decoder().feed(encode_configuration(seven) + b"".join(frames)))
    assert [each.freq_hz for each in found] == read_hz
    assert {each.freq_was_deviation for each in found} == {sent_hz != read_hz}


def test_digital_states_are_the_named_bits_in_use():
    named = DigitalWord(("52A", "SPARE", "", "52A", *[""] * 12), valid_mask=0b1101)
    configuration = stream(7, digitals=(named, DigitalWord(valid_mask=0x8000)))
    sent = ReportWithDigitals(EPOCH, 7, {}, 50, 0, 0, {}, (0b0111, 0x8000))
    (found,) = reports_in(
        Decoder().feed(encode_configuration(configuration) + encode_data(configuration, [sent]))
    )
    assert found.digital_states == {"52A": True, "52A#2": False, "DIGITAL2_15": True}
    assert report(7, 0).digital_states == {}


@pytest.mark.parametrize("type_byte", [0x83, 0xB3, 0x03])
def test_a_frame_of_version_3_is_named_and_costs_no_other(type_byte):
    theirs = with_type_byte(frame(stream(7), 0), type_byte)
    _, unread, data = Receiver().feed(encode_configuration(stream(7)) + theirs + frame(stream(7), 1))
    assert "version 3" in unread.reason and steps_of(data.reports) == [1]


def test_held_frames_are_read_by_the_configuration_that_follows_them_and_not_a_later_one():
    first, second = stream(7, names=["VA", "VB"]), stream(7, names=["VB", "VA"])
    content = frame(first, 0) + frame(first, 1) + recording(first, [2]) + recording(second, [3])
    found = reports_in(Receiver().feed(content))
    assert [each.phasors["VA"] for each in found] == [107, 107 + 1j, 107 + 2j, 107 + 3j]
