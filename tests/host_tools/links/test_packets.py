"""Captures as packets, against Wireshark's own tools."""

import gzip
import subprocess

import pytest

from stream_support import ethernet, frame, steps_of, stream, write_pcap
from support import tool
from tinypmu.c37118 import Discarded, encode_configuration
from tinypmu.errors import UserError
from tinypmu.links import read_events, read_reports
from tinypmu.links.packets import Damaged, is_capture, read_packets

SEVEN = stream(7)
PACKETS = [ethernet(encode_configuration(SEVEN)), *(ethernet(frame(SEVEN, step)) for step in range(400))]
SAMPLED_VALUES = bytes(12) + b"\x81\x00\x80\x01\x88\xba" + bytes(100)


def zipped(path):
    path.write_bytes(gzip.compress(path.read_bytes()))
    return path


@pytest.mark.parametrize("forms", [["pcap"], ["pcapng"], ["nsecpcap"], ["nsecpcap", "pcapng"]])
def test_every_form_gives_the_same_packets_and_times_gzipped_or_not(forms, tmp_path):
    path = write_pcap(tmp_path / "first", PACKETS)
    for form in forms:
        subprocess.run(
            [tool("editcap"), "-F", form, "-t", "1000.5", path, path := tmp_path / form], check=True
        )
    plain = list(read_packets(path))
    assert [packet for _, _, packet in plain] == PACKETS
    assert plain[7][:2] == (pytest.approx(1000.5 * len(forms) + 0.007, abs=1e-9), 1)
    assert list(read_packets(zipped(path))) == plain
    assert steps_of(read_reports(path)) == list(range(400))


def test_a_gzipped_capture_that_is_cut_off_gives_what_it_has(tmp_path):
    path = zipped(write_pcap(tmp_path / "a.pcap.gz", PACKETS))
    content = path.read_bytes()
    path.write_bytes(content[: len(content) * 3 // 4])
    with pytest.raises(Damaged):
        list(read_packets(path))
    assert isinstance(list(read_events(path))[-1], Discarded)
    found = steps_of(read_reports(path))
    assert len(found) > 150 and found == list(range(len(found)))
    path.write_bytes(content[:12])
    assert not is_capture(path)


def test_sampled_values_point_to_replay_unless_phasors_are_among_them(tmp_path):
    with pytest.raises(UserError, match="sampled values.*tinypmu replay"):
        list(read_reports(write_pcap(tmp_path / "a.pcap", [SAMPLED_VALUES] * 3)))
    assert steps_of(read_reports(write_pcap(tmp_path / "a.pcap", [SAMPLED_VALUES, *PACKETS[:3]]))) == [0, 1]
