"""Live sources, one at a time and aligned."""

import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from itertools import islice

import pytest

from stream_support import (
    SerialDevice,
    TcpDevice,
    UdpDevice,
    frame,
    free_port,
    recording,
    steps_of,
    stream,
    until,
)
from tinypmu.c37118 import Command, Decoder
from tinypmu.errors import UserError
from tinypmu.links import conversation, live_snapshots, read_reports
from tinypmu.links.address import parse_address, parse_listener
from tinypmu.links.conversation import Conversation

SEVEN = stream(7)


def meanwhile(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def take(reports, count):
    with closing(reports):
        return list(islice(reports, count))


def snapshots_to(live, step):
    found = []
    for snapshot in live.or_idle(60):
        found.append(snapshot)
        if steps_of(snapshot.reports.values())[0] >= step:
            return found


@pytest.mark.parametrize("kind", [TcpDevice, UdpDevice, SerialDevice])
def test_a_commanded_device_without_a_header_frame(kind):
    with kind(SEVEN) as device:
        meanwhile(device.send, range(5))
        assert steps_of(take(read_reports(device.source, id_code=7), 5)) == list(range(5))
        assert Command.SEND_HEADER not in device.commands
        if kind is UdpDevice:
            until(lambda: not device.started)


def test_the_id_code_of_a_device_that_streams_unasked_is_learnt():
    with SerialDevice(stream(4321)) as device:
        device.keep_writing(lambda step: frame(device.configuration, step))
        steps = steps_of(take(read_reports(device.source), 5), 4321)
    assert steps == list(range(steps[0], steps[0] + 5))


def test_reports_end_when_the_server_closes():
    with TcpDevice(stream(1)) as device:
        meanwhile(lambda: (device.send(range(3)), device.close()))
        assert steps_of(read_reports(device.source)) == [0, 1, 2]


@pytest.mark.parametrize("commands_over_tcp", [False, True])
def test_data_over_udp_that_we_listen_for(commands_over_tcp):
    port = free_port(socket.SOCK_DGRAM)
    with TcpDevice(SEVEN) as device, socket.socket(type=socket.SOCK_DGRAM) as sender:

        def send():
            while device.alive:
                sender.sendto(
                    frame(SEVEN, 1) if commands_over_tcp else recording(SEVEN, [1]), ("127.0.0.1", port)
                )
                time.sleep(0.01)

        meanwhile(send)
        source = f"{device.source}?id=7&udp={port}" if commands_over_tcp else f"udp://:{port}"
        assert steps_of(take(read_reports(source), 2)) == [1, 1]


PYC37_PMU = """
import collections.abc, logging, time
from pyc37.pmu import Pmu
Pmu.logger.setLevel(logging.ERROR)
pmu = Pmu(ip="127.0.0.1", port=0)
pmu.set_configuration()
pmu.run()
print(pmu.socket.getsockname()[1], flush=True)
while not pmu.clients:
    time.sleep(0.01)
for _ in range(3):
    pmu.send(pmu.ieee_data_sample)
input()
"""


def test_a_pmu_served_by_pyc37():
    pytest.importorskip("pyc37.pmu")
    with subprocess.Popen(
        [sys.executable, "-c", PYC37_PMU], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as pmu:
        found = take(read_reports(f"tcp://127.0.0.1:{int(pmu.stdout.readline())}", id_code=7734), 3)
        pmu.communicate(b"\n")
    assert [(each.pmu, each.freq_hz) for each in found] == [(7734, 62.5)] * 3
    assert found[0].phasors["VB"] == pytest.approx(complex(-7318, -12676) * 9.15527)


def test_other_configurations_are_asked_for_and_every_wait_ends():
    talk, sent = Conversation(parse_address("tcp://127.0.0.1?id=7"), (), 2, 0), []
    talk.send = sent.append
    for tenth in range(50):
        talk.tick(tenth / 10)
    assert {event.command for event in Decoder().feed(b"".join(sent))} == {4, 5, 6}
    assert talk.is_overdue(5.1) and "ID code 7" in talk.diagnosis()
    talk.receive(frame(SEVEN, 0), 64)
    assert not talk.is_overdue(64) and talk.is_overdue(66) and "no configuration" in talk.diagnosis()


def test_a_configuration_that_changes_is_asked_for_and_nothing_is_lost():
    with TcpDevice(SEVEN) as device, live_snapshots({7: device.source}) as live:
        device.send(range(3))
        device.configuration = stream(7, names=["VB"])
        device.send(range(3, 6))
        assert [len(s.reports[7].phasors) for s in snapshots_to(live, 5)] == [3, 3, 3, 1, 1, 1]


def test_pmus_that_share_a_source_and_one_that_is_not_there():
    with TcpDevice(stream(1, 2, 3, stream_id=60)) as shared, UdpDevice(SEVEN) as single:
        sources = dict.fromkeys([1, 2, 99], shared.source + "?id=60") | {7: single.source}
        with live_snapshots(sources, wait_s=1) as live:
            until(lambda: single.started)
            shared.send(range(4))
            single.send(range(4))
            assert [sorted(s.reports) for s in snapshots_to(live, 3)] == [[1, 2, 7]] * 4
            statistics = live.statistics()
        assert shared.connections == 1
    assert (statistics[2].station, statistics[2].received, statistics[2].completeness) == ("Bus 2", 4, 1)
    assert "not 99" in statistics[99].problem


def test_silence_can_be_seen_and_closing_ends_the_iteration():
    with live_snapshots({7: f"tcp://127.0.0.1:{free_port()}"}) as live:
        assert next(live.or_idle(0.01)) is None
        until(lambda: live.statistics()[7].state == "down")
        assert "refused" in live.statistics()[7].problem
        meanwhile(live.close)
        assert list(live) == []


def test_a_board_that_is_unplugged_and_returns(tmp_path):
    with live_snapshots({7: str(tmp_path / "board")}) as live:
        for steps in (range(3), range(10, 13)):
            until(lambda: live.statistics()[7].state == "down")
            with SerialDevice(SEVEN, tmp_path / "board") as device:
                device.send(steps)
                assert len(snapshots_to(live, steps[-1])) == 3
        assert live.statistics()[7].missing == 7


def test_a_connection_that_stalls_is_opened_again(monkeypatch):
    monkeypatch.setattr(conversation, "SILENCE_S", 0.3)
    with TcpDevice(SEVEN) as device, live_snapshots({7: device.source}) as live:
        until(lambda: device.connections >= 2)
        assert "no data" in live.statistics()[7].problem


def test_latency_and_loss_of_sync_show_and_a_complete_snapshot_does_not_wait():
    with TcpDevice(SEVEN) as device, live_snapshots({7: device.source}, wait_s=3600) as live:
        until(lambda: device.started)
        stamp_s = int(time.time()) - 100
        device.send([0], epoch=stamp_s, stat=0x2000)
        assert next(live.or_idle(60)).time_s == stamp_s
        statistics = live.statistics()[7]
        assert 100 <= statistics.latency_s <= time.time() - stamp_s and not statistics.last.synchronised


def test_strays_are_counted_for_the_device_that_sent_them():
    with (
        TcpDevice(SEVEN) as good,
        TcpDevice(stream(8)) as bad,
        live_snapshots({7: good.source, 8: bad.source}, wait_s=0.05) as live,
    ):
        until(lambda: good.started)
        bad.send([0])
        snapshots_to(live, 0)
        good.send([1, 2, 3])
        snapshots_to(live, 3)
        bad.send([0, 2, 4.5, 4.5, 5.5])
        bad.send(range(4), epoch=0, stat=0x2000)
        until(lambda: live.statistics()[8].received == 10)
        counts = {
            pmu: (s.duplicate, s.late, s.off_grid, s.implausible) for pmu, s in live.statistics().items()
        }
    assert counts == {7: (0, 0, 0, 0), 8: (1, 1, 3, 4)}


def test_files_are_played_together_and_end(tmp_path):
    for pmu, steps in ((7, range(10)), (8, range(5, 10))):
        (tmp_path / f"{pmu}.c37").write_bytes(recording(stream(pmu), steps))
    with live_snapshots({pmu: str(tmp_path / f"{pmu}.c37") for pmu in (7, 8)}, wait_s=1) as live:
        assert [len(snapshot.reports) for snapshot in live] == [1] * 5 + [2] * 5


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("127.0.0.1:4712", "tcp://127.0.0.1:4712"),
        ("http://127.0.0.1", "unknown protocol"),
        ("tcp://127.0.0.1:99999", "faulty host or port"),
        ("tcp://127.0.0.1/7", "id=7"),
        ("tcp://127.0.0.1?baud=9600", "unknown option"),
        ("/dev/ttyUSB9?baud=fast", "whole number"),
        ("nats://me:secret@127.0.0.1?resume=a.b", "nats://127.0.0.1: resume"),
        ("absent.pcap", "no file"),
        ("", "empty"),
    ],
)
def test_a_faulty_source_is_explained(source, words):
    with pytest.raises(UserError, match=words):
        parse_address(source)


def test_listeners_are_on_loopback_unless_told():
    assert parse_address("udp://:4713").host == "127.0.0.1"
    assert parse_listener("5000", 4712) == parse_listener(":5000", 4712) == ("127.0.0.1", 5000)
    assert parse_listener("0.0.0.0", 4712) == ("0.0.0.0", 4712)
