import csv
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

from stream_support import EPOCH, TcpDevice, frames_as_pcap, stream, until
from support import TINYPMU, assert_one_line_error, tinypmu
from tinypmu.c37118 import encode_configuration, encode_data
from tinypmu.cli.estimate import estimate
from tinypmu.errors import UserError
from tinypmu.estimators import make_estimator
from tinypmu.phasors.phasor_csv import PhasorWriter
from tinypmu.report import Report, Snapshot
from tinypmu.site import load_site
from tinypmu.views.state import state_table

# Four buses in a row, at 11 kV on 10 MVA. The PMUs see the first three.
GRID = """function mpc = row
mpc.baseMVA = 10;
mpc.bus = [10 3 0 0 0 0 1 1 0 11; 20 1 0 0 0 0 1 1 0 11; 30 1 0 0 0 0 1 1 0 11; 40 1 0 0 0 0 1 1 0 11];
mpc.branch = [10 20 0 0.1 0 0 0 0 0 0 1; 20 30 0 0.2 0 0 0 0 0 0 1; 30 40 0 0.1 0 0 0 0 0 0 1];
"""
SITE = """grid = "row.m"
nominal_hz = 50
[[pmu]]
id = 1
source = "SOURCE"
bus = 10
currents = { I1 = 20 }
[[pmu]]
id = 2
source = "SOURCE"
bus = 20
currents = { I1 = 30 }
"""
TRUE_PU = np.array([1.02, 1.0, 0.97]) * np.exp(1j * np.radians([30, 28, 25]))
VOLTS, AMPERES = 11e3 / 3**0.5, 10e6 / 11e3 / 3**0.5
CONFIGURATION = stream(1, 2, names=("V1", "I1"))


def reports(step, lead_us=0):
    """With `lead_us`, PMU 2 has lost its lock."""
    both = []
    for bus, reactance in enumerate([0.1j, 0.2j]):
        turn = np.exp(2e-6j * np.pi * 50 * lead_us * bus)
        current_pu = (TRUE_PU[bus] - TRUE_PU[bus + 1]) / reactance
        phasors = {"V1": TRUE_PU[bus] * VOLTS * turn, "I1": current_pu * AMPERES * turn}
        both.append(Report(EPOCH + step / 50, bus + 1, phasors, 50, 0, 0x2000 * bool(lead_us and bus)))
    return both


def save_site(old="", new="", source="absent.c37"):
    Path("row.m").write_text(GRID)
    Path("site.toml").write_text(SITE.replace(old, new).replace("SOURCE", source))
    return Path("site.toml")


def save_phasors(name, reports):
    with PhasorWriter(Path(name)) as writer:
        for report in reports:
            writer.write(report)
    return name


@pytest.fixture(autouse=True)
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = [reports(step, lead_us=100) for step in range(8)]
    save_phasors("p.csv", sum(steps, []))
    frames = [encode_configuration(CONFIGURATION), *(encode_data(CONFIGURATION, each) for each in steps)]
    Path("p.c37").write_bytes(b"".join(frames))
    frames_as_pcap("p.pcap", frames)


def assert_true_states(text, least=8):
    assert text.startswith("time,bus,vm_pu,va_deg,vm_sigma_pu,va_sigma_deg,clock_error_us,flag\n")
    rows = list(csv.DictReader(text.splitlines()))
    assert len(rows) >= 4 * least
    assert text.endswith(",40,,,,,,unobservable\n")
    assert [row["bus"] for row in rows] == ["10", "20", "30", "40"] * (len(rows) // 4)
    assert [float(row["vm_pu"]) for row in rows[-4:-1]] == pytest.approx([1.02, 1, 0.97], abs=1e-5)
    assert [float(row["va_deg"]) for row in rows[-4:-1]] == pytest.approx([30, 28, 25], abs=1e-3)
    return rows


def test_the_command_names_and_corrects_a_clock_and_names_a_hidden_bus():
    result = tinypmu("estimate", save_site(), "--from", "p.csv")
    rows = assert_true_states(result.stdout)
    assert (rows[1]["time"], rows[1]["flag"]) == ("1797000000.000000", "pmu2:unsynchronised")
    assert float(rows[-3]["clock_error_us"]) == pytest.approx(100, abs=0.1)
    assert rows[-2]["clock_error_us"] == ""
    assert "PMU 2: unsynchronised" in result.stderr
    assert "bus 40" in result.stderr


@pytest.mark.parametrize("recording", ["p.c37", "p.pcap", None])
def test_streams_and_captures_give_the_same(recording):
    Path("out.csv").write_text("old\n" * 1000)
    estimate(save_site(source="p.c37"), recording and [recording], output=Path("out.csv"))
    assert len(assert_true_states(Path("out.csv").read_text())) == 32


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("I1 = 30", "I11 = 30", "PMU 2 sends no channel I11; did you mean I1"),
        ("nominal_hz = 50", 'nominal_hz = 50\nunits = "pu"', "check units"),
        ("nominal_hz = 50", "", "set nominal_hz = 50"),
        ("\nid = ", "\nid = 7", "holds PMU 1, 2, but site.toml lists 71, 72"),
    ],
)
def test_a_site_that_does_not_fit_the_data_is_refused(old, new, message):
    with pytest.raises(UserError, match=message):
        estimate(save_site(old, new), ["p.csv"], output=Path("out.csv"))
    assert not Path("out.csv").exists()


def test_a_file_for_each_pmu_is_merged_and_the_flags_are_summed_up(capsys):
    steps = [reports(step) for step in range(8)]
    steps[0][1].stat = 0xC000
    names = [save_phasors(f"{pmu}.csv", [step[pmu] for step in steps]) for pmu in (0, 1)]
    estimate(save_site(), names)
    output = capsys.readouterr()
    assert len(assert_true_states(output.out)) == 32
    assert output.err.endswith("8 estimates; flags: pmu2:invalid in 1\n")
    with pytest.raises(UserError, match="merges only files"):
        estimate(save_site(), [names[0], "tcp://127.0.0.1:1"])


def test_a_pmu_set_to_the_other_nominal_frequency_is_refused_before_any_output():
    steps = [reports(step) for step in range(12)]
    for step, (_, report) in enumerate(steps):
        turn = np.exp(2j * np.pi * (50 - 60) * step / 50)
        report.phasors = {name: value * turn for name, value in report.phasors.items()}
        report.stat = 0xC000 * (step < 3)
    Path("out.csv").write_text("old")
    with pytest.raises(UserError, match="angles of PMU 2 are taken against 60 Hz"):
        estimate(save_site(), [save_phasors("p.csv", sum(steps, []))], output=Path("out.csv"))
    assert Path("out.csv").read_text() == "old"


@pytest.mark.parametrize(
    "base_kv, sign, words",
    [(11, 1, None), (13.75, 1, "multiplied by 0.8"), (10, 1, "multiplied by 1.1"), (11, -1, "direction")],
)
def test_a_wrong_base_or_reversed_currents_are_named(capsys, base_kv, sign, words):
    sent = sum((reports(step) for step in range(8)), [])
    for report in sent:
        report.phasors["I1"] *= sign
    site = save_site("\nbus = ", f"\nbase_kv = {base_kv}\nbus = ")
    site.write_text(site.read_text().replace("\nbus = ", "\nsigma_pu = 0.0001\nbus = "))
    estimate(site, [save_phasors("p.csv", sent)], "wls")
    notes = capsys.readouterr().err
    assert words in notes if words else "estimates are wrong" not in notes


def test_an_impossible_voltage_is_flagged(capsys):
    sent = sum((reports(step) for step in range(8)), [])
    for report in sent[1::2]:
        report.phasors["I1"] = 5j * AMPERES  # raises bus 30 by 1 pu
    estimate(save_site(), [save_phasors("p.csv", sent)], "wls")
    output = capsys.readouterr()
    assert [row["flag"] for row in csv.DictReader(output.out.splitlines())][-4:-1] == ["", "", "implausible"]
    assert "implausible in 8" in output.err


def test_a_failure_loses_no_file():
    Path("out.csv").write_text("old")
    for output in ("out.csv", "new.csv"):
        with pytest.raises(UserError, match="absent.csv"):
            estimate(save_site(), ["absent.csv"], output=Path(output))
    with pytest.raises(UserError, match="one of the inputs"):
        estimate(save_site(), ["p.csv"], output=Path("p.csv"))
    assert Path("out.csv").read_text() == "old"
    assert not Path("new.csv").exists()


def test_sources_that_are_absent_are_an_error():
    with pytest.raises(UserError, match="no source; .*--from"):
        estimate(save_site('source = "SOURCE"', ""))
    with pytest.raises(UserError, match="no-such-port.*; "):
        estimate(save_site(source=str(Path("no-such-port").absolute())))
    assert_one_line_error(tinypmu("estimate", save_site("bus = 10", "buss = 10")), "buss", "did you mean bus")


def test_live_on_a_terminal_until_ctrl_c():
    screen, terminal = os.openpty()
    os.set_blocking(screen, False)
    drawn, steps = bytearray(), iter(range(10**6))

    def has_drawn():
        device.write(encode_data(CONFIGURATION, reports(next(steps))))
        with suppress(BlockingIOError):
            drawn.extend(os.read(screen, 1 << 16))
        return b"0.9700" in drawn and Path("out.csv").read_text().count("\n") > 40

    with TcpDevice(CONFIGURATION) as device:
        command = [
            *TINYPMU,
            "estimate",
            save_site(),
            "--from",
            device.source,
            "-o",
            "out.csv",
            "--method",
            "wls",
        ]
        environment = os.environ | {"TERM": "xterm"}
        with subprocess.Popen(command, stdout=terminal, stderr=subprocess.PIPE, env=environment) as process:
            try:
                until(lambda: device.started)
                until(has_drawn)
            finally:
                process.send_signal(signal.SIGINT)
            assert b"Traceback" not in process.communicate(timeout=60)[1]
    os.close(screen), os.close(terminal)
    assert_true_states(Path("out.csv").read_text())


def test_a_small_screen_keeps_the_buses_in_trouble():
    estimator = make_estimator(load_site(save_site()))
    state = estimator.update(Snapshot(EPOCH, {each.pmu: each for each in reports(0, lead_us=100)}))
    console = Console(record=True, width=100)
    console.print(state_table(estimator.model, state, max_rows=2))
    lines = [line.split() for line in console.export_text().splitlines()]
    assert [lines[2][column] for column in (0, 1, 3, 5, 6)] == [
        "20",
        "1.0000",
        "-2.000",
        "+100.0",
        "pmu2:unsynchronised",
    ]
    assert lines[3] == ["40", "unobservable"]


def test_place_lists_one_bus_a_line():
    assert tinypmu("place", "case14").stdout.split("\n") == ["2", "6", "7", "9", ""]
