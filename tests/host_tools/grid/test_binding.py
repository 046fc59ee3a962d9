"""Channels against the currents that pandapower and OpenDSS themselves find."""

import numpy as np
import pytest

from solved_feeder import SMALL_FEEDER, SolvedFeeder
from tinypmu.errors import UserError
from tinypmu.grid import load_grid
from tinypmu.grid.binding import bind, zero_injection_buses
from tinypmu.grid.scada import read_scada
from tinypmu.site import Channel, Pmu, Site

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
SPLIT_PHASE = SMALL_FEEDER.replace("set voltagebases=[12.47]\ncalcvoltagebases\n", "") + (
    "new transformer.x phases=1 windings=3 buses=[end.2 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]\n"
    "new load.x1 bus1=x.1 phases=1 kv=.12 kw=9\nnew load.x2 bus1=x.2 phases=1 kv=.12 kw=4\n"
    "new line.tie bus1=head bus2=end linecode=three length=4 units=km enabled=no\n"
    "set voltagebases=[12.47 .208]\ncalcvoltagebases\n"
)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Busbars 1 and 2 are coupled; 0-1 is double; 0-3 is open at 3; 0-4 is out of service; 4 is unloaded."""
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 5, 20, name=["1", "2", "3", "mill", None])
    pandapower.create_ext_grid(net, 0)
    pandapower.create_line(net, 0, 1, 8, CABLE, parallel=2)
    pandapower.create_lines(net, [2, 0, 3], [3, 3, 4], [4, 5, 1], CABLE)
    pandapower.create_line(net, 0, 4, 6, CABLE, in_service=False)
    pandapower.create_switch(net, 1, 2, "b")
    pandapower.create_switch(net, 3, 2, "l", closed=False)
    pandapower.create_loads(net, [1, 2, 3], [4, 3, 0], [1, 1, 0])
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    pandapower.to_json(net, path := tmp_path_factory.mktemp("town") / "net.json")
    return net, load_grid(path)


def bound(grid, *channels):
    return bind(Site(tuple(Pmu(n, each.bus, (each,)) for n, each in enumerate(channels))), grid)


def powers_mva(grid, binding):
    voltage_pu = grid.power_flow()
    return voltage_pu[binding.row_bus] * (binding.h(grid) @ voltage_pu).conj() * grid.base_mva


def line_mva(net, line):
    return complex(net.res_line.p_from_mw[line], net.res_line.q_from_mvar[line])


def test_a_double_line_is_named_whole_or_by_circuit(town, tmp_path):
    net, grid = town
    ends = "index:0", "index:1"
    binding = bound(grid, Channel("I", "current", *ends), Channel("I", "current", *ends, 2))
    assert powers_mva(grid, binding) == pytest.approx([line_mva(net, 0), line_mva(net, 0) / 2])
    assert ["sum of 2 parallel circuits" in note for note in binding.notes] == [True]
    (tmp_path / "scada.csv").write_text("time,bus,to_bus,p_mw\n0,0,1,7\n")
    (reading,) = read_scada(tmp_path / "scada.csv", grid).at(0)
    assert reading.value_pu * grid.base_mva == 3.5


def test_open_lines_are_named_by_their_real_ends(town):
    net, grid = town
    ends = [("0", "mill"), ("mill", "0"), ("0", "4")]
    binding = bound(grid, *(Channel("I", "current", *each) for each in ends))
    assert powers_mva(grid, binding) == pytest.approx([line_mva(net, 2), 0, 0], abs=1e-8)
    assert [grid.buses[bus] for bus in binding.row_bus] == ["0", "3", "0"]


def test_closing_a_line_gives_pandapowers_flow(town):
    import copy

    import pandapower

    net, grid = copy.deepcopy(town[0]), town[1]
    net.line.in_service = True
    net.line.loc[1, ["r_ohm_per_km", "x_ohm_per_km"]] *= 1.1
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    changed = grid.with_branches(np.ones(6, bool), np.array([1, 1, 1.1, 1, 1, 1]))
    assert powers_mva(changed, bound(grid, Channel("I", "current", "0", "4"))) == pytest.approx(
        line_mva(net, 4)
    )


def test_the_injections_of_coupled_busbars_add(town):
    _, grid = town
    binding = bound(grid, Channel("I", "injection", "index:1"), Channel("I", "injection", "name:3"))
    assert [parts.tolist() for parts in binding.shared] == [[0, 1]] and not binding.notes
    assert powers_mva(grid, binding) == pytest.approx([-3.5 - 1j] * 2)
    (note,) = bound(grid, Channel("I", "injection", "index:1")).notes
    assert "include that at the coupled busbar 2" in note


def test_a_number_is_an_index_and_says_so(town):
    _, grid = town
    binding = bound(grid, Channel("V", "voltage", "3"), Channel("V", "voltage", "name:3"))
    assert binding.row_bus.tolist() == [grid.index("mill"), grid.index(1)]
    assert ['write "name:3" for the name' in note for note in binding.notes] == [True]


def test_an_idle_load_is_no_zero_injection(town):
    _, grid = town
    assert [grid.buses[bus] for bus in zero_injection_buses(grid, "auto")] == ["4", "aux4"]
    assert [grid.buses[bus] for bus in zero_injection_buses(grid, ["mill"])] == ["3", "aux4"]
    with pytest.raises(UserError, match="no bus 9"):
        zero_injection_buses(grid, ["9"])
    case14 = load_grid("case14")  # bus 8 has a condenser
    assert [case14.buses[bus] for bus in zero_injection_buses(case14, "auto")] == ["7"]


def test_split_phase_currents_and_a_tie_agree_with_opendss(tmp_path):
    (path := tmp_path / "feeder.dss").write_text(SPLIT_PHASE)
    feeder, grid = SolvedFeeder(path), load_grid(path)
    ends = [("end", "x.1"), ("end", "x.2"), ("x", "end.2", 2), ("x", "end.2")]
    binding = bound(grid, *(Channel("I", "current", *each) for each in ends))
    base_amperes = grid.base_mva * 1e3 / np.sqrt(3) / grid.base_kv[binding.row_bus]
    primary, *halves = (amperes for _, amperes in feeder.amperes_into("transformer.x"))
    assert binding.h(grid) @ feeder.voltage_pu(grid) * base_amperes == pytest.approx(
        [primary, primary, *halves]
    )

    assert grid.branches.closed.tolist() == [True] * 9 + [False] * 3
    switched = grid.with_branches(closed=~grid.branches.is_transformer)
    (tmp_path / "tied.dss").write_text(SMALL_FEEDER + SPLIT_PHASE.splitlines()[-3].replace("=no", "=yes"))
    assert switched.ybus[:10, :10].toarray() == pytest.approx(load_grid(tmp_path / "tied.dss").ybus.toarray())
    assert [grid.buses[node] for node in np.flatnonzero(~switched.is_live)] == ["x.1", "x.2"]
