"""The manual's Python examples, and the packages' exports, in use."""

import asyncio
import json
from itertools import islice

import numpy as np
import pytest

from release.harness import Repl
from release.truth import FIXTURES, STEPS, VOLTAGE_PU, assert_reports, step_of, turn
from stream_support import TcpDevice, steps_of, stream, until
from support import missing_tool, run_on_ulab
from tinypmu import c37118
from tinypmu.align import align
from tinypmu.estimation import estimates, is_recording, open_sources, recorded, watched
from tinypmu.estimators import make_estimator
from tinypmu.firmware.connection import break_in, restart
from tinypmu.firmware.hosted import measure
from tinypmu.gateway import Gateway, Options
from tinypmu.grid import load_grid
from tinypmu.links import is_stream_file, live_snapshots, read_events, read_reports
from tinypmu.site import load_site
from tinypmu_edge.settings import Settings
from tinypmu_sim import papers
from tinypmu_sim.benchmarks import Figure
from tinypmu_sim.hil import open_device
from tinypmu_sim.micropython_process import find_micropython, firmware_files

SPECTRUM = """
import json, math
from array import array
from tinypmu_edge import spectrum
from tinypmu_edge.settings import Settings

class Samples:
    groups = [array("f", bytearray(24 * 96))]

    def read(self):
        for at in range(6 * 96):
            angle = 2 * math.pi * (at // 6 / 96 - at % 6 / 3)
            volts = 2**0.5 * (230 * math.cos(angle) + 11.5 * math.cos(5 * angle))
            self.groups[0][at] = volts if at % 6 < 3 else 1
        return 96

found = spectrum.measure(settings=Settings(), samples=Samples())
print(json.dumps({c.name: [c.freq_hz, c.rms[1], c.rms[5], c.thd_percent] for c in found}))
"""


def waveform(rate_hz, seconds):
    time_s = np.arange(int(rate_hz * seconds))[:, None] / rate_hz
    return 325 * np.cos(2 * np.pi * (50.1 * time_s - np.arange(3) / 3))


def assert_measured(reports, start_s):
    assert len(reports) == 5
    for report in reports:
        true = 325 / 2**0.5 * np.exp(2j * np.pi * 0.1 * (report.time_s - start_s))
        assert report.valid and report.phasors["V1"] == pytest.approx(true, rel=3e-3)
        assert report.freq_hz == pytest.approx(50.1, abs=5e-3)


def test_measure():
    volts = waveform(4800, 1)
    volts[::7] = np.nan
    assert_measured(list(measure(Settings(nominal_hz=50, sample_rate_hz=4800), [(volts, None)]))[-5:], 0)


def test_a_virtual_board():
    if not find_micropython():
        missing_tool("micropython")
    with open_device(None) as device:
        blocks = [(waveform(2400, 0.3), None)]
        reports = list(device.measure(Settings(sample_rate_hz=2400), blocks, (1000, 0.0), None))
        assert device.usage.us_per_sample > 0 and device.usage.heap_growth_bytes == 0
    assert_measured(reports[-5:], 1000)


def test_the_spectrum():
    found = json.loads(run_on_ulab(SPECTRUM, firmware_files()))
    assert found == dict.fromkeys(["VA", "VB", "VC"], pytest.approx([50, 230, 11.5, 5], rel=1e-3))


def test_breaking_into_a_board(tmp_path):
    with Repl(tmp_path) as repl:
        board = break_in(repl.port)
        assert board.exec("print(6 * 7)").decode().strip() == "42"
        restart(board)
        assert until(lambda: repl.restarts) == 1


def test_aligning_a_recording():
    snapshots = list(align(read_reports(f"{FIXTURES}/recorded/"), pmus=[7, 9]))
    assert [(step_of(each.time_s), set(each.reports)) for each in snapshots] == [
        (step, {7, 9}) for step in range(STEPS)
    ]
    assert_reports(report for each in snapshots for report in each.reports.values())


def test_live_snapshots():
    with (
        TcpDevice(stream(7)) as device,
        live_snapshots({7: device.source + "?id=7&cfg=3"}, wait_s=0.1) as live,
    ):
        assert next(live.or_idle(0.01)) is None
        device.send(range(3))
        snapshots = list(islice(filter(None, islice(live.or_idle(1.0), 60)), 3))
        assert steps_of(each.reports[7] for each in snapshots) == [0, 1, 2]
        assert (live.statistics()[7].received, live.skipped) == (3, 0)


def test_frames_are_decoded_and_encoded():
    path = min((FIXTURES / "recorded").glob("pmu7_*.c37"))
    assert is_stream_file(path) and not is_stream_file(FIXTURES / "phasors.csv")
    first, *data = c37118.Decoder().feed(path.read_bytes())
    reports = [report for frame in data for report in frame.reports]
    assert_reports(reports, pmus=[7])
    assert sum(isinstance(event, c37118.DataFrame) for event in read_events(path)) == STEPS
    assert b"".join(c37118.encode_data(first.configuration, [each]) for each in reports) in path.read_bytes()
    content = c37118.encode_configuration(first.configuration) + c37118.encode_header(7, "hello")
    again, header, order = c37118.Decoder().feed(content + c37118.encode_command(7, c37118.Command.START))
    assert (again.configuration, header.text, order.command) == (first.configuration, "hello", 2)


def test_a_gateway():
    snapshots, source = [], str(FIXTURES / "recorded")
    gateway = Gateway({7: source, 9: source}, Options(port=0, wait_s=5), print)
    gateway.on_snapshot(snapshots.append)
    asyncio.run(gateway.run())
    assert_reports(report for each in snapshots for report in each.reports.values())
    assert gateway.statistics()[9].received == STEPS and gateway.configuration(9).nominal_hz == 50


@pytest.mark.parametrize("is_live", [False, True])
def test_estimates(is_live):
    site = load_site(str(FIXTURES / "site.toml"))
    estimator = make_estimator(site, "joint", bridge_s=0.2)
    snapshots = watched(open_sources(site)) if is_live else recorded(site, FIXTURES / "phasors.csv")
    states = list(estimates(estimator, snapshots))
    assert list(estimator.grid.buses) == ["1", "2", "3"]
    assert [step_of(state.time_s) for state in states] == list(range(STEPS))
    for step, state in enumerate(states):
        assert state.voltage_pu == pytest.approx(VOLTAGE_PU * turn(step), abs=1e-3)
        assert (state.vm_sigma_pu > 0).all() and "missing" not in state.pmu_flags.get(9, "")


def test_one_step_without_a_pmu():
    site = load_site(FIXTURES / "site.toml")
    snapshot = next(recorded(site, [FIXTURES / "recorded"]))
    del snapshot.reports[9]
    state = make_estimator(site, "wls").update(snapshot)
    assert state.voltage_pu[:2] == pytest.approx(VOLTAGE_PU[:2], abs=1e-5)
    assert np.isnan(state.voltage_pu[2]) and "missing" in state.pmu_flags[9].split()
    assert is_recording("phasors.csv") and not is_recording("tcp://127.0.0.1")


def test_grids():
    assert load_grid(FIXTURES / "grid.m").power_flow() == pytest.approx(VOLTAGE_PU, abs=1e-8)
    assert len(load_grid("case14").buses) == 14


def test_figures_and_paper_options(tmp_path):
    assert Figure("work", 2, "s", "measured", at_most=1).missed
    assert not Figure("work", 2, "s", "measured", at_least=1).missed
    (tmp_path / "Master.dss").touch()
    assert papers.Options(tmp_path, tmp_path, True).feeder("master.dss", "a table") == tmp_path / "Master.dss"
