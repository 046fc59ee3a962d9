import math
from dataclasses import replace

import numpy as np
import pytest

from tinypmu.errors import UserError
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.estimators.sase.filter import Sase, greedy_placement
from tinypmu.estimators.sase.linear_flow import LinearFlow
from tinypmu.grid import load_grid
from tinypmu.grid.case import grid_from_case
from tinypmu_sim.papers._phasors import complex_noise, frame_of
from tinypmu_sim.papers.todescato import AS_PUBLISHED, RAD_PER_US, placement, voltage_model

CASE14 = load_grid("case14")
TRUE_PU = CASE14.power_flow()


def follow(sase, seconds, clock_us=lambda time_s: 0, state_pu=TRUE_PU, start_s=0, **frame_fields):
    """Noise-free frames in which the last PMU's clock is off."""
    for time_s in start_s + np.arange(round(seconds * 50)) / 50:
        phasors_pu = sase.model.h @ state_pu
        phasors_pu[-1] *= np.exp(1j * clock_us(time_s) * RAD_PER_US)
        estimate = sase.step(replace(frame_of(sase.model, time_s, phasors_pu), **frame_fields))
    return estimate


@pytest.mark.parametrize("rate", [20, 60, 240])
def test_two_nodes_follow_the_closed_form(rate):
    """The paper's section 5: a load behind a reactance of 1 pu, so that its angle is its power."""
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 1], [2, 1, 1e-4, 0, 0, 0, 1, 1, 0, 1]]
    case = {
        "baseMVA": 1,
        "bus": bus,
        "gen": [[1, 0, 0, 0, 0, 1, 1, 1]],
        "branch": [[1, 2, 0, 1] + [0] * 6 + [1]],
    }
    model = voltage_model(grid_from_case("two nodes", case), ["2"])
    sase = Sase(model, load_sigma_percent=500, report_rate=rate, **AS_PUBLISHED)
    time_s = np.arange(rate) / rate
    angle_rad = 3e-4 + 8e-3 * time_s + np.random.default_rng(0).normal(0, 1e-3, rate)
    for each_s, each_rad in zip(time_s, angle_rad, strict=True):
        estimate = sase.step(frame_of(model, each_s, np.exp([1j * (each_rad - 1e-4)])))

    c = np.column_stack([np.ones(rate), np.ones(rate), time_s])
    covariance = np.linalg.inv(np.diag(np.array([5e-4, 2e-4, 1e-2]) ** -2) + c.T @ c / 1e-6)  # eq. (15)
    theta, beta, alpha = covariance @ c.T @ angle_rad / 1e-6
    assert estimate.va_sigma_rad[1] == pytest.approx(math.sqrt(covariance[0, 0]), rel=1e-3)
    assert np.angle(estimate.voltage_pu[1]) + 1e-4 == pytest.approx(theta, rel=1e-3)
    assert estimate.clock_error_us[1] * RAD_PER_US == pytest.approx(beta + alpha * time_s[-1], rel=1e-3)
    assert sase.skew_ppm[0] * RAD_PER_US == pytest.approx(alpha, rel=1e-3)
    # No number of frames separates the offset from the angle.
    assert estimate.va_sigma_rad[1] > 5e-4 * 2e-4 / math.hypot(5e-4, 2e-4)


def test_the_linear_flow_is_the_slope_of_the_power_flow():
    """Only bus 9's load is uncertain. The generators hold their voltages."""
    bus = CASE14.index(9)
    load_pu = CASE14.load_pu[bus]
    flow = LinearFlow(CASE14, [(bus, load_pu, 0.1)], load_sigma_percent=0, source_sigma_pu=0)
    for change_pu, column in zip([load_pu.real, 1j * load_pu.imag], flow.spread.T[-2:], strict=True):
        moved_pu = CASE14.power_flow(CASE14.injection_pu + 1e-3 * change_pu * (np.arange(14) == bus))
        assert column == pytest.approx(
            [*abs(moved_pu) - abs(TRUE_PU), *np.angle(moved_pu / TRUE_PU)], abs=1e-8
        )


@pytest.mark.parametrize("resync", ["reset", "carry"])
def test_stored_gains_equal_the_papers_filter_on_every_load(resync):
    """Algorithm 1, and equation (20) for the carry-over, with a third of the frames lost."""
    model = voltage_model(CASE14, ["4", "14"])
    sase = Sase(model, resync=resync, report_rate=10, **AS_PUBLISHED)
    spread = LinearFlow(CASE14, (), 50, 0).spread
    loads, rng = spread.shape[1], np.random.default_rng(0)
    prior = np.diag(np.repeat([1, 1e-2, 2e-4], [loads, 2, 2]) ** 2)
    state, covariance = np.zeros(loads + 4), prior
    for frame in range(30):
        if frame and frame % 10 == 0 and resync == "reset":
            state, covariance = 0 * state, prior
        elif frame and frame % 10 == 0:
            transition = np.eye(loads + 4)
            transition[-2:, -4:-2] = np.eye(2)
            state, covariance = transition @ state, transition @ covariance @ transition.T
        h = np.hstack([spread[[3, 13, 17, 27]], np.kron([[0, 0], [frame % 10 / 10, 1]], np.eye(2))])
        change = 0.01 + 1e-3 * complex_noise(rng, 2)
        heard = rng.random(2) > 1 / 3
        rows, noise = np.tile(heard, 2), np.diag(1e-6 / np.array([1, 1, *abs(TRUE_PU[[3, 13]]) ** 2]))
        gain = covariance @ h[rows].T @ np.linalg.inv((h @ covariance @ h.T + noise)[np.ix_(rows, rows)])
        state = state + gain @ (np.concatenate([change.real, change.imag]) - h @ state)[rows]
        covariance = covariance - gain @ h[rows] @ covariance

        phasors_pu = TRUE_PU[[3, 13]] * (1 + change.real / abs(TRUE_PU[[3, 13]])) * np.exp(1j * change.imag)
        estimate = sase.step(frame_of(model, frame / 10, np.where(heard, phasors_pu, np.nan)))
        ours = [*abs(estimate.voltage_pu) - abs(TRUE_PU), *np.angle(estimate.voltage_pu / TRUE_PU)]
        assert ours == pytest.approx(spread @ state[:loads], abs=2e-6)
        sigma = np.sqrt(np.diag(spread @ covariance[:loads, :loads] @ spread.T))
        assert [*estimate.vm_sigma_pu, *estimate.va_sigma_rad] == pytest.approx(sigma, abs=2e-6)


def test_only_the_carry_over_follows_a_clock_that_never_resynchronises():
    model = voltage_model(CASE14, ["1", "4", "14"])
    carried, reset = (
        follow(Sase(model, resync=resync, **AS_PUBLISHED), 4, lambda time_s: 20 * time_s)
        for resync in ("carry", "reset")
    )
    assert carried.clock_error_us[3] == pytest.approx(20 * 3.98, rel=0.01)
    assert abs(carried.voltage_pu - TRUE_PU).max() < 1e-4 < 1e-2 < abs(reset.voltage_pu - TRUE_PU).max()


def test_a_pmu_that_says_it_lost_its_pulse_does_not_turn_the_grid():
    sase = Sase(voltage_model(CASE14, ["1", "4", "14"]))
    unlocked = {"synchronised": np.array([True, True, False]), "time_sigma_us": np.array([1, 1, np.inf])}
    estimate = follow(sase, 3, lambda time_s: 2000 + 20 * time_s, **unlocked)
    assert estimate.clock_error_us[3] == pytest.approx(2060, rel=0.01)
    assert (abs(np.angle(estimate.voltage_pu / TRUE_PU)) < estimate.va_sigma_rad).all()
    assert abs(estimate.voltage_pu - TRUE_PU).max() < 0.01 * 2060 * RAD_PER_US
    assert follow(sase, 0.5, start_s=3).clock_error_us[3] == pytest.approx(0, abs=0.1)


def test_a_new_forecast_moves_the_linearisation_and_an_impossible_one_does_not(tmp_path, capsys):
    path = tmp_path / "forecast.csv"
    path.write_text("time,bus,p_load_mw,q_load_mvar\n0,14,14.9,5\n0.5,14,60,20\n1.5,14,9000,0\n")
    site = voltage_model(CASE14, ["1", "4"]).site
    heavy_pu = CASE14.power_flow(CASE14.injection_pu - (np.arange(14) == 13) * (0.451 + 0.15j))
    sase = Sase(MeasurementModel(replace(site, forecast=path), CASE14))
    assert abs(follow(sase, 0.5).voltage_pu - TRUE_PU).max() < 1e-8
    assert abs(follow(sase, 0.3, state_pu=heavy_pu, start_s=0.5).voltage_pu - heavy_pu).max() < 1e-8
    assert abs(follow(sase, 1, state_pu=heavy_pu, start_s=0.8).voltage_pu - heavy_pu).max() < 1e-8
    assert "keeping the earlier forecast" in capsys.readouterr().err


def test_it_says_when_the_linear_model_cannot_explain_the_phasors():
    sase = Sase(voltage_model(CASE14, ["4", "14"]))
    follow(sase, 0.2)
    assert set(follow(sase, 0.02, state_pu=0.9 * TRUE_PU, start_s=0.2).bus_flags.values()) == {"inconsistent"}
    dead = follow(sase, 0.02, state_pu=0 * TRUE_PU, start_s=0.22)
    assert dead.pmu_flags == {1: "implausible", 2: "implausible"}
    assert set(dead.bus_flags.values()) == {"forecast"}


def test_each_greedy_choice_is_the_best_by_the_filters_own_variance():
    grid = load_grid("case9")

    def variance(buses):
        estimate = follow(Sase(voltage_model(grid, buses), **AS_PUBLISHED), 0.6, state_pu=grid.power_flow())
        return np.mean(estimate.vm_sigma_pu**2 + (estimate.va_sigma_rad * abs(estimate.voltage_pu)) ** 2)

    chosen = placement(grid, 2)
    for count in (0, 1):
        assert chosen[count] == min(grid.buses, key=lambda bus: variance([*chosen[:count], bus]))
    assert sorted(greedy_placement(grid, 9)) == list(grid.buses)
    with pytest.raises(UserError, match="ask for 1 to 9"):
        greedy_placement(grid, 10)
