"""The W5500's driver and the shipped loop, against the chip's model at its SPI pins, with real sockets."""

import socket
import struct
import sys
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import numpy as np
import pytest

from pico_fakes import import_afresh
from tinypmu.c37118 import Command, ConfigurationFrame, DataFrame, Decoder, Discarded, encode_command
from tinypmu.firmware.compiled import compiled_kernels
from tinypmu.firmware.hosted import HostedPmu, decode_reports
from tinypmu.firmware.pico_network import ethernet_options
from tinypmu.firmware.settings_file import Table
from tinypmu_edge.frames import data
from tinypmu_edge.settings import Settings
from tinypmu_sim.pico.w5500 import W5500
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

RIG = Rig(Settings(id_code=7, sample_rate_hz=1000), steady(50, 0.2, 230), 200)
MISO, CS, SCK, MOSI, RESET = range(16, 21)


class Peer:
    """Reads when the board has run, unless it is told to stop."""

    def __init__(self, connection):
        self.connection, self.is_reading, self.is_closed = connection, True, False
        self.events, self.chunks, self._decoder = [], [], Decoder()
        connection.setblocking(False)

    def ask(self, *commands):
        self.connection.sendall(b"".join(encode_command(7, command) for command in commands))

    def read(self):
        with suppress(BlockingIOError):
            while self.is_reading and not self.is_closed:
                chunk = b""
                with suppress(ConnectionError):
                    chunk = self.connection.recv(65536)
                self.is_closed = not chunk
                self.chunks.append(chunk)
                self.events += self._decoder.feed(chunk)

    @property
    def reports(self):
        assert not any(isinstance(event, Discarded) for event in self.events), "a frame was cut"
        return [event.reports[0] for event in self.events if isinstance(event, DataFrame)]

    @property
    def missed(self):
        """By their timestamps, and by the board's count."""
        first, last = self.reports[0], self.reports[-1]
        absent = round(50 * (last.time_s - first.time_s)) + 1 - len(self.reports)
        return absent, last.analogs["FRAMES_DROPPED"] - first.analogs["FRAMES_DROPPED"]


class Board:
    """It stands in for `machine` too. A step takes 10 ms, and an SPI transaction 10 us."""

    def __init__(self, monkeypatch, stack, **keys):
        self.stack, self.peers, self.now_ns, self.most_transactions = stack, [], 0.0, 0
        self.udp = self.add(socket.socket(type=socket.SOCK_DGRAM))
        self.udp.connection.bind(("127.0.0.1", 0))
        self.chip = W5500(self.udp.connection.getsockname()[1])
        stack.callback(self.chip.close)
        self._mosi, self._transactions, self.is_fitted = None, 0, True

        def pin(number, mode=None, value=None):
            def drive(level):
                self._drive(number, level)

            drive.number = number
            if value is not None:
                drive(value)
            return drive

        pin.OUT = 1
        monkeypatch.setitem(sys.modules, "machine", SimpleNamespace(Pin=pin, SPI=self._open_spi))
        self.hosted, self._blocks = HostedPmu(RIG.settings, RIG.start), RIG.blocks(10)
        options = ethernet_options(Table({"ip_address": "192.0.2.50/24", **keys}, ""))
        pmu = self.hosted.pmu
        pmu.port = import_afresh("ethernet").Ethernet(
            compiled_kernels(), pmu.port, options, len(data(RIG.settings))
        )
        self.run(0.4)

    def _open_spi(self, number, hz, sck, mosi, miso):
        assert (number, sck.number, mosi.number, miso.number) == (0, SCK, MOSI, MISO) and hz <= 33e6
        return self

    def _drive(self, number, level):
        if number == RESET:
            self.chip.hold_in_reset(self.now_ns, not level)
        elif not level:
            self._mosi, self._transactions, self.now_ns = b"", self._transactions + 1, self.now_ns + 10e3
        elif self._mosi:
            if self.is_fitted:
                self.chip.exchange(self.now_ns, self._mosi)
            self._mosi = None

    def write(self, content):
        self._mosi += content

    def readinto(self, buffer):
        assert len(buffer) < 32, "MicroPython would use DMA, and could raise an error"
        answer = self.chip.exchange(self.now_ns, self._mosi + bytes(len(buffer)))
        buffer[:], self._mosi = answer[3:] if self.is_fitted else b"\xff" * len(buffer), None

    def add(self, connection):
        self.peers.append(Peer(self.stack.enter_context(connection)))
        return self.peers[-1]

    def connect(self, *commands):
        connection = socket.socket()
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        connection.connect(self.chip.tcp_address)
        peer = self.add(connection)
        peer.ask(*commands)
        self.run(0.3)
        return peer

    def stream(self):
        return self.connect(Command.SEND_CFG2, Command.START)

    def run(self, seconds):
        for _ in range(round(100 * seconds)):
            self.now_ns, self._transactions = self.now_ns + 10e6, 0
            self.hosted.take(next(self._blocks))
            self.most_transactions = max(self.most_transactions, self._transactions)
            for peer in self.peers:
                peer.read()


@pytest.fixture
def make_board(monkeypatch):
    with ExitStack() as stack:
        yield lambda **keys: Board(monkeypatch, stack, **keys)


def test_each_client_gets_what_it_asks_for_and_usb_goes_on(make_board):
    board = make_board()
    assert board.chip.listening_ports == [4712] * 4 and board.chip.ip_address == bytes([192, 0, 2, 50])
    one, two, curious = board.stream(), board.stream(), board.connect(Command.SEND_HEADER, Command.SEND_CFG3)
    one.ask(Command.STOP)
    board.run(0.2)
    stopped_at = len(one.reports)
    board.run(1)

    assert len(one.reports) == stopped_at > 30 and two.missed == (0, 0) and len(two.reports) > 75
    assert [event.raw[1] >> 4 for event in curious.events] == [1, 5] and not board.udp.events
    assert np.nanmax(RIG.judge(two.reports).tve_percent) < 0.01
    on_usb = list(decode_reports([bytes(board.hosted.link.sent)]))
    assert [report for report in on_usb if report.time_s >= two.reports[0].time_s][:70] == two.reports[:70]


def test_udp_goes_unasked_to_its_address_a_frame_to_a_datagram(make_board):
    board = make_board(udp_to="192.0.2.9:5000", tcp_port=4800)
    board.run(1)

    assert isinstance(board.udp.events[0], ConfigurationFrame) and board.udp.missed == (0, 0)
    assert board.udp.chunks == [event.raw for event in board.udp.events] and len(board.udp.reports) > 45
    assert board.chip.udp_destinations == {("192.0.2.9", 5000)} and set(board.chip.listening_ports) == {4800}


def test_udp_keeps_a_frame_that_comes_while_the_configuration_is_being_sent(make_board, monkeypatch):
    monkeypatch.setattr("tinypmu_sim.pico.w5500._SEND_NS", 35e3)
    monkeypatch.setattr("tinypmu_edge.port._ANNOUNCE_EVERY_S", 1)
    board = make_board(udp_to="192.0.2.9")
    board.run(1.5)

    assert board.udp.chunks == [event.raw for event in board.udp.events] and board.udp.missed == (0, 0)
    assert sum(isinstance(event, ConfigurationFrame) for event in board.udp.events) == 2


def test_a_chip_that_is_slow_to_wake_is_waited_for(make_board, monkeypatch):
    monkeypatch.setattr("tinypmu_sim.pico.w5500._WAKE_NS", 560e6)
    board = make_board()
    board.run(0.6)

    assert board.stream().reports


def test_a_garbled_address_is_put_right_and_costs_no_connection(make_board):
    board = make_board()
    client = board.stream()
    board.chip.common[0x10] ^= 1
    board.run(1)

    absent, counted = client.missed
    assert absent == counted < 5 and len(client.reports) > 45
    assert board.chip.ip_address == bytes([192, 0, 2, 50])


def test_udp_waits_for_a_computer_that_is_switched_off(make_board):
    board = make_board(udp_to="192.0.2.9")
    board.run(0.2)
    port, board.chip.udp_port = board.chip.udp_port, 0
    board.run(5)
    board.chip.udp_port, heard = port, len(board.udp.events)
    board.run(1)

    absent, counted = board.udp.missed
    assert absent > 240 and counted == pytest.approx(absent, abs=4)
    assert any(isinstance(event, ConfigurationFrame) for event in board.udp.events[heard:])


def test_a_client_that_stops_reading_loses_whole_frames_and_holds_up_nobody(make_board):
    board = make_board()
    slow, quick = board.stream(), board.stream()
    slow.is_reading = False
    board.run(5)
    slow.is_reading = True
    board.run(1.5)

    absent, counted = slow.missed
    assert absent == counted > 20 and quick.missed == (0, counted)
    assert list(decode_reports([bytes(board.hosted.link.sent)]))[-1].analogs["FRAMES_DROPPED"] == 0


@pytest.mark.parametrize("count", [1, 3, 255, 256, 65_535, 65_536, 9_000_001])
def test_usb_keeps_a_count_of_its_own(make_board, count):
    board = make_board(udp_to="192.0.2.9")
    board.hosted.pmu.port._usb.dropped = count
    board.run(0.1)

    assert list(decode_reports([bytes(board.hosted.link.sent)]))[-1].analogs["FRAMES_DROPPED"] == count
    assert board.udp.reports[-1].analogs["FRAMES_DROPPED"] == 0


def test_a_cable_pulled_for_a_moment_costs_counted_frames(make_board):
    board = make_board()
    client = board.stream()
    board.chip.has_cable = False
    board.run(2)
    board.chip.has_cable = True
    board.run(0.5)

    absent, counted = client.missed
    assert absent == counted > 90 and not client.is_closed


@pytest.mark.parametrize("mishap", ["cable", "reset", "unplugged chip"])
def test_a_new_client_is_served_after_the_old_connection_is_lost(make_board, mishap):
    board = make_board()
    old = board.stream()
    if mishap != "cable":
        board.chip.reset()
    board.chip.has_cable, board.is_fitted = mishap != "cable", mishap != "unplugged chip"
    board.run(42 if mishap == "cable" else 1)
    board.chip.has_cable = board.is_fitted = True
    board.run(0.6)
    old.ask(Command.START)

    new = board.stream()

    assert old.is_closed and len(board.chip.listening_ports) == 3
    assert new.missed == (0, 0) and new.reports[-1].valid
    assert (
        new.reports[0].analogs["FRAMES_DROPPED"] >= {"cable": 2090, "reset": 5, "unplugged chip": 50}[mishap]
    )


def test_clients_that_vanish_leave_or_never_speak_give_up_their_sockets(make_board):
    board = make_board()
    board.stream(), board.connect(Command.SEND_CFG2)
    for each in board.chip.sockets:
        each.has_vanished = each.peer is not None
    leaving, mute = board.stream(), board.connect()
    assert board.connect(Command.SEND_CFG2).is_closed, "a fifth is refused"
    leaving.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    leaving.connection.close()
    board.peers.remove(leaving)

    board.run(10)
    assert not mute.events and len(board.chip.listening_ports) == 2
    board.run(33)
    assert len(board.chip.listening_ports) == 4


def test_a_client_that_has_finished_speaking_is_answered(make_board):
    board = make_board()
    asking, listening = board.connect(), board.connect()
    asking.ask(Command.SEND_HEADER, Command.SEND_CFG1, Command.SEND_CFG2, Command.SEND_CFG3)
    listening.ask(Command.SEND_CFG2, Command.START)
    for client in (asking, listening):
        client.connection.shutdown(socket.SHUT_WR)
    board.run(1)

    assert len(asking.events) == 4 and asking.is_closed
    assert len(listening.reports) > 35 and not listening.is_closed


def test_a_flood_of_bytes_takes_a_bounded_share_of_each_step(make_board):
    board = make_board(udp_to="192.0.2.9")
    clients = [board.stream() for _ in range(4)]
    clients[0].connection.sendall(np.random.default_rng(0).bytes(2500) + encode_command(7, Command.STOP))
    board.run(7)
    stopped_at = len(clients[0].reports)
    board.run(0.2)

    assert len(clients[0].reports) == stopped_at and clients[1].missed == (0, 0)
    assert board.most_transactions <= 50
