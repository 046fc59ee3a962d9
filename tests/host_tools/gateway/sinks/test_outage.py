"""A real `serve` process with both sinks, whose servers freeze, die and return."""

import itertools
import signal
import time
from dataclasses import replace

from sink_support import Influxd, Mosquitto
from stream_support import EPOCH, RATE, Client, Serve, TcpDevice, report, steps_of, stream, until
from tinypmu.c37118 import encode_data
from tinypmu.links import read_reports

SEVEN = stream(7)
SAG_STEPS = range(300, 310)


def frame(step):
    steady = report(7, 0).phasors
    phasors = steady | {"VB": 0.6 * steady["VB"]} if step in SAG_STEPS else steady
    return encode_data(SEVEN, [replace(report(7, step), phasors=phasors, freq_hz=50, rocof_hz_s=0)])


def test_the_stream_and_the_recording_lose_nothing_and_the_sinks_resume(tmp_path):
    with Influxd(tmp_path) as influxd, Mosquitto(tmp_path) as broker, TcpDevice(SEVEN) as device:
        options = "--influx", f"{influxd.url}?rate=10", "--mqtt", broker.url, "--record", tmp_path / "kept"
        with Serve(tmp_path, {7: device.source}, *options) as gateway:
            client, steps = Client(gateway.port), itertools.count()
            until(lambda: device.started)

            def send(count):
                """Each frame reaches the client before the next is sent."""
                for step in itertools.islice(steps, count):
                    device.write(frame(step))
                    client.read_to(step)

            send(100)
            until(lambda: gateway.log.count("readings/s") == 2)
            for server in (influxd, broker):
                server.process.send_signal(signal.SIGSTOP)
            send(100)
            for server in (influxd, broker):
                server.kill()
            send(500)  # with the sag
            gateway.says("no link to InfluxDB")
            gateway.says("no link to the broker")
            for server in (influxd, broker):
                server.start()
            with broker.subscribed() as heard:
                until(lambda: send(RATE) or heard.texts("tinypmu/7/phasors") or time.sleep(0.1))
                sent = next(steps)
                until(lambda: len(influxd.rows("SELECT stat FROM phasors")) == sent // 5)
                until(lambda: heard.texts("homeassistant/sensor/tinypmu_7/frequency/config"))
                (sag,) = until(lambda: influxd.rows("SELECT * FROM events WHERE kind = 'sag'"))
                until(lambda: steps_of(read_reports(tmp_path / "kept")) == list(range(sent)))
                gateway.kill()
                until(lambda: heard.texts("tinypmu/status") == ["online", "offline"])
    assert steps_of(client.read_to(sent - 1)) == list(range(sent))
    assert (sag["channel"], round(sag["value"]), sag["unit"]) == ("VB", 60, "%")
    assert abs(sag["time"] / 1e6 - EPOCH - SAG_STEPS[0] / RATE) <= 2 / RATE
    assert "PMU 7: sag of VB to 60" in gateway.log
