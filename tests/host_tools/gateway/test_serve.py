"""`tinypmu serve` as a process, between stand-in PMUs and real clients."""

import collections.abc  # noqa: F401  (pyc37 uses it without importing it)
import resource
import socket
from contextlib import suppress

import pytest

from stream_support import (
    Client,
    Serve,
    TcpDevice,
    assert_same_as_tshark,
    frame,
    frames_as_pcap,
    recording,
    steps_of,
    stream,
    tshark_frames,
    until,
)
from support import assert_one_line_error, tinypmu
from tinypmu.c37118 import ConfigurationFrame, DataFrame, encode_command
from tinypmu.errors import UserError
from tinypmu.gateway.server import MAX_CLIENTS
from tinypmu.links import live_snapshots, read_reports

SEVEN, EIGHT = stream(7), stream(8)


def recorded(folder, pmu=None):
    with suppress(UserError):
        return steps_of(read_reports(folder), pmu)
    return []


def test_several_clients_and_tshark_read_the_concentrated_stream(tmp_path):
    with TcpDevice(SEVEN) as one, TcpDevice(stream(8, 9, stream_id=1, format=3)) as two:
        sources = {7: one.source, 8: two.source, 9: two.source}
        with Serve(tmp_path, sources, "--id", 500, "--wait", 10) as gateway:
            clients = [Client(gateway.port) for _ in range(3)]
            until(lambda: two.started)
            one.send(range(20))
            two.send(range(20))
            assert all(steps_of(client.read_to(19)) == sorted(3 * list(range(20))) for client in clients)
            with live_snapshots(dict.fromkeys([7, 9], f"tcp://127.0.0.1:{gateway.port}"), 10) as live:
                for step in range(20, 5000):
                    one.send([step])
                    two.send([step])
                    if snapshot := next(live.or_idle(0.02)):
                        break
                assert sorted(snapshot.reports) == [7, 9]
            assert gateway.stop().count("100.0 % complete") == 3
    events = [event for event in clients[0].events if isinstance(event, ConfigurationFrame | DataFrame)]
    assert events[0].stream_id == 500 and events[6].reports[1].phasors["VA"] == pytest.approx(108 + 5j)
    theirs = tshark_frames(frames_as_pcap(tmp_path / "served.pcap", [event.raw for event in events]))
    assert len(theirs) == 21 and all("[correct]" in summary for summary, _ in theirs)
    for event, (_, fields) in zip(events[1:], theirs[1:], strict=True):
        assert_same_as_tshark(event, fields)


def test_pyc37_reads_the_integer_stream(tmp_path):
    pdc_class = pytest.importorskip("pyc37.pdc").Pdc
    with (
        TcpDevice(SEVEN) as one,
        TcpDevice(EIGHT) as two,
        Serve(tmp_path, {7: one.source, 8: two.source}, "--integer", "300,50", "--wait", 10) as gateway,
    ):
        pdc = pdc_class(pdc_id=1, pmu_ip="127.0.0.1", pmu_port=gateway.port)
        pdc.run()
        pdc.pmu_socket.settimeout(60)
        assert pdc.get_config().get_num_pmu() == 2
        pdc.start()
        assert "tinypmu" in pdc.get_header().get_header()
        for step in range(3):  # one at a time: pyc37 drops frames that share a read
            one.send([step])
            two.send([step])
            first, second = pdc.get().get_measurements()["measurements"]
            assert (first["stream_id"], second["stream_id"], first["frequency"]) == (
                7,
                8,
                pytest.approx(50.01),
            )
            assert second["phasors"][0][0] == pytest.approx(abs(complex(108, step)), abs=0.005)
        pdc.quit()


def test_a_source_that_stalls_dies_and_returns_leaves_the_other_whole(tmp_path):
    with (
        TcpDevice(SEVEN) as steady,
        TcpDevice(EIGHT) as shaky,
        Serve(tmp_path, {7: steady.source, 8: shaky.source}, "--record", tmp_path / "kept") as gateway,
    ):
        client = Client(gateway.port)
        until(lambda: steady.started)
        shaky.send(range(10))
        steady.send(range(20))
        client.read_to(19)
        shaky.close()
        gateway.says("PMU 8 .* is down")
        steady.send(range(20, 30))
        client.read_to(29)
        with TcpDevice(stream(8, names=["VB"]), shaky.port) as returned:
            until(lambda: returned.started)
            steady.send(range(30, 40))
            client.read_to(39)
            returned.send([40])
            found = client.read_to(40)
            gateway.says("PMU 8 .*gap, 30 reports missing")
        gateway.stop()
    assert steps_of(found, 7) == recorded(tmp_path / "kept", 7) == list(range(40))
    assert recorded(tmp_path / "kept", 8) == [*range(10), 40] and list(found[-1].phasors) == ["VB"]


def test_a_device_in_1970_is_named_and_files_nothing_there(tmp_path):
    with (
        TcpDevice(SEVEN) as good,
        TcpDevice(EIGHT) as lost,
        Serve(tmp_path, {7: good.source, 8: lost.source}, "--record", tmp_path / "kept") as gateway,
    ):
        client = Client(gateway.port)
        until(lambda: lost.started)
        for step in range(10):
            good.send([step])
            client.read_to(step) if step == 0 else lost.send([step], epoch=0, stat=0x2000)
        assert steps_of(client.read_to(9)) == list(range(10))
        gateway.says(r"PMU 8 \(Bus 8\): \d+ reports had an implausible date")
        gateway.stop()
    assert [path.name[:7] for path in sorted((tmp_path / "kept").glob("*.c37"))] == ["pmu7_20", "pmu8_20"]


def test_clients_that_are_slow_idle_or_confused_do_not_harm_the_others(tmp_path):
    wide = stream(7, names=[f"V{k}" for k in range(2000)])
    with TcpDevice(wide) as device, Serve(tmp_path, {7: device.source}) as gateway:
        slow, quick = Client(gateway.port), Client(gateway.port, commands=())
        slow.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        # Noise, then commands that share a packet, the last of them cut in two.
        content = b"GET / HTTP/1.1\r\n" + b"".join(encode_command(1, code) for code in (99, 2, 5))
        quick.socket.sendall(content[:-7])
        quick.socket.sendall(content[-7:])
        quick.read_until(lambda: isinstance(quick.events[-1], ConfigurationFrame))
        idle = [socket.create_connection(("127.0.0.1", gateway.port)) for _ in range(MAX_CLIENTS)]
        gateway.says("room for 32 clients")
        for step in range(2000):
            device.send([step])
            quick.events.clear()
            assert steps_of(quick.read_to(step)) == [step]
            if "reads too slowly" in gateway.log:
                break
        assert gateway.log.count("reads too slowly") == 1 and idle[0].recv(1) == b""


def test_kill_9_loses_at_most_the_last_second(tmp_path):
    with (
        TcpDevice(SEVEN) as device,
        Serve(tmp_path, {7: device.source}, "--record", tmp_path / "kept") as gateway,
    ):
        client = Client(gateway.port)
        device.send(range(50))
        client.read_to(49)
        until(lambda: len(recorded(tmp_path / "kept")) == 50)  # with nothing further to push it out
        device.send(range(50, 60))
        gateway.kill()
    (path,) = (tmp_path / "kept").glob("*.c37")
    assert path.read_bytes().startswith(b"\xaa\x31") and frame(SEVEN, 49) in path.read_bytes()
    assert recorded(path) == list(range(len(recorded(path))))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_disk_that_fills_is_reported_and_the_stream_goes_on(tmp_path):
    with (
        TcpDevice(SEVEN) as device,
        Serve(tmp_path, {7: device.source}, "--record", tmp_path / "kept") as gateway,
    ):
        client = Client(gateway.port)
        device.send(range(5))
        until(lambda: recorded(tmp_path / "kept") == list(range(5)))
        room = len(recording(SEVEN, range(5))) + 20
        limits = resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        device.send([5])
        gateway.says("cannot record in .*kept")
        resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, limits)
        device.send(range(6, 10))
        assert steps_of(client.read_to(9)) == list(range(10))
        gateway.says("recording again; 1 frames")
        gateway.stop()
    assert recorded(tmp_path / "kept") == [0, 1, 2, 3, 4, 6, 7, 8, 9]


def test_a_file_that_lacks_one_pmu_serves_the_other_and_ends_in_an_error(tmp_path):
    (tmp_path / "7.c37").write_bytes(recording(SEVEN, range(5)))
    with Serve(tmp_path, dict.fromkeys([7, 9], tmp_path / "7.c37")) as gateway:
        gateway.says("tinypmu: .*7.c37 has no reports of PMU 9")
        assert gateway.process.wait() == 1 and "5 reports" in gateway.process.stdout.read()


@pytest.mark.parametrize(
    ("source", "arguments", "words"),
    [
        ("", [], "has no source"),
        ("source = '8.c37'", ["--from", "8.c37"], "carries PMU 8, not 7"),
        ("source = '/dev/ttyACM99'\n[events]\nsag = 80", [], "unknown key 'sag'"),
        ("source = 'ftp://127.0.0.1'", [], "unknown protocol"),
        ("source = '/dev/ttyACM99'", ["--wait", 100], "in seconds"),
        ("source = '/dev/ttyACM99'", ["--integer", "300"], "300,50"),
        ("source = '/dev/ttyACM99'", ["--listen", "TAKEN"], "already in use"),
        ("source = '/dev/ttyACM99'", ["--record", "site.toml"], "cannot record"),
    ],
)
def test_mistakes_get_one_line(source, arguments, words, tmp_path):
    (tmp_path / "8.c37").write_bytes(recording(EIGHT, [0]))
    (tmp_path / "site.toml").write_text(f"[[pmu]]\nid = 7\n{source}\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        arguments = [taken.getsockname()[1] if each == "TAKEN" else each for each in arguments]
        assert_one_line_error(tinypmu("serve", "site.toml", "--listen", 0, *arguments, cwd=tmp_path), words)
