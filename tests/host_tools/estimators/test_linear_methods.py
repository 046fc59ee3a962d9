"""What wls, joint, am and pkf have in common."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from solved_feeder import SolvedFeeder
from support import real_data
from tinypmu.estimators import make_estimator
from tinypmu.grid import BUILT_IN, load_grid
from tinypmu.grid.balanced import nodes_by_bus
from tinypmu.grid.placement import minimal_placement
from tinypmu.report import Report, Snapshot
from tinypmu.site import Channel, Pmu, Site
from tinypmu_edge import status
from tinypmu_sim.grid_frames import as_snapshot, full_site, measure

every_method = pytest.mark.parametrize("method", ["wls", "joint", "am", "pkf"])
START_S = 1_797_000_000


@cache
def solved(name):
    grid = load_grid(name)
    return grid, full_site(grid, minimal_placement(grid)), grid.power_flow()


def on_case14(method, exact=False):
    grid, _, true_pu = solved("case14")
    site = full_site(grid, (2, 4, 6, 7, 9, 13))
    return make_estimator(site.exact() if exact else site, method, grid), true_pu


@every_method
@pytest.mark.parametrize("name", BUILT_IN)
def test_noise_free_input_returns_the_power_flow_off_nominal_too(method, name):
    grid, site, flow_pu = solved(name)
    estimator = make_estimator(site, method, grid)
    for time_s in np.arange(3) / 60:
        true_pu = flow_pu * np.exp(2j * np.pi * (0.4 - 0.3 * time_s))
        estimate = estimator.step(measure(estimator.model, time_s, true_pu, freq_hz=59.7))
        assert abs(estimate.voltage_pu - true_pu).max() < 1e-8
        assert not estimate.pmu_flags


@pytest.mark.parametrize("path", ["13Bus/IEEE13Nodeckt.dss", "123Bus/IEEE123Master.dss"])
def test_three_phase_volts_and_amperes_from_opendss_give_its_voltages(path):
    feeder = SolvedFeeder(path := real_data(f"grids/{path}"))
    grid, pmus = load_grid(path), []
    for number, (bus, nodes) in enumerate(nodes_by_bus(grid).items()):
        # Where no voltage is measured, only the network model can give it.
        kinds = ["injection", "voltage"][: 1 + (number % 2 == 0 or bus in ("610", "634"))]
        channels = [Channel(f"{kind}{node}", kind, grid.buses[node]) for kind in kinds for node in nodes]
        pmus.append(Pmu(number, bus, tuple(channels)))
    snapshot = Snapshot(START_S, {p.id: Report(START_S, p.id, feeder.phasors(p), 60, 0, 0) for p in pmus})
    for method in ("wls", "joint", "am", "pkf"):
        estimate = make_estimator(Site(tuple(pmus)), method, grid).update(snapshot)
        assert abs(estimate.voltage_pu - feeder.voltage_pu(grid)).max() < 1e-6, method


def test_placement_on_a_feeder_sees_past_no_delta_winding():
    pytest.importorskip("opendssdirect")
    grid = load_grid(real_data("grids/13Bus/IEEE13Nodeckt.dss"))
    nodes = [grid.buses[node] for bus in minimal_placement(grid) for node in nodes_by_bus(grid)[bus]]
    estimator = make_estimator(full_site(grid, nodes), "wls", grid)
    assert np.isfinite(estimator.step(measure(estimator.model, 0, grid.start_pu)).voltage_pu).all()


@every_method
def test_a_pmu_that_leaves_and_returns_and_frames_that_are_lost(method):
    estimator, flow_pu = on_case14(method)
    for number in [*range(20), *range(23, 40)]:
        true_pu = flow_pu * np.exp(2j * np.pi * 0.05 * number / 60)
        snapshot = as_snapshot(estimator.model, measure(estimator.model, number / 60, true_pu, freq_hz=60.05))
        if 5 <= number < 15:
            del snapshot.reports[2]
        elif 15 <= number < 30:
            snapshot.reports[2] = replace(snapshot.reports[2], stat=status.DATA_INVALID, phasors={"V1": 9e9})
        estimate = estimator.update(snapshot)
        unknown = np.isnan(estimate.voltage_pu)
        assert abs(estimate.voltage_pu - true_pu)[~unknown].max() < 1e-8
        assert (
            np.isnan(estimate.vm_sigma_pu).tolist()
            == unknown.tolist()
            == np.isnan(estimate.va_sigma_rad).tolist()
        )
        assert estimate.pmu_flags == (
            {2: "missing" if number < 15 else "invalid"} if 5 <= number < 30 else {}
        )
        # Only the PMU at bus 2 sees bus 1.
        assert unknown[0] + (estimate.bus_flags.get(0) == "predicted") == (5 <= number < 30)
        assert unknown[0] or not 13 < number < 30
        assert not unknown[1:].any()


@every_method
def test_stated_intervals_hold_the_truth_under_moving_load(method):
    estimator, flow_pu = on_case14(method, exact=True)
    swing_pu = estimator.grid.power_flow(1.05 * estimator.grid.injection_pu) - flow_pu
    rng, held = np.random.default_rng(0), []
    for time_s in np.arange(300) / 60:
        true_pu = (flow_pu + swing_pu * np.sin(0.3 * time_s)) * np.exp(2j * np.pi * 0.02 * time_s)
        estimate = estimator.step(measure(estimator.model, time_s, true_pu, rng, 0, 0.05, freq_hz=60.02))
        errors = abs(estimate.voltage_pu) - abs(true_pu), np.angle(estimate.voltage_pu / true_pu)
        held.append(np.abs(errors) < 1.96 * np.array([estimate.vm_sigma_pu, estimate.va_sigma_rad]))
    assert all(0.9 < share < 0.99 for share in np.mean(held, axis=(0, 2)))


@every_method
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_wild_frames_break_nothing_for_good(method, seed):
    estimator, true_pu = on_case14(method)
    rng, time_s = np.random.default_rng(seed), float(START_S)
    for _ in range(5):
        time_s += rng.choice([1 / 60, 1 / 60, 1 / 60, 0, -3, 1e5])
        stated_us = rng.choice([np.nan, 0, -1, 1e3, np.inf], 6)
        frame = measure(estimator.model, time_s, true_pu * rng.choice([1, 1, 0, -1]), rng, 0, stated_us)
        snapshot = as_snapshot(estimator.model, frame)
        for pmu, bound_us in zip(list(snapshot.reports), stated_us, strict=True):
            report = snapshot.reports[pmu]
            report.stat, report.freq_hz = rng.choice([0, status.SYNC_LOST]), rng.choice([60, 65.536, np.nan])
            report.analogs[status.TIME_UNCERTAINTY_US] = bound_us
            report.phasors["V1"] *= rng.choice([1, 1, 1, 0, 1e3, 3e38, np.nan])
            if rng.random() < 0.2:
                del snapshot.reports[pmu]
        estimate = estimator.update(snapshot)
        known = np.isfinite(estimate.voltage_pu)
        assert np.isfinite([estimate.vm_sigma_pu[known], estimate.va_sigma_rad[known]]).all()
    for number in range(1, 13):
        estimate = estimator.step(measure(estimator.model, time_s + number / 3, true_pu, None, 0, 0.1, 60))
    assert abs(estimate.voltage_pu - true_pu).max() < 1e-3
    assert not estimate.pmu_flags


def test_am_takes_a_scada_prior_for_the_buses_that_no_pmu_sees(tmp_path):
    grid, _, flow_pu = solved("case14")
    power_mva = flow_pu * (grid.ybus @ flow_pu).conj() * 100
    rows = [
        f"0,{bus},{abs(v)},{s.real},{s.imag}\n"
        for bus, v, s in zip(grid.buses, flow_pu, power_mva, strict=True)
    ]
    (tmp_path / "scada.csv").write_text("time,bus,vm_pu,p_mw,q_mvar\n" + "".join(rows))
    estimator = make_estimator(replace(full_site(grid, [2]), scada=tmp_path / "scada.csv"), "am", grid)
    estimate = estimator.step(measure(estimator.model, 0, flow_pu * np.exp(2j)))
    assert abs(estimate.voltage_pu - flow_pu * np.exp(2j)).max() < 1e-5
    assert estimate.vm_sigma_pu[13] == pytest.approx(0.01, rel=0.01)
