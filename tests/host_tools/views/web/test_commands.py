"""--web on real `serve` and `estimate` processes. The demo's is tested with the demo."""

import itertools
import json
import socket
import subprocess
import sys
import time

import pytest

from stream_support import EPOCH, RATE, Client, TcpDevice, reports_in, steps_of, stream, until
from support import assert_one_line_error, tinypmu
from tinypmu.c37118 import PhasorChannel, encode_data
from tinypmu.phasors.phasor_csv import PhasorWriter
from tinypmu.report import Report
from web_support import WithPage, get, state

# 1 pu is 1000 V and 1000 A. The current drops 0.02 + 0.05j pu along the line.
GRID = """function mpc = pair
mpc.baseMVA = 3;
mpc.bus = [1 3 0 0 0 0 1 1 0 1.7320508; 2 1 0 0 0 0 1 1 0 1.7320508];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1];
"""
SITE = "grid = 'pair.m'\nnominal_hz = 50\n[[pmu]]\nid = 7\nsource = '{}'\nbus = 1\ncurrents = {{ {} = 2 }}\n"
CONFIGURATION = stream(7, names=("V1", PhasorChannel("I1", is_current=True)))
FAR_PU = abs(0.98 - 0.05j)


def report(step):
    return Report(EPOCH + step / RATE, 7, {"V1": 1000, "I1": 500 - 200j}, 50, 0, 0)


def save_site(folder, source="unused.c37", current="I1"):
    (folder / "pair.m").write_text(GRID)
    (folder / "site.toml").write_text(SITE.format(source, current))
    return folder / "site.toml"


def stream_until(device, condition):
    until(lambda: device.started)
    steps = itertools.count()

    def step():
        device.write(encode_data(CONFIGURATION, [report(next(steps))]))
        time.sleep(1 / RATE)
        return condition()

    return until(step)


@pytest.mark.parametrize("command", [["estimate"], ["serve", "--listen", 0]], ids=lambda words: words[0])
def test_a_live_source_is_estimated_and_its_loss_is_named(tmp_path, command):
    with TcpDevice(CONFIGURATION) as device, WithPage(*command, save_site(tmp_path, device.source)) as run:
        grid = stream_until(device, lambda: state(run.url)["now"].get("grid"))
        assert grid["lowest"]["bus"] == "2" and grid["lowest"]["pu"] == pytest.approx(FAR_PU, abs=1e-4)
        device.close()
        until(lambda: any(device.source in alarm for alarm in state(run.url)["now"]["pmus"][0]["alarms"]))


def test_a_gateway_whose_site_file_is_wrong_goes_on_with_the_pmus_alone(tmp_path):
    with (
        TcpDevice(CONFIGURATION) as device,
        WithPage("serve", save_site(tmp_path, device.source, "I9"), "--listen", 0) as run,
    ):
        client = Client(int(run.says(r"tcp://127.0.0.1:(\d+)")[1]))
        channels = stream_until(
            device, lambda: "alone" in run.log and state(run.url, "pmu=7")["phasors"]["channels"]
        )
        run.says("the page shows the PMUs alone: .* no channel I9")
        assert [(each["name"], each["unit"]) for each in channels] == [("V1", "V"), ("I1", "A")]
        assert json.loads(get(run.url, "/site.json")[1])["grid"] is None
        client.read_until(lambda: max(steps_of(reports_in(client.events)), default=0) >= 20)


def test_a_recording_is_played_at_its_own_pace(tmp_path):
    with PhasorWriter(tmp_path / "p.csv") as writer:
        for step in itertools.chain(range(5), range(15, 120 * RATE)):
            writer.write(report(step))
    started_s = time.monotonic()
    with WithPage("estimate", save_site(tmp_path), "--from", tmp_path / "p.csv") as run:
        shown = until(
            lambda: (answer := state(run.url))["now"]["pmus"][0]["remarks"] + alarms(answer) and answer
        )
        assert shown["trend"][-1]["time_s"] - EPOCH < time.monotonic() - started_s
        assert shown["now"]["pmus"][0]["remarks"] + alarms(shown) == ["reports: 10 missing"]
        assert shown["now"]["pmus"][0]["latency_ms"] is None


def alarms(answer):
    return [alarm for alarm in answer["now"]["pmus"][0]["alarms"] if alarm.startswith("reports")]


def test_a_port_in_use_gets_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = tinypmu("demo", "--web", "--web-listen", taken.getsockname()[1])
    assert_one_line_error(result, "already in use", "--web-listen")


def test_without_the_option_nothing_of_the_page_is_loaded(tmp_path):
    with PhasorWriter(tmp_path / "p.csv") as writer:
        writer.write(report(0))
    arguments = ["estimate", save_site(tmp_path), "--from", tmp_path / "p.csv", "--method", "wls"]
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tinypmu", *arguments], capture_output=True, text=True
    )
    assert result.returncode == 0 and "tinypmu.estimation" in result.stderr
    assert "aiohttp" not in result.stderr and "views.web" not in result.stderr
