import json

import numpy as np
import pytest

from solved_feeder import SMALL_FEEDER, SolvedFeeder
from support import real_data
from tinypmu.errors import UserError
from tinypmu.estimators import make_estimator
from tinypmu.grid import load_grid
from tinypmu.grid.balanced import nodes_by_bus
from tinypmu.report import Report, Snapshot
from tinypmu.site import Channel, Pmu, Site

pytest.importorskip("opendssdirect")
FEEDERS = ["13Bus/IEEE13Nodeckt.dss", "123Bus/IEEE123Master.dss"]


def reference_pu(name, grid):
    nodes = json.loads(real_data("grids/reference.json").read_text())[name]["node_V_deg"]
    assert set(nodes) == set(grid.buses)
    volts, degrees = np.transpose([nodes[node] for node in grid.buses])
    return volts * np.exp(1j * np.radians(degrees)) / (grid.base_kv * 1e3 / np.sqrt(3))


def pmus_at(grid, buses, kinds):
    nodes = nodes_by_bus(grid)
    return tuple(
        Pmu(
            n,
            bus,
            tuple(Channel(f"{kind}{node}", kind, grid.buses[node]) for kind in kinds for node in nodes[bus]),
        )
        for n, bus in enumerate(buses)
    )


def estimate(method, grid, feeder, pmus, **files):
    estimator = make_estimator(Site(pmus, **files), method, grid)
    reports = {pmu.id: Report(0, pmu.id, feeder.phasors(pmu), 60, 0, 0) for pmu in pmus}
    return [estimator.update(Snapshot(frame / 60, reports)) for frame in range(3)][-1]


def write(tmp_path, script):
    (tmp_path / "feeder.dss").write_text(script)
    return tmp_path / "feeder.dss"


@pytest.mark.parametrize("name", FEEDERS)
def test_our_power_flow_and_branch_currents_agree_with_opendss(name):
    path = real_data(f"grids/{name}")
    grid, feeder = load_grid(path), SolvedFeeder(path)
    voltage_pu = grid.power_flow(start_pu=grid.start_pu * 0.98)
    assert abs(voltage_pu - reference_pu(name, grid)).max() < 1e-5
    for line in feeder.dss.Lines.AllNames():
        ends = feeder.amperes_into(f"line.{line}")
        for (near, amperes), (far, _) in zip(ends, ends[len(ends) // 2 :], strict=False):
            (row,) = grid.ends[grid.index(near)][grid.index(far)]
            base_amperes = grid.base_mva * 1e3 / np.sqrt(3) / grid.base_kv[grid.index(near)]
            assert (grid.y_ends @ voltage_pu)[row] * base_amperes == pytest.approx(amperes, abs=0.01)


@pytest.mark.parametrize("name", FEEDERS)
def test_dkf_finds_the_buses_without_a_pmu(name):
    path = real_data(f"grids/{name}")
    grid = load_grid(path)
    feeder = SolvedFeeder(path, "set loadmult=1.3")
    nodes = nodes_by_bus(grid)
    around = {
        bus: {grid.buses[far].split(".")[0] for node in nodes[bus] for far in grid.ends[node]}
        for bus in nodes
    }
    # A neighbour's injection reveals one end of a line, unless a transformer hides its zero sequence.
    # Buses 675 and 680 hang on the two sides of a closed switch, so only one of them can do without.
    ends = {
        min(around[bus]): bus
        for bus in nodes
        if len(around[bus]) == 1 and bus not in ("sourcebus", "610", "680")
    }
    assert len(ends) >= 4
    pmus = pmus_at(grid, [bus for bus in nodes if bus not in ends.values()], ["voltage", "injection"])
    assert abs(estimate("dkf", grid, feeder, pmus).voltage_pu - feeder.voltage_pu(grid)).max() < 1e-8


def test_hybrid_finds_the_feeder_from_scada_and_two_pmus(tmp_path):
    path = real_data(f"grids/{FEEDERS[0]}")
    grid, feeder = load_grid(path), SolvedFeeder(path, "set loadmult=1.3")
    (tmp_path / "scada.csv").write_text(feeder.scada_csv(0))
    pmus = pmus_at(grid, ["sourcebus", "675"], ["voltage"])
    result = estimate("hybrid", grid, feeder, pmus, scada=tmp_path / "scada.csv")
    assert abs(result.voltage_pu - feeder.voltage_pu(grid)).max() < 1e-8
    assert not result.bus_flags


@pytest.mark.parametrize(("name", "buses"), [(FEEDERS[0], ["650", "675"]), (FEEDERS[1], ["149", "83"])])
def test_sase_corrects_a_three_phase_forecast(name, buses):
    path = real_data(f"grids/{name}")
    grid = load_grid(path)
    true_pu = SolvedFeeder(path).voltage_pu(grid)
    assert (
        abs(
            estimate("sase", grid, SolvedFeeder(path), pmus_at(grid, buses, ["voltage"])).voltage_pu - true_pu
        ).max()
        < 1e-8
    )
    feeder = SolvedFeeder(path, "set loadmult=1.3")
    result, true_pu = (
        estimate("sase", grid, feeder, pmus_at(grid, buses, ["voltage"])),
        feeder.voltage_pu(grid),
    )
    assert np.linalg.norm(result.voltage_pu - true_pu) < 0.3 * np.linalg.norm(grid.start_pu - true_pu)


def test_a_comment_asks_for_the_balanced_equivalent(tmp_path):
    grid = load_grid(write(tmp_path, "! tinypmu: balanced\n" + SMALL_FEEDER))
    assert grid.buses == ("head", "mid", "end", "spur")
    assert grid.load_pu.sum() * grid.base_mva == pytest.approx(1.2 + 0.46j)
    volts = SolvedFeeder(tmp_path / "feeder.dss").volts
    mean_pu = np.mean([abs(volts[f"end.{phase}"]) for phase in (1, 2, 3)]) / (12470 / np.sqrt(3))
    assert abs(grid.power_flow(start_pu=np.ones(4))[2]) == pytest.approx(mean_pu, abs=1e-8)


def test_the_nodes_behind_an_open_switch_are_unobservable(tmp_path):
    grid = load_grid(write(tmp_path, SMALL_FEEDER + "open line.c 1\n"))
    feeder = SolvedFeeder(tmp_path / "feeder.dss")
    for method in ("sase", "dkf", "hybrid"):
        result = estimate(method, grid, feeder, pmus_at(grid, ["head", "end"], ["voltage", "injection"]))
        assert np.array(grid.buses)[np.isnan(result.voltage_pu)].tolist() == ["spur.2"]
        assert np.nanmax(abs(result.voltage_pu - feeder.voltage_pu(grid))) < 1e-7


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("", "defines no circuit"),
        (SMALL_FEEDER + "new line.x bus1=end bus2=far linecode=absent\n", "cannot run"),
        (SMALL_FEEDER + "redirect absent.dss\n", "absent.dss"),
        (SMALL_FEEDER.partition("set voltagebases")[0], "no base voltage"),
        ("new circuit.bare\nset voltagebases=[115]\ncalcvoltagebases\n", "no lines"),
    ],
    ids=["empty", "unknown line code", "missing file", "no bases", "no lines"],
)
def test_a_faulty_script_gets_one_line(tmp_path, script, words):
    with pytest.raises(UserError, match=words) as error:
        load_grid(write(tmp_path, script))
    assert "\n" not in str(error.value)


def test_reading_a_script_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load_grid(write(tmp_path, SMALL_FEEDER + "solve\nshow voltages\nexport currents\n"))
    assert [path.name for path in tmp_path.iterdir()] == ["feeder.dss"]


def test_a_script_cannot_run_shell_commands(tmp_path):
    with pytest.raises(UserError, match="(?i)doscmd is disabled"):
        load_grid(write(tmp_path, SMALL_FEEDER + "doscmd echo hello\n"))
