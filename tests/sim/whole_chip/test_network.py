"""Programs that know nothing of the emulator read a board through its W5500."""

import collections.abc  # noqa: F401  (pyc37 uses it without importing it)
import socket
import sys
import threading
from contextlib import contextmanager

import pytest

from stream_support import (
    Client,
    Serve,
    assert_same_as_tshark,
    frames_as_pcap,
    reports_in,
    tshark_frames,
    until,
)
from support import shared_case
from tinypmu.c37118 import ConfigurationFrame, DataFrame

SETTINGS = 'sample_rate_hz = 2400\n[pico]\nip_address = "192.0.2.50"\n'


def listening(desk):
    desk.board.run(1, until=lambda: len(desk.w5500.listening_ports) == 4)
    return desk.w5500.tcp_address[1]


@contextmanager
def running(desk):
    stop = threading.Event()
    thread = threading.Thread(target=desk.board.run, args=(1000, stop.is_set))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def read_reports(client, count):
    client.read_until(lambda: len(reports_in(client.events)) >= count)
    return reports_in(client.events)


def test_tshark_and_pyc37_read_the_board_and_flash_still_works(make_desk, kind, tmp_path):
    desk = make_desk(kind, SETTINGS)
    desk.await_lock()
    port = listening(desk)
    pdc = pytest.importorskip("pyc37.pdc").Pdc(pdc_id=1, pmu_ip="127.0.0.1", pmu_port=port)
    with running(desk):
        client = Client(port)
        pdc.run()
        assert "tinypmu" in pdc.get_header().get_header()
        assert pdc.get_config().get_phasor_num() == 4
        read_reports(client, 20)
        pdc.quit()

    events = [event for event in client.events if isinstance(event, ConfigurationFrame | DataFrame)]
    theirs = tshark_frames(frames_as_pcap(tmp_path / "board.pcap", [event.raw for event in events]))
    assert len(theirs) == len(events) and all("[correct]" in summary for summary, _ in theirs)
    for event, (_, fields) in zip(events[1:], theirs[1:], strict=True):
        assert_same_as_tshark(event, fields)
    result = desk.flash()
    assert result.returncode == 0 and "no W5500" not in result.stderr, result.stderr


def test_a_client_that_connects_as_openpdc_does_reads_the_board(make_desk):
    script, desk = shared_case("streams/gsf_client.py"), make_desk("pico2", SETTINGS)

    result = desk.board.run_command([sys.executable, script, str(listening(desk)), "1", "3"])

    assert "config 0x52, then 10 data frames" in result.stdout, result.stderr


def test_serve_reconnects_after_a_pulled_cable(make_desk, tmp_path):
    desk = make_desk("pico2", SETTINGS)
    source, chip = f"tcp://127.0.0.1:{listening(desk)}", desk.w5500
    with Serve(tmp_path, {1: source}, "--wait", 1) as gateway, running(desk):
        until(lambda: len(chip.listening_ports) == 3)
        client = Client(gateway.port)
        read_reports(client, 5)
        first = next(each.peer for each in chip.sockets if each.peer)

        chip.has_cable = False
        until(lambda: has_hung_up(first))
        chip.has_cable = True

        client = Client(gateway.port)
        assert read_reports(client, 40)[-1].analogs["FRAMES_DROPPED"] > 0


def has_hung_up(peer):
    """Whether the other end has closed, by the system's own record: the chip cannot see it."""
    established = 1
    return peer.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] != established
