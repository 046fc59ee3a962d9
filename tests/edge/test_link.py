"""Frames out and commands in."""

import re
import struct
import subprocess
from binascii import crc_hqx
from xml.etree import ElementTree

import dpkt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import tool
from tinypmu.c37118 import Command, ConfigurationFrame, DataFrame, Decoder, Discarded, encode_command
from tinypmu.firmware.compiled import compiled_kernels
from tinypmu.firmware.hosted import HostedPmu, MemoryLink
from tinypmu_edge import status
from tinypmu_edge.port import Inbox
from tinypmu_edge.settings import Settings
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

ID = 0x1E36
PHASOR = re.compile(r'"(.*)", *([\d.]+)[VA] ∠ *(-?[\d.]+)°')
RIG = Rig(
    Settings(id_code=ID, name="Bay 4", nominal_hz=60, current_groups=1),
    steady(60, -0.5, 7200, currents=[80j]),
    3,
)


def dissect(frames, folder):
    with open(folder / "frames.pcap", "wb") as file:
        capture = dpkt.pcap.Writer(file)
        for frame in frames:
            datagram = dpkt.udp.UDP(sport=4713, dport=4713, ulen=8 + len(frame), data=frame)
            capture.writepkt(bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=17, data=datagram))), ts=0)
    command = [tool("tshark"), "-n", "-r", folder / "frames.pcap", "-T", "pdml"]
    packets = ElementTree.fromstring(subprocess.run(command, capture_output=True, check=True).stdout)
    assert not packets.findall(".//proto[@name='_ws.malformed']")
    return packets.findall("packet/proto[@name='synphasor']")


def shown(packet, name, form="show"):
    return [field.get(form) for field in packet.iter("field") if field.get("name") == f"synphasor.{name}"]


def test_tshark_reads_the_same_values(tmp_path):
    hosted = HostedPmu(RIG.settings, RIG.start)
    hosted.link.commands += b"".join(encode_command(ID, command) for command in (3, 4, 6, 5))
    events = Decoder().feed(b"".join(map(hosted.feed, RIG.blocks(100))))[:60]
    packets = dissect([event.raw for event in events], tmp_path)

    assert [shown(packet, "checksum.status") for packet in packets] == [["1"]] * 60
    assert {shown(packet, "frtype")[0] for packet in packets} == {
        "0x0000",
        "0x0001",
        "0x0002",
        "0x0003",
        "0x0005",
    }
    for event, packet in zip(events[10:], packets[10:], strict=True):
        (report,) = event.reports
        assert shown(packet, "idcode_stream_source") == [str(ID)]
        assert int(shown(packet, "fracsec_raw")[0]) == round(report.time_s % 1 * 1e6)
        assert float(shown(packet, "actual_frequency_value")[0]) == pytest.approx(59.5, abs=1e-3)
        for text, (name, phasor) in zip(
            shown(packet, "phasor", "showname"), report.phasors.items(), strict=True
        ):
            label, magnitude, angle_deg = PHASOR.search(text).groups()
            assert (label.strip(), float(magnitude)) == (name, pytest.approx(abs(phasor), abs=1e-3))
            assert float(angle_deg) == pytest.approx(np.degrees(np.angle(phasor)), abs=1e-3)


class Throttled(MemoryLink):
    budget = 0

    def write(self, buffer, start, count):
        count = min(count, self.budget)
        self.budget -= count
        return super().write(buffer, start, count)


@pytest.mark.parametrize("bytes_per_block", [0, 7, 60])
def test_a_slow_reader_loses_whole_frames_and_they_are_counted(bytes_per_block):
    link = Throttled()
    hosted = HostedPmu(RIG.settings, RIG.start, link=link)
    for index, block in enumerate(RIG.blocks(80)):
        link.budget = bytes_per_block if 30 < index < 150 else 10_000
        hosted.take(block)

    events = Decoder().feed(bytes(link.sent))
    assert not any(isinstance(event, Discarded) for event in events)
    outcome = RIG.judge(event.reports[0] for event in events if isinstance(event, DataFrame)).between(0.1)
    absent = round((outcome.time_s[-1] - 0.1) * 60) + 1 - len(outcome.time_s)
    assert outcome.analog(status.FRAMES_DROPPED)[-1] == absent > 20
    assert outcome.valid.all() and outcome.tve_percent.max() < 0.01


def test_a_commanded_pmu_speaks_only_when_asked():
    hosted, blocks = (
        HostedPmu(Settings(id_code=ID, unsolicited=False)),
        Rig(Settings(), steady(), 9).blocks(480),
    )
    decoder = Decoder()

    def after(id_code, command):
        hosted.link.commands += encode_command(id_code, command)
        if command == Command.STOP:
            hosted.feed(next(blocks))  # what was under way
        return {type(event) for _ in range(2) for event in decoder.feed(hosted.feed(next(blocks)))}

    assert after(ID + 1, Command.START) == after(ID, 99) == set()
    assert after(ID, Command.SEND_CFG2) == {ConfigurationFrame}
    assert after(ID, Command.START) == {DataFrame}
    assert after(ID, Command.STOP) == set()


def commands_in(stream):
    link, found = MemoryLink(), []
    link.commands += stream
    inbox = Inbox(compiled_kernels(), link, ID)
    while link.commands:
        inbox.receive()
        found += iter(inbox.next_command, 0)
    return found


def test_the_standards_example_command():
    assert commands_in(bytes.fromhex("AA4100121E36448560300F0BBFD00002CE00")) == [Command.START]


def command(code):
    body = struct.pack(">HHH8xH", 0xAA41, 18, ID, code)
    return body + crc_hqx(body, 0xFFFF).to_bytes(2)


CUT_SHORT = st.builds(lambda length: command(1)[:length], st.integers(0, 16))
FLIPPED = st.builds(lambda bit: (int.from_bytes(command(1)) ^ 1 << bit).to_bytes(18), st.integers(0, 143))
DAMAGE = st.lists(st.binary(max_size=40) | CUT_SHORT | FLIPPED, max_size=3).map(b"".join)


@given(st.lists(st.tuples(DAMAGE, st.integers(2, 6)), max_size=6))
def test_damage_costs_no_whole_command_and_invents_none(pieces):
    assert commands_in(b"".join(damage + command(code) for damage, code in pieces)) == [c for _, c in pieces]
