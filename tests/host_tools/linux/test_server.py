import os
import socket
from contextlib import closing

import numpy as np
import pytest

from linux_bench import Client
from tinypmu.c37118 import Command, ConfigurationFrame, DataFrame, Decoder, HeaderFrame, encode_command
from tinypmu.errors import UserError
from tinypmu.firmware.hosted import HostedPmu
from tinypmu.linux.server import MAX_CLIENTS, Server
from tinypmu_edge import status
from tinypmu_edge.settings import Settings


class Bench:
    """Runs the server by turns, beside a source that never has samples."""

    def __init__(self, settings, idle):
        self.server, self._idle = Server(settings), idle
        self.address = self.server.listen("127.0.0.1", 0)
        self.server.describe(delay_ticks=3)
        sent = HostedPmu(Settings(id_code=settings.id_code)).feed((np.zeros((480, 3)), None))
        self.announcement, self.frame, *_ = (event.raw for event in Decoder().feed(sent))

    def turn(self, timeout_s=60):
        assert not self.server.serve(self._idle, timeout_s)

    def connect(self, *commands, id_code=7):
        client = Client(self.address, id_code)
        self.turn()
        if commands:
            self.tell(client, *commands)
        return client

    def tell(self, client, *commands):
        client.send(*commands)
        self.turn()

    def publish(self, count=1):
        for _ in range(count):
            self.server.publish(self.frame)


@pytest.fixture
def bench():
    idle, other_end = socket.socketpair()
    with idle, other_end, closing((made := Bench(Settings(id_code=7), idle)).server):
        yield made


def test_each_client_starts_and_stops_its_own_stream(bench):
    early, late, silent = bench.connect(Command.SEND_CFG2, Command.START), bench.connect(), bench.connect()
    stranger = bench.connect(Command.SEND_CFG2, Command.START, id_code=8)
    bench.publish(2)
    bench.tell(late, Command.SEND_CFG2, Command.START)
    bench.server.publish(bench.announcement)
    bench.publish(3)
    bench.tell(early, Command.STOP)
    bench.publish(4)
    bench.server.close()
    assert [len(client.reports_to_the_end()) for client in (early, late, silent, stranger)] == [5, 7, 0, 0]
    assert [len(client.events) for client in (early, late, silent, stranger)] == [6, 8, 0, 0]


def test_every_request_is_answered_amid_garbage(bench):
    client = bench.connect()
    client.socket.sendall(b"GET /\r\n\xaa\x41\xff\xff\x03" + encode_command(7, 99))
    bench.turn()
    bench.tell(client, Command.SEND_HEADER, Command.SEND_CFG1, Command.SEND_CFG2, Command.SEND_CFG3)
    bench.server.close()
    client.reports_to_the_end()
    header, *configurations = client.events
    assert isinstance(header, HeaderFrame)
    assert [frame.kind for frame in configurations] == [1, 2, 3]


def test_a_client_that_stops_reading_loses_whole_frames_and_is_told(bench, caplog):
    slow, quick = (bench.connect(Command.SEND_CFG2, Command.START) for _ in range(2))
    published = 0
    while "too slowly" not in caplog.text:
        bench.publish(50)
        published += 50
        while len(quick.events) <= published:
            quick.receive()
    while not (slow.reports and _dropped(slow)):
        slow.receive()
        bench.turn(0)
        bench.publish()
        quick.receive()
    assert all(isinstance(event, DataFrame) for event in slow.events[1:])
    assert _dropped(quick) == 0


def _dropped(client):
    return client.reports[-1].analogs[status.FRAMES_DROPPED]


def test_clients_that_leave_make_room(bench):
    clients = [bench.connect(Command.START) for _ in range(MAX_CLIENTS)]
    assert bench.connect().reports_to_the_end() == []
    bench.publish()
    clients.pop().socket.close()  # with data unread, which resets the connection
    bench.turn()
    assert bench.connect(Command.SEND_CFG2).receive()
    for client in clients:
        client.socket.close()


def test_a_serial_line_streams_unasked_obeys_and_never_blocks(bench):
    far_end, near_end = os.openpty()
    bench.server.open_serial(os.ttyname(near_end), 115200)
    bench.server.publish(bench.announcement)
    bench.publish(5000)  # far more than a terminal holds
    os.write(far_end, encode_command(7, Command.STOP) + encode_command(7, Command.SEND_HEADER))
    decoder, events = Decoder(), []
    while not events or not isinstance(events[-1], HeaderFrame):
        events += decoder.feed(os.read(far_end, 1000))
        bench.turn(0.01)
    assert isinstance(events[0], ConfigurationFrame)
    assert 100 <= len(events) < 5000
    assert all(isinstance(event, DataFrame) for event in events[1:-1])

    os.close(far_end)
    os.close(near_end)
    with pytest.raises(UserError, match="has gone"):
        bench.turn()
