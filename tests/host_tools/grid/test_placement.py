import numpy as np
import pytest

from support import assert_one_line_error, real_data, tinypmu
from tinypmu.errors import UserError
from tinypmu.grid import load_grid, site_file
from tinypmu.grid.binding import bind, zero_injection_buses
from tinypmu.grid.placement import minimal_placement
from tinypmu.site import Site, load_site

FEEDER = "grids/13Bus/IEEE13Nodeckt.dss"


def grid_named(name):
    if name.endswith(".dss"):
        pytest.importorskip("opendssdirect")
    return load_grid(real_data(name) if name.endswith(".dss") else name)


def bound(grid, buses):
    return bind(Site(tuple(site_file.full_pmus(grid, buses))), grid)


def observes(*matrices):
    rows = np.vstack([matrix.toarray() for matrix in matrices])
    return np.linalg.matrix_rank(rows / abs(rows).sum(axis=1, keepdims=True), 1e-7) == rows.shape[1]


# The least numbers that are known for these grids, without and with their zero injections.
@pytest.mark.parametrize("name, plain, helped", [("case14", 4, 3), ("case57", 17, 11), ("case118", 32, 28)])
def test_the_fewest_pmus_observe_the_grid(name, plain, helped):
    grid = load_grid(name)
    for zero, fewest in [([], plain), (zero_injection_buses(grid, "auto"), helped)]:
        buses = minimal_placement(grid, zero_injection=zero)
        assert len(buses) == fewest and observes(bound(grid, buses).h(grid), grid.ybus[list(zero)])


def test_zero_injections_on_a_feeder_with_a_delta_and_a_switch():
    grid = grid_named(FEEDER)
    zero = zero_injection_buses(grid, "auto")
    buses = minimal_placement(grid, zero_injection=zero)
    assert len(buses) < len(minimal_placement(grid)) and observes(bound(grid, buses).h(grid), grid.ybus[zero])


@pytest.mark.parametrize("name", ["case14", "case39", FEEDER])
def test_a_redundant_placement_can_spare_any_channel_or_line(name):
    grid = grid_named(name)
    binding = bound(grid, minimal_placement(grid, redundant=True))
    h, elements = binding.h(grid), np.tile(grid.branches.element, 2)
    for row in range(h.shape[0]):
        assert observes(h[np.arange(h.shape[0]) != row])
    for element in set(elements.tolist()):
        on_it = binding.ends @ (elements == element) > 0
        assert on_it.any() and observes(h[~on_it])


def test_a_redundant_placement_has_a_pmu_between_two_branches_in_series():
    assert {"40", "46"} <= set(minimal_placement(load_grid("case57"), redundant=True))


def test_only_real_and_live_buses_are_chosen(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 6, [110, 20, 10, 10, 10, 10], name=list("123456"))
    pandapower.create_ext_grid(net, 0)
    pandapower.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    pandapower.create_lines(net, [2, 3, 4], [3, 4, 5], 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pandapower.create_switch(net, 4, 1, "l", closed=False)
    pandapower.to_json(net, tmp_path / "net.json")
    grid = load_grid(tmp_path / "net.json")
    buses = minimal_placement(grid)
    assert len(buses) == 2 and set(buses) < set("0123")
    assert minimal_placement(grid, redundant=True) == ["0", "1", "2", "3"]
    pmus = site_file.full_pmus(grid, ["2", "3"])
    assert "no source feeds them: bus 4, 5" in list(site_file.hardware_lines(grid, pmus))[-1]
    assert not bind(Site(tuple(pmus)), grid).notes


@pytest.mark.parametrize("name", ["case57", FEEDER])
def test_the_site_file_reads_back(tmp_path, name):
    grid, path = grid_named(name), tmp_path / "site.toml"
    pmus = site_file.full_pmus(grid, minimal_placement(grid, redundant=True))
    site_file.write_site(path, site_file.lines_to_fill_in(path, "sub/grid.m", grid, pmus, "auto"))
    site = load_site(path)
    assert site.pmus == tuple(pmus) and site.zero_injection == "auto"
    site_file.write_site(path, ["again"])
    path.write_text(path.read_text().replace("again", "mine"))
    with pytest.raises(UserError, match="your own work"):
        site_file.write_site(path, [])


def test_the_command_lists_buses_and_says_what_they_need(tmp_path):
    result = tinypmu("place", "case14", "--zero-injection", "7", "--site", tmp_path / "site.toml")
    assert result.stdout == "2\n6\n9\n" and "4 current groups: bus 2, 6, 9" in result.stderr
    site = load_site(tmp_path / "site.toml")
    assert site.zero_injection == ("7",)
    assert {c.name: c.far_bus for c in site.pmus[0].channels[1:]} == {
        "I1": "1",
        "I1_2": "3",
        "I1_3": "4",
        "I1_4": "5",
    }
    assert_one_line_error(tinypmu("place", "case14", "--count", 2, "--redundant"), "--count")
