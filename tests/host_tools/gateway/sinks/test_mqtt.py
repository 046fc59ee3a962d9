"""The MQTT sink against a real mosquitto. Home Assistant's templates are rendered by Jinja, as it does."""

import json
import math
import re
import subprocess
from dataclasses import replace

import pytest

from sink_support import Driven, Mosquitto
from stream_support import EPOCH, RATE, report, stream, until
from support import tool
from tinypmu.c37118 import AnalogChannel, DigitalWord, PhasorChannel
from tinypmu.c37118.data import ReportWithDigitals
from tinypmu.errors import UserError
from tinypmu.gateway.sinks import sink
from tinypmu.links import PmuStatistics
from tinypmu.phasors.events import PmuEvent

pytest.importorskip("aiomqtt")
from tinypmu.gateway.sinks.mqtt import MqttSink

ODD = "#/+\"]}}{{7*7}}\\'ü"
(SEVEN,) = stream(7).pmus
SAG = PmuEvent(EPOCH, EPOCH + 0.14, 7, "sag", "VB", 62.1, "%")
DISCOVERY_TOPIC = r"homeassistant/\w+/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config"


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(sink, "_FAREWELL_S", 60)  # on a busy computer
    monkeypatch.setattr(MqttSink, "shelf_s", 600)
    for variable in ("MQTT_USERNAME", "MQTT_PASSWORD"):
        monkeypatch.delenv(variable, raising=False)


def test_home_assistant_reads_each_channel_whatever_its_name(tmp_path):
    jinja = pytest.importorskip("jinja2.sandbox").ImmutableSandboxedEnvironment()
    phasors, word = ["VA", PhasorChannel(ODD, is_current=True)], DigitalWord(("", "BREAKER", *[""] * 14))
    (pmu,) = stream(7, names=phasors, analogs=(AnalogChannel("MW"),), digitals=(word,)).pmus
    good = ReportWithDigitals(
        EPOCH, 7, {"VA": 230j, ODD: 5}, 50.02, math.inf, 0, {"MW": 1.5}, (2,), bits=pmu.digital_bits
    )
    with Mosquitto(tmp_path) as broker, broker.subscribed() as heard:
        with Driven(MqttSink, f"{broker.url}/lab/a", replace(pmu, station=ODD)) as driven:
            driven.add(
                good, *(replace(good, time_s=EPOCH + k, stat=stat) for k, stat in ((1, 0x200), (2, 0xC000)))
            )
            driven.call("add_health", [PmuStatistics(7, state="streaming", last=good)])
            driven.call("add_event", SAG, False)
        until(lambda: heard.texts("lab/a/status") == ["online", "offline"])
        with broker.subscribed() as later:
            until(lambda: len(later) == 11)
    assert {message.topic for message in later if not re.fullmatch(DISCOVERY_TOPIC, message.topic)} == {
        "lab/a/status",
        "lab/a/7/health",
    }
    first = heard.values("lab/a/7/phasors")[0]
    assert (first["time"], first["station"]) == (EPOCH, ODD)
    assert first["phasors"]["VA"] == {"magnitude": 230, "angle_deg": 90}

    def rendered(settings, topic):
        template = jinja.from_string(settings["value_template"])
        return [template.render(value_json=values) for values in heard.values(settings[topic])]

    entities = [json.loads(message.payload) for message in later if message.topic.endswith("/config")]
    shown = {each["name"]: rendered(each, "state_topic") for each in entities}
    assert json.loads(shown.pop("Event")[0]).items() >= {"event_type": "sag", "value": 62.1}.items()
    readings = {"Frequency": "50.02", "ROCOF": "None", "VA": "230.0", ODD: "5.0", "MW": "1.5", "BREAKER": "1"}
    expected = {name: [text, "None", "None"] for name, text in readings.items()}
    assert shown == expected | {"State": ["streaming"], "Synchronised": ["True"]}
    (current,) = (each for each in entities if each["name"] == ODD)
    assert (current["device_class"], current["unit_of_measurement"]) == ("current", "A")
    assert rendered(current["availability"][1], "topic") == ["online"]
    assert len({each["unique_id"] for each in entities}) == 9


def test_a_channel_that_is_gone_loses_its_entity(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        broker.subscribed() as heard,
        Driven(MqttSink, broker.url, SEVEN) as driven,
    ):
        driven.add(report(7, 0))
        until(lambda: heard.texts("tinypmu/7/phasors"))
        driven.configurations[7] = replace(SEVEN, phasors=SEVEN.phasors[:2])
        driven.add(report(7, RATE))
        until(lambda: heard.texts("homeassistant/sensor/tinypmu_7/phasor_VC/config")[1:] == [""])


def test_of_what_has_waited_too_long_only_events_are_sent(tmp_path):
    with Mosquitto(tmp_path) as broker, broker.subscribed() as heard:
        driven = Driven(MqttSink, f"{broker.url}?discovery=off", SEVEN)
        driven.sink.shelf_s = 0
        driven.add(report(7, 0), report(7, RATE))
        driven.call("add_event", SAG, True)
        with driven:
            until(lambda: heard.texts("tinypmu/7/events"))
        until(lambda: "offline" in heard.texts("tinypmu/status"))
    assert [message.topic for message in heard] == ["tinypmu/status", "tinypmu/7/events", "tinypmu/status"]
    assert heard.values("tinypmu/7/events")[0]["ongoing"] and driven.sink.lost == 2


def test_a_message_at_which_the_broker_hangs_up_blocks_nothing_for_good(tmp_path):
    huge = replace(report(7, 0), analogs={f"A{k}": 1.0 for k in range(200)})
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 1000") as broker,
        broker.subscribed() as heard,
    ):
        driven = Driven(MqttSink, broker.url)
        driven.add(huge)
        driven.call("add_event", SAG, False)
        with driven:
            driven.says("no link to the broker")
            until(lambda: heard.texts("tinypmu/status").count("online") >= 3)
            driven.sink.shelf_s = 0
            until(lambda: driven.sink.lost == 1)
            driven.call("add_event", replace(SAG, kind="swell"), False)
            until(lambda: "swell" in str(heard.texts("tinypmu/7/events")))


def test_tls_and_a_login(tmp_path, monkeypatch):
    key, certificate, users = (tmp_path / name for name in ("key.pem", "ca.pem", "users"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([tool("openssl"), *request.split(), *files], check=True, capture_output=True)
    subprocess.run([tool("mosquitto_passwd"), "-c", "-b", users, "pmu", "s3cr3t"], check=True)
    monkeypatch.setenv("MQTT_USERNAME", "pmu")
    with Mosquitto(tmp_path, f"certfile {certificate}\nkeyfile {key}\npassword_file {users}") as broker:
        for query, password, words in (
            ("", "s3cr3t", "TLS failed"),
            (f"ca={certificate}", "s3cr3t!", "refused the login"),
            (f"ca={certificate}", "s3cr3t", "sending 1 readings/s"),
        ):
            monkeypatch.setenv("MQTT_PASSWORD", password)
            with Driven(MqttSink, f"mqtts://127.0.0.1:{broker.port}?{query}") as driven:
                driven.add(report(7, 0))
                assert words in until(lambda: driven.notes)[0]
            assert "s3cr3t" not in str(driven.notes)


@pytest.mark.parametrize("url", ["mqtt://127.0.0.1/a/#", "mqtt://127.0.0.1/$SYS", "mqtt://127.0.0.1/a+b"])
def test_a_prefix_that_is_no_topic_is_refused(url):
    with pytest.raises(UserError, match="faulty topic"):
        MqttSink(url, {}.get, print)
