"""Gateways, recorders and readers around a real nats-server."""

import socket
import subprocess
from contextlib import closing, suppress
from itertools import islice

import pytest

from stream_support import Client, Serve, TcpDevice, free_port, steps_of, stream, until
from support import missing_tool, tool
from tinypmu.errors import UserError
from tinypmu.links import live_snapshots, read_reports


class NatsServer:
    def __init__(self, folder, *arguments):
        try:
            import nats  # noqa: F401
        except ModuleNotFoundError:
            missing_tool("nats-py")
        self.port = free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self._command = [
            tool("nats-server"),
            "-a",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-sd",
            folder,
            *arguments,
        ]

    def start(self):
        self._process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)

        def is_up():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        until(is_up)
        return self

    def kill(self, *_):
        self._process.kill()
        self._process.wait()

    __enter__, __exit__ = start, kill


def recorded(folder, pmu):
    with suppress(UserError):
        return steps_of(read_reports(folder), pmu)
    return []


def take(source, count, **options):
    with closing(read_reports(source, **options)) as reports:
        return list(islice(reports, count))


def test_restarts_of_the_broker_and_of_a_recorder_lose_nothing_and_repeat_nothing(tmp_path):
    kept = tmp_path / "kept"
    with (
        NatsServer(tmp_path, "-js") as broker,
        TcpDevice(stream(7, 8, stream_id=1)) as device,
        Serve(tmp_path, dict.fromkeys([7, 8], device.source + "?id=1"), "--publish", broker.url) as gateway,
    ):
        client, sources = (
            Client(gateway.port),
            dict.fromkeys([7, 8], broker.url + "?resume=archive&since=600"),
        )
        with Serve(tmp_path, sources, "--record", kept) as recorder:
            device.send(range(1500))
            until(lambda: len(recorded(kept, 8)) > 100)
            broker.kill()  # with frames in flight, or soon to be
            device.send(range(1500, 1600))
            assert steps_of(client.read_to(1599), 7) == list(range(1600))
            gateway.says("Frames wait in memory")
            broker.start()
            gateway.says("again; nothing lost")
            until(lambda: 1599 in recorded(kept, 8))
            recorder.kill()
        device.configuration = stream(7, 8, stream_id=1, names=["VA"])
        device.send(range(1600, 1700))
        with Serve(tmp_path, sources, "--record", kept) as recorder:
            until(lambda: 1699 in recorded(kept, 8))
            recorder.stop()
        assert recorded(kept, 7) == recorded(kept, 8) == list(range(1700))

        found = take(broker.url + "?since=600", 1700, id_code=8)
        assert steps_of(found) == steps_of(found, 8) == list(range(1700))
        assert [len(each.phasors) for each in found] == [3] * 1600 + [1] * 100


def test_a_reader_of_snapshots_catches_up_from_where_it_stopped(tmp_path):
    with (
        NatsServer(tmp_path, "-js") as broker,
        TcpDevice(stream(7, 8, stream_id=1)) as device,
        Serve(tmp_path, dict.fromkeys([7, 8], device.source + "?id=1"), "--publish", broker.url),
    ):
        device.send(range(3000))
        sources, runs = dict.fromkeys([7, 8], broker.url + "?resume=estimator&since=600"), []
        for last in (2500, 2999):
            with live_snapshots(sources, wait_s=10) as live:
                runs.append([])
                for snapshot in live.or_idle(60):
                    runs[-1] += steps_of(snapshot.reports.values(), 8)
                    if last in runs[-1][-1:]:
                        break
    assert runs[0] == list(range(2501))
    assert 0 < runs[1][0] <= 2501 and runs[1] == list(range(runs[1][0], 3000))


def test_tls_and_credentials(tmp_path, monkeypatch):
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    request += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert]
    subprocess.run([tool("openssl"), *request], check=True, capture_output=True)
    security = "--tls", "--tlscert", cert, "--tlskey", key, "--user", "pmu", "--pass", "right"
    with NatsServer(tmp_path, "-js", *security) as broker, TcpDevice(stream(7)) as device:
        monkeypatch.setenv("NATS_USER", "pmu")
        monkeypatch.setenv("NATS_PASSWORD", "right")
        source = f"tls://127.0.0.1:{broker.port}?since=600&ca={cert}"
        with Serve(tmp_path, {7: device.source}, "--publish", source):
            device.send([5])
            assert steps_of(take(source, 1)) == [5]
        with pytest.raises(UserError, match="TLS failed"):
            take(broker.url, 1)
        with pytest.raises(UserError, match="refused the login") as refusal:
            take(source.replace("//", "//pmu:wrong@"), 1)
        assert "wrong" not in str(refusal.value)


def test_a_broker_without_jetstream_or_tls_or_at_all(tmp_path):
    with NatsServer(tmp_path) as broker:
        with pytest.raises(UserError, match="JetStream is off"):
            take(broker.url, 1)
        with pytest.raises(UserError, match="TLS"):
            take(f"tls://127.0.0.1:{broker.port}", 1)
    with pytest.raises(UserError, match="refused.*nats-server -js"):
        take(broker.url, 1)
