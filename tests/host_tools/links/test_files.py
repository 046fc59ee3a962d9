"""Captures and raw recordings."""

import random
import struct
import subprocess

import dpkt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_support import (
    assert_same_as_tshark,
    ethernet,
    frame,
    recording,
    reports_in,
    steps_of,
    stream,
    tshark_frames,
    write_pcap,
)
from support import real_data, tool
from tinypmu.c37118 import DataFrame, Decoder, Discarded, encode_configuration
from tinypmu.errors import UserError
from tinypmu.links import is_stream_file, read_events, read_reports

CAPTURES = ["C37.118_1PMU_TCP", "C37.118_1PMU_UDP", "C37.118_4in1PMU_TCP"]
KINDS = {"DataFrame": 0, "HeaderFrame": 1, "ConfigurationFrame": 3, "CommandFrame": 4}
SEVEN = stream(7)
CONTENT = recording(SEVEN, range(40))


def segments(content, first=0, size=100, **options):
    return [ethernet(content[at : at + size], first + at, **options) for at in range(0, len(content), size)]


def frames_in(path):
    """tshark passes over a header frame without text, which one of the devices sends."""
    return [event for event in read_events(path) if getattr(event, "text", None) != ""]


@pytest.mark.parametrize("name", CAPTURES)
def test_a_real_capture_decodes_as_in_tshark_whole_and_cut_anywhere(name, tmp_path):
    path = real_data(f"c37118/{name}.pcap")
    events, theirs = frames_in(path), tshark_frames(path)
    assert [KINDS[type(e).__name__] for e in events] == [int(f["frtype"][0]["value"]) for _, f in theirs]
    for event, (_, fields) in zip(events, theirs, strict=True):
        if isinstance(event, DataFrame):
            assert_same_as_tshark(event, fields)

    rng, decoder, again = random.Random(1), Decoder(), []
    content, at = b"".join(event.raw for event in events), 0
    while at < len(content):
        size = rng.choice([1, 3, 17, 200, 1460])
        again += decoder.feed(content[at : at + size])
        at += size
    assert again == events

    shortened = tmp_path / "short.pcap"
    shortened.write_bytes(path.read_bytes()[: rng.randrange(15_000, 35_000)])
    found = [event for event in frames_in(shortened) if not isinstance(event, Discarded)]
    command = [tool("tshark"), "-n", "-r", shortened, "-T", "fields", "-e", "synphasor.frtype"]
    listed = subprocess.run(command, capture_output=True, text=True).stdout.replace(",", " ").split()
    assert found == events[: len(listed)] and len(found) > 10


@pytest.mark.parametrize("form", ["pcapng", "nsecpcap"])
def test_other_capture_formats(form, tmp_path):
    original, converted = write_pcap(tmp_path / "a.pcap", segments(CONTENT)), tmp_path / "no suffix"
    subprocess.run([tool("editcap"), "-F", form, original, converted], check=True)
    assert is_stream_file(converted)
    assert steps_of(read_reports(converted)) == list(range(40))


@pytest.mark.parametrize(
    ("linktype", "header"),
    [
        (0, b"\2\0\0\0"),
        (101, b""),
        (113, bytes(14) + b"\x08\0"),
        (276, b"\x08" + bytes(19)),
        (1, bytes(12) + b"\x81\0\0\5\x08\0"),
    ],
    ids=["loopback", "raw", "cooked", "cooked 2", "vlan"],
)
def test_link_layers(linktype, header, tmp_path):
    path = write_pcap(tmp_path / "a.pcap", [header + packet[14:] for packet in segments(CONTENT)], linktype)
    assert steps_of(read_reports(path)) == list(range(40))


def test_segments_that_are_reordered_repeated_and_wrap(tmp_path):
    first = 2**32 - 700
    packets = segments(CONTENT, first) + segments(CONTENT, first, size=170)[::2]
    random.Random(2).shuffle(packets)
    path = write_pcap(tmp_path / "a.pcap", [ethernet(b"", first - 1, flags=dpkt.tcp.TH_SYN), *packets])
    assert steps_of(read_reports(path)) == list(range(40))


def test_a_segment_that_the_capture_missed_costs_only_its_frames(tmp_path):
    packets = segments(CONTENT)
    del packets[10]
    found = steps_of(read_reports(write_pcap(tmp_path / "a.pcap", packets)))
    assert found == sorted(found) and 37 <= len(found) < 40


def test_several_connections_among_other_traffic(tmp_path):
    flows = (
        segments(CONTENT),
        segments(recording(stream(8), range(40)), ports=(9, 10)),
        segments(b"x" * 2200, ports=(80, 5)),
    )
    packets = [packet for group in zip(*flows, strict=False) for packet in group]
    again = [ethernet(b"", 499_999, flags=dpkt.tcp.TH_SYN), *segments(recording(SEVEN, [50]), 500_000)]
    events = list(read_events(write_pcap(tmp_path / "a.pcap", packets + again)))
    assert steps_of(reports_in(events), 7) == [*range(40), 50]
    assert steps_of(reports_in(events), 8) == list(range(40))
    assert not any(isinstance(event, Discarded) for event in events)


def test_configuration_over_tcp_and_data_over_udp(tmp_path):
    packets = [ethernet(encode_configuration(SEVEN), 0), *(ethernet(frame(SEVEN, k)) for k in range(3))]
    assert steps_of(read_reports(write_pcap(tmp_path / "a.pcap", packets))) == [0, 1, 2]


def test_a_fragmented_udp_configuration(tmp_path):
    whole = ethernet(encode_configuration(SEVEN))

    def fragment(start, end, flags):
        body = whole[34:][start:end]
        return whole[:16] + struct.pack(">HHH", 20 + len(body), 77, flags | start // 8) + whole[22:34] + body

    packets = [fragment(64, None, 0), fragment(0, 64, 0x2000), ethernet(frame(SEVEN, 4))]
    assert steps_of(read_reports(write_pcap(tmp_path / "a.pcap", packets))) == [4]


@pytest.fixture(scope="module")
def captures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("captures")
    with open(folder / "a.pcapng", "wb") as file:
        dpkt.pcapng.Writer(file).writepkts((0, packet) for packet in segments(CONTENT))
    return folder, [
        write_pcap(folder / "a.pcap", segments(CONTENT)).read_bytes(),
        (folder / "a.pcapng").read_bytes(),
    ]


@given(
    form=st.integers(0, 1),
    changes=st.lists(st.tuples(st.integers(0, 600), st.integers(0, 255)), max_size=6),
    size=st.integers(0, 5000),
)
def test_a_damaged_capture_never_gives_a_wrong_report(captures, form, changes, size):
    folder, contents = captures
    content = bytearray(contents[form])
    for at, value in changes:
        content[at] = value
    (folder / "damaged").write_bytes(content[:size])
    try:
        found = list(read_reports(folder / "damaged"))
    except UserError:
        return
    assert [round(each.phasors["VA"].imag) for each in found] == steps_of(found)


def test_a_folder_is_read_in_time_order(tmp_path):
    for pmu in (7, 8):
        (tmp_path / f"pmu{pmu}_20261221T09Z.c37").write_bytes(recording(stream(pmu), range(5))[:-3])
        (tmp_path / f"pmu{pmu}_20261221T09Z_0002.c37").write_bytes(recording(stream(pmu), range(4, 8)))
        (tmp_path / f"pmu{pmu}_20261221T10Z.c37").write_bytes(recording(stream(pmu), range(8, 10)))
    assert steps_of(read_reports(tmp_path)) == sorted(2 * list(range(10)))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no C37.118 data"),
        (b"time,va\n0,1\n", "no C37.118 data"),
        (frame(SEVEN, 0), "without a configuration"),
    ],
    ids=["empty", "csv", "data alone"],
)
def test_a_file_without_reports_says_why(content, words, tmp_path):
    (tmp_path / "a.c37").write_bytes(content)
    with pytest.raises(UserError, match=words):
        list(read_reports(tmp_path / "a.c37"))
