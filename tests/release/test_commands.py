"""The cheap commands, run with their options. test_surface.py holds the options of the slow ones."""

import json
import re
from importlib.metadata import version

import numpy as np
import pytest

from release import truth
from release.harness import command
from release.truth import EPOCH, FIXTURES
from stream_support import Client, TcpDevice, stream
from tinypmu.c37118 import ConfigurationFrame
from tinypmu.links import read_reports
from web_support import WithPage, get

SITE = FIXTURES / "site.toml"


def test_version():
    assert command("--version").split() == ["tinypmu", version("tinypmu")]


def test_place():
    assert command("place", FIXTURES / "grid.m").split() == ["2"]
    assert len(command("place", "case14").split()) == 4
    assert len(set(command("place", "case14", "--count", 2).split())) == 2


def test_build(tmp_path):
    command("build", "--board", "pico", "-o", tmp_path)
    assert (tmp_path / "main.py").exists() and (tmp_path / "tinypmu_edge/pmu.mpy").read_bytes()[:1] == b"M"


def test_monitor(tmp_path):
    options = "--id", 9, "--seconds", 60, "--baud", 9600, "--output", tmp_path / "phasors.csv"
    command("monitor", FIXTURES / "recorded", *options)
    truth.assert_phasor_csv((tmp_path / "phasors.csv").read_text(), pmus=[9])


def test_estimate_merges_files():
    sources = [word for path in (FIXTURES / "recorded").glob("*.c37") for word in ("--from", path)]
    truth.assert_state_csv(command("estimate", SITE, *sources, "--method", "wls"))


def test_replay(tmp_path):
    time_s = np.arange(7200)[:, None] / 2400
    volts = 120 * 2**0.5 * np.cos(2 * np.pi * (60.1 * time_s + np.arange(3) / 3))
    wave, pulses, output, plot = (tmp_path / name for name in ("w.csv", "p.csv", "out.csv", "plot.svg"))
    np.savetxt(wave, np.hstack([time_s, volts]), "%.7f", ",", header="time,x,y,z", comments="")
    pulses.write_text("local_time,utc\n" + "".join(f"{n + 0.25},{EPOCH + n}\n" for n in range(3)))
    command(
        *("replay", wave, "-o", output, "--nominal", 60, "--class", "M", "--report-rate", 30, "--id", 7),
        *("--channels", "x,z,y", "--pps", pulses, "--rate", 2400, "--plot", plot),
    )
    found = [row for row in truth.rows(output.read_text(), truth.PHASOR_COLUMNS) if row["channel"] == "V1"]
    time_s = float(found[-1]["time"])
    true = 120 * np.exp(2j * np.pi * 60.1 * (time_s - EPOCH + 0.25))
    assert truth.polar(found[-1]["magnitude"], found[-1]["angle_deg"]) == pytest.approx(true, rel=3e-3)
    assert time_s - float(found[-2]["time"]) == pytest.approx(1 / 30, abs=1e-5)
    assert found[-1]["pmu"] == "7" and "<svg" in plot.read_text()


def test_replay_of_comtrade_in_primary_volts(tmp_path):
    channels = [
        f"{n},V{phase},{phase},,V,0.01,0,0,-32767,32767,1000,10,S" for n, phase in enumerate("ABC", 1)
    ]
    start = "11/12/2026,14:40:00.000000"
    lines = ["bench,1,1999", "3,3A,0D", *channels, "50", "1", "2400,1200", start, start, "ASCII", "1"]
    (tmp_path / "fault.cfg").write_text("\n".join(lines) + "\n")
    index = np.arange(1200)[:, None]
    counts = 10_000 * 2**0.5 * np.cos(2 * np.pi * (index / 48 - np.arange(3) / 3))
    np.savetxt(tmp_path / "fault.dat", np.hstack([index + 1, index / 2400e-6, counts]).round(), "%d", ",")
    found = truth.rows(command("replay", tmp_path / "fault.cfg", "--primary"), truth.PHASOR_COLUMNS)
    last = [row for row in found if row["channel"] == "V1"][-1]
    assert truth.polar(last["magnitude"], last["angle_deg"]) == pytest.approx(10_000, rel=1e-3)


def test_serve_records(tmp_path):
    command("serve", SITE, "--from", FIXTURES / "recorded", "--listen", "127.0.0.1:0", "--record", tmp_path)
    truth.assert_reports(read_reports(tmp_path))
    names = [re.fullmatch(r"pmu(\d)_\d{8}T\d\dZ\.c37", path.name) for path in tmp_path.glob("*.c37")]
    assert {name and name[1] for name in names} == {"7", "9"}


def test_serve_and_its_page(tmp_path):
    (tmp_path / "site.toml").write_text("[[pmu]]\nid = 7\n")
    options = "--listen", 0, "--id", 5, "--wait", 1, "--integer", "300,50", "--seconds", 120, "--web"
    with (
        TcpDevice(stream(7)) as device,
        WithPage("serve", tmp_path / "site.toml", "--from", device.source, *options) as serve,
    ):
        client = Client(int(serve.says(r"tcp://127\.0\.0\.1:(\d+)")[1]))
        device.send(range(5))
        assert client.read_to(4)[-1].phasors["VA"] == pytest.approx(107 + 4j, abs=0.03)
        served = [event.configuration for event in client.events if isinstance(event, ConfigurationFrame)]
        assert served[-1].stream_id == 5
        client.socket.close()

        # The manual promises nothing of what the JSON holds.
        for path in ("/site.json", "/state.json", "/state.json?after=0&pmu=7"):
            status, body = get(serve.url, path)
            assert status == 200 and json.loads(body)
        status, page = get(serve.url, "/")
        assert status == 200 and get(serve.url, "/index.html") == (200, page)
        linked = re.findall(r'(?:src|href)="/?([\w/]+\.(?:js|css|svg))"', page.decode())
        assert {get(serve.url, f"/{name}")[0] for name in linked} == {200}
        assert get(serve.url, "/absent")[0] == 404


def test_conform(tmp_path):
    options = "--class", "P", "--nominal", 60, "--rate", 2400, "--report-rate", 30, "--bits", 16
    command("conform", "--quick", *options, "--loss", 0, "--burst", 1, "-o", tmp_path / "report.html")
    assert "2400" in (tmp_path / "report.html").read_text().replace(",", "")
