"""The InfluxDB sink against a real influxd 1.6, and a stand-in that answers as 2.x is documented to."""

import json
import math
import re
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from sink_support import Driven, Influxd
from stream_support import EPOCH, RATE, free_port, report, stream, until
from support import ROOT
from tinypmu.c37118 import AnalogChannel, Decoder, DigitalWord, encode_configuration, encode_data
from tinypmu.c37118.data import ReportWithDigitals
from tinypmu.errors import UserError
from tinypmu.gateway.sinks import sink
from tinypmu.gateway.sinks.influx import InfluxSink
from tinypmu.links import PmuStatistics
from tinypmu.phasors.events import PmuEvent

(SEVEN,) = stream(7).pmus
SECRET = "s3cr3t p@ss"


@pytest.fixture(scope="module")
def influxd(tmp_path_factory):
    with Influxd(tmp_path_factory.mktemp("influxd")) as server:
        yield server


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(InfluxSink, "pause_s", 0)
    monkeypatch.setattr(sink, "_FAREWELL_S", 60)  # on a busy computer
    for variable in ("INFLUX_TOKEN", "INFLUX_USERNAME", "INFLUX_PASSWORD"):
        monkeypatch.delenv(variable, raising=False)


def test_the_queries_in_the_docs_give_the_measured_frequency_and_the_events(influxd):
    predicted = replace(report(7, 60, stat=0x0200), freq_hz=55.0)
    with Driven(InfluxSink, f"{influxd.url}?db=tinypmu&rate=5", SEVEN) as driven:
        driven.add(*(predicted if step == 60 else report(7, step) for step in range(2 * RATE)))
        sag = PmuEvent(EPOCH + 0.5, EPOCH + 0.64, 7, "sag", "VB", 62.1, "%")
        driven.call("add_event", replace(sag, kind="interruption"), True)
        driven.call("add_event", sag, False)
        driven.call("add_health", [PmuStatistics(7, state="down", problem='say "C:\\"')])
    points = influxd.rows("SELECT * FROM phasors")
    assert [point["time"] for point in points] == [EPOCH * 10**6 + k * 200_000 for k in range(10)]
    assert (points[1]["pmu"], points[1]["station"], points[6]["predicted"]) == ("7", "Bus 7", True)
    assert points[1]["VA.magnitude"] == pytest.approx(math.hypot(107, 10))
    assert points[1]["VB.angle_deg"] == pytest.approx(math.degrees(math.atan2(10, 107)) - 120)
    assert influxd.rows("SELECT state, problem FROM health")[0]["problem"] == 'say "C:\\"'

    # As Grafana expands its two variables.
    text = (ROOT / "docs" / "dashboards.md").read_text().replace("$__interval", "1s")
    text = text.replace("$timeFilter", f"time >= {EPOCH}000ms and time <= {EPOCH + 1}999ms")
    trend, annotations = map(influxd.rows, re.findall(r"```sql\n(.*)\n```", text))
    assert [(row["pmu"], row["mean"]) for row in trend] == [("7", pytest.approx(50.01))] * 2
    assert annotations == [{"time": EPOCH * 10**6 + 500_000, "text": sag.summary, "pmu": "7"}]


def test_names_from_the_wire_stay_text(influxd):
    names = ["a b,c=d", "a\\b\\\\", 'x="1 2', "\\ ,", "time", "freq_hz", "#Süd'", "a\nb 1"]
    word = DigitalWord(tuple(names + [""] * 8))
    with Driven(InfluxSink, f"{influxd.url}/names") as driven:
        for pmu, station in enumerate([*names, ""], 1):
            configuration = stream(pmu, names=names, analogs=(AnalogChannel("valid"),), digitals=(word,))
            configuration = replace(configuration, pmus=(replace(configuration.pmus[0], station=station),))
            sent = ReportWithDigitals(EPOCH, pmu, dict.fromkeys(names, 2), 50, 0, 0, {"valid": 3}, (0b10,))
            told, data = Decoder().feed(
                encode_configuration(configuration, 3) + encode_data(configuration, [sent])
            )
            driven.configurations[pmu] = told.configuration.pmus[0]
            driven.add(*data.reports)
    stored = ["a b,c=d", "a\\b⧵⧵", 'x="1 2', "⧵ ,", "time", "freq_hz", "#Süd'", "a b 1"]
    points = sorted(influxd.rows("SELECT * FROM phasors", "names"), key=lambda point: point["pmu"])
    assert [point.get("station") for point in points] == [*stored, None] and driven.sink.lost == 0
    keys = [name.replace("⧵⧵", "⧵\\") for name in stored]  # the suffix follows
    for point in points:
        assert [point[f"{name}.magnitude"] for name in keys] == [2] * 8
        assert [point[f"{name}.digital"] for name in keys] == [0, 1, 0, 0, 0, 0, 0, 0]
        assert (point["valid"], point["valid.analog"], point["freq_hz"]) == (True, 3, 50)


def test_what_is_no_measurement_is_not_stored_as_one(influxd):
    flags = {"time", "pmu", "station", "valid", "synchronised", "predicted", "stat"}
    nonsense = {"VA": complex(math.inf, 1), "VB": complex(math.nan), "VC": 5j}
    with Driven(InfluxSink, f"{influxd.url}/write?db=doubts&rate={RATE}", SEVEN) as driven:
        driven.add(
            report(7, 0, stat=0xC000),
            replace(report(7, 1), phasors=nonsense, freq_hz=math.nan, analogs={"X": math.inf}),
            replace(report(7, 2), phasors={"VA": 0j}, freq_hz=65.536),
            report(7, 3, stat=0x2000, epoch=100),
        )
    points = {
        point["stat"] or point["time"] % 10**6: point
        for point in influxd.rows("SELECT * FROM phasors", "doubts")
    }
    assert points[0xC000].keys() == flags and points[0xC000]["valid"] is False
    assert points[20_000].keys() - flags == {"rocof_hz_s", "VC.magnitude", "VC.angle_deg"}
    assert points[40_000].keys() - flags == {"VA.magnitude"}
    assert abs(points[0x2000]["time"] / 1e6 - time.time()) < 600 and points[0x2000]["synchronised"] is False


def test_points_that_are_rejected_for_good_are_counted_and_block_nothing(influxd):
    influxd.rows("CREATE DATABASE clash")
    assert influxd.post("/write", f'phasors X.analog="text" {EPOCH}000000000'.encode(), db="clash")[0] == 204
    reports = [replace(report(7, step), analogs={"X": 1.0} if step in (2, 5) else {}) for step in range(9)]
    with Driven(InfluxSink, f"{influxd.url}?db=clash&rate={RATE}", SEVEN) as driven:
        driven.add(*reports[:8])
        driven.says("field type conflict")
        driven.add(reports[8])
    assert len(influxd.rows("SELECT freq_hz FROM phasors", "clash")) == 7
    assert driven.notes[-1].endswith("2 records were lost in all")


def test_a_login_comes_from_the_environment_and_enters_no_note(tmp_path, monkeypatch):
    with Influxd(tmp_path, needs_login=True) as server:
        server.rows(f"CREATE USER pmu WITH PASSWORD '{SECRET}' WITH ALL PRIVILEGES")
        monkeypatch.setenv("INFLUX_USERNAME", "pmu")
        monkeypatch.setenv("INFLUX_PASSWORD", SECRET + "x")
        with Driven(InfluxSink, server.url) as refused:
            refused.add(report(7, 0))
            refused.says("refused the login")
        monkeypatch.setenv("INFLUX_PASSWORD", SECRET + "\r")
        with Driven(InfluxSink, server.url) as admitted:
            admitted.add(report(7, 0))
        assert len(server.rows("SELECT * FROM phasors", u="pmu", p=SECRET)) == 1
    assert SECRET not in str(refused.notes + admitted.notes)


@contextmanager
def stand_in(answer, port=0):
    """`answer` takes a request and its lines, and gives a status and a message."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            status, message = answer(self, self.rfile.read(int(self.headers["Content-Length"])).splitlines())
            self.send_response(status)
            self.end_headers()
            self.wfile.write(message and json.dumps({"code": "invalid", "message": message}).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def steps_in(lines):
    return [round((int(line.split()[-1]) / 1e9 - EPOCH) * RATE) for line in lines]


def test_version_2_is_retried_when_busy_and_a_batch_that_it_rejects_whole_is_split(monkeypatch):
    stored, requests, troubles = (
        [],
        set(),
        [(400, "sent to an HTTPS server"), (503, "busy"), (404, f"no bucket for {SECRET}")],
    )

    def answer(request, lines):
        requests.add((request.path, request.headers["Authorization"]))
        if troubles:
            return troubles.pop()
        if len(lines) > 8:
            return 413, "too large"
        if 11 in steps_in(lines):
            return 400, "unable to parse"
        stored.extend(lines)
        return 204, b""

    monkeypatch.setenv("INFLUX_TOKEN", SECRET)
    with stand_in(answer) as url, Driven(InfluxSink, f"{url}/proxy?org=a%26b&bucket=c&rate={RATE}") as driven:
        driven.add(*(report(7, step) for step in range(20)))
        driven.says("sending again; 1 records lost")
    assert steps_in(stored) == [step for step in range(20) if step != 11]
    ((path, login),) = requests
    assert urlsplit(path).path == "/proxy/api/v2/write" and login == f"Token {SECRET}"
    assert dict(parse_qsl(urlsplit(path).query)) == {"org": "a&b", "bucket": "c"}
    assert "no bucket for ***" in driven.notes[0] and SECRET not in str(driven.notes)


def test_a_full_queue_loses_its_oldest_readings_and_no_event(monkeypatch):
    monkeypatch.setattr(sink, "MAX_WAITING", 10)
    stored, port = [], free_port()
    with Driven(InfluxSink, f"http://127.0.0.1:{port}?rate={RATE}") as driven:
        driven.add(report(7, 0))
        driven.says("connection refused")
        driven.call("add_event", PmuEvent(EPOCH - 1, EPOCH, 7, "gap", "", 1, "s"), False)
        driven.add(*(report(7, step) for step in range(1, 100)))
        until(lambda: driven.sink.lost == 89)
        with stand_in(lambda _, lines: stored.extend(lines) or (204, b""), port):
            driven.says("sending again; 89 records lost")
    assert steps_in(stored) == [0, -RATE, *range(90, 100)] and len(driven.notes) == 4


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("http://pmu:s3cr3t@127.0.0.1", "INFLUX_PASSWORD"),
        ("http://127.0.0.1/write?db=x&u=pmu&p=s3cr3t", "INFLUX_PASSWORD"),
        ("http://127.0.0.1?bucket=x&Token=s3cr3t", "INFLUX_TOKEN"),
        ("http://pmu:s3cr3t", "write it as"),
        ("127.0.0.1:8086", "write it as"),
        ("mqtt://127.0.0.1:1883", "write it as"),
        ("", "write it as"),
        ("http://127.0.0.1?rat=1", "did you mean rate"),
        ("http://127.0.0.1?rate=nan", "faulty rate"),
        ("http://127.0.0.1?db=", "no value"),
        ("http://127.0.0.1?org=x", "bucket=NAME"),
        ("http://127.0.0.1?ca=x.pem", "https://"),
        ("https://127.0.0.1?ca=absent.pem", "PEM"),
    ],
)
def test_a_faulty_url_is_explained_and_not_repeated(url, words):
    with pytest.raises(UserError, match=words) as error:
        InfluxSink(url, {}.get, print)
    assert "s3cr3t" not in str(error.value)
