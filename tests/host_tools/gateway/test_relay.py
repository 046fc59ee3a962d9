"""What the gateway passes on of its PMUs: their CFG-3, their flags, and their dates."""

import struct

from host_tools.gateway.test_broker import NatsServer
from stream_support import Client, Serve, TcpDevice, steps_of, stream, until
from tinypmu.c37118 import Command, ConfigurationFrame, PhasorChannel
from tinypmu.c37118.configuration import PmuDetails
from tinypmu.estimation import watched
from tinypmu.links import live_snapshots, read_events

DETAILS = PmuDetails(bytes(range(16)), 46.5, 6.5, 400.0, b"M", 280_000, 140_000)
ONE_PHASE = (PhasorChannel("VA", component=4, modifications=0x80), PhasorChannel("IA", True, component=4))


class Choking(TcpDevice):
    """Hangs up on a command that it does not know."""

    def _obey(self, command):
        super()._obey(command)
        if command == Command.SEND_CFG3:
            self.hang_up()


def cfg3_of(gateway):
    client = Client(gateway.port, [Command.SEND_CFG3])
    client.read_until(lambda: any(isinstance(event, ConfigurationFrame) for event in client.events))
    return next(event for event in client.events if isinstance(event, ConfigurationFrame))


def test_cfg3_and_stat_are_the_sources_own_also_through_a_broker(tmp_path):
    with (
        NatsServer(tmp_path, "-js") as broker,
        TcpDevice(stream(7, names=ONE_PHASE, details=DETAILS)) as device,
        Serve(tmp_path, {7: device.source}, "--publish", broker.url, "--record", tmp_path / "kept") as near,
        Serve(tmp_path, {7: broker.url + "?since=600"}) as far,
    ):
        client = Client(near.port)
        until(lambda: cfg3_of(near).configuration.pmus[0].details)
        device.send([0], stat=0x0200)
        (found,) = client.read_to(0)
        assert found.predicted and list(found.phasors) == ["VA", "IA"]
        assert sum(isinstance(event, ConfigurationFrame) for event in client.events) == 1
        until(lambda: cfg3_of(far).configuration.pmus[0].details)
        for gateway in (near, far):
            frame = cfg3_of(gateway)
            assert frame.configuration.pmus == device.configuration.pmus
            assert struct.unpack(">fffcii", frame.raw[-29:-8]) == (46.5, 6.5, 400, b"M", 280_000, 140_000)
        near.stop()
    assert [event.kind for event in read_events(tmp_path / "kept") if hasattr(event, "kind")] == [2]


def test_a_device_without_cfg3_is_asked_once_and_nothing_is_invented(tmp_path):
    configuration = stream(7, names=["V1", "VB", "FEEDER 3"])
    with Choking(configuration, kinds=[2]) as device, Serve(tmp_path, {7: device.source}) as gateway:
        client = Client(gateway.port)
        until(lambda: device.connections == 2)
        device.send(range(3))
        assert steps_of(client.read_to(2)) == [0, 1, 2]
        frame = cfg3_of(gateway)
        assert device.commands.count(Command.SEND_CFG3) == 1
    assert [channel.component for channel in frame.configuration.pmus[0].phasors] == [1, 5, 3]
    assert struct.unpack(">cii", frame.raw[-17:-8]) == (b"?", -1, -1)


def test_a_bench_without_gps_is_served_but_not_estimated_as_simultaneous(tmp_path):
    notes = []
    with (
        TcpDevice(stream(7)) as first,
        TcpDevice(stream(8)) as second,
        Serve(tmp_path, {7: first.source, 8: second.source}, "--wait", 10) as gateway,
        live_snapshots(dict.fromkeys([7, 8], f"tcp://127.0.0.1:{gateway.port}?id=1"), 10) as live,
    ):
        client = Client(gateway.port)
        until(lambda: first.started and second.started and live.statistics()[8].configuration)
        for step in range(200):
            first.send([step], epoch=100, stat=0x21F0)
            second.send([step], epoch=70, stat=0x21F0)
        client.read_until(
            lambda: {0x21F0, 0x31F0} <= {r.stat for r in getattr(client.events[-1], "reports", [])}
        )
        snapshot = next(watched(live, notes.append))
    assert [each.stat for each in snapshot.reports.values()] == [0x21F0]
    assert any("left out, as they were dated by arrival" in note for note in notes)
