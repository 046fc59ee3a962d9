"""The joint filter with default settings, beside least squares, against simulated truth."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from tinypmu.estimators import make_estimator
from tinypmu.grid import load_grid
from tinypmu_sim.grid_frames import complex_noise, full_site, measure
from tinypmu_sim.papers.yang import PLACEMENTS

both_forms = pytest.mark.parametrize("form", [{}, {"dense_buses": 0}], ids=["dense", "sparse"])
DEMO = PLACEMENTS["14/6"].split()
AT_4 = np.array(DEMO) == "4"
RATE = 30


@cache
def flow(name):
    grid = load_grid(name)
    return grid, grid.power_flow(), (grid.power_flow(1.05 * grid.injection_pu) - grid.power_flow()) / 0.05


def simulate(
    form,
    seconds=3,
    name="case14",
    buses=DEMO,
    clock_us=lambda t: 0,
    load=lambda t: 0.05 * np.sin(0.6 * t),
    turns=lambda t: 0.03 * t,
    spoil=lambda t, frame: None,
):
    grid, base_pu, per_load_pu = flow(name)
    site, rng = full_site(grid, buses).exact(), np.random.default_rng(0)
    joint, wls = make_estimator(site, grid=grid, **form), make_estimator(site, "wls", grid)
    truth, estimates, plain = [], [], []
    for t in np.arange(seconds * RATE) / RATE:
        truth.append((base_pu + per_load_pu * load(t)) * np.exp(2j * np.pi * turns(t)))
        freq_hz = 60 + (turns(t + 1e-3) - turns(t)) / 1e-3 + rng.normal(0, 0.002)
        frame = measure(joint.model, 1_797_000_000 + t, truth[-1], rng, clock_us(t), freq_hz=freq_hz)
        spoil(t, frame)
        estimates.append(joint.step(frame))
        plain.append(wls.step(frame).voltage_pu)
    error_rad = np.angle(np.array([each.voltage_pu for each in estimates]) / truth)
    return SimpleNamespace(
        last=estimates[-1],
        flags=[each.pmu_flags for each in estimates],
        named={pmu for each in estimates for pmu in each.pmu_flags},
        error_rad=error_rad,
        over_wls=np.linalg.norm(error_rad) / np.linalg.norm(np.angle(np.array(plain) / truth)),
        held=np.mean(abs(error_rad) < 1.96 * np.array([each.va_sigma_rad for each in estimates])),
    )


@both_forms
@pytest.mark.parametrize("bus", [1, 12, 32, 45])
def test_a_clock_that_drifts_while_claiming_lock_is_named_and_corrected(form, bus):
    buses = PLACEMENTS["57/28"].split()
    run = simulate(form, 4, "case57", buses, lambda t: 40 * max(t - 1, 0) * (np.array(buses) == str(bus)))
    assert run.named == {bus}
    assert not any(run.flags[:RATE])
    assert run.flags[2 * RATE :] == [{bus: "drifting"}] * 2 * RATE
    assert run.last.clock_error_us[bus] == pytest.approx(40 * (3 - 1 / RATE), rel=0.15)
    assert run.over_wls < 0.5
    assert 0.9 < run.held < 0.99


@both_forms
@pytest.mark.parametrize("stated_ppm", [10, 0.1, np.nan], ids=["honest", "too sure", "silent"])
def test_a_pmu_in_holdover_is_corrected_until_it_locks_again(form, stated_ppm):
    def holdover_s(t):
        return (t - 1) * (1 < t < 4)

    def spoil(t, frame):
        frame.synchronised[1] = not holdover_s(t)
        frame.time_sigma_us[1] = 0.05 + stated_ppm * holdover_s(t)

    run = simulate(form, 5, clock_us=lambda t: -20 * holdover_s(t) * AT_4, spoil=spoil)
    assert run.named == ({4} if stated_ppm == 0.1 else set())
    assert run.over_wls < 0.4
    assert run.flags[-1] == {}
    assert abs(run.last.clock_error_us[4]) < 1


@both_forms
def test_a_clock_step_is_caught_at_once_and_forgiven_after_it_ends(form):
    run = simulate(form, 4, clock_us=lambda t: 900 * (0.5 <= t < 1) * AT_4)
    assert run.flags[14:16] == [{}, {4: "drifting"}]
    assert run.named == {4}
    assert run.flags[-1] == {}
    assert abs(run.error_rad).max() < 2e-3


def test_of_two_pmus_that_only_check_each_other_neither_is_blamed_alone():
    run = simulate({"dense_buses": 0}, buses=[2, 4], clock_us=lambda t: np.array([0, 300 * (t > 2)]))
    assert run.flags[-1] == {2: "suspect", 4: "suspect"}
    assert np.nanmin(run.last.va_sigma_rad) > 0.1


@both_forms
def test_without_any_lock_angles_are_relative_until_one_pmu_locks(form):
    def spoil(t, frame):
        frame.synchronised[:] = AT_4 & (t >= 2)

    offsets_us, skews_ppm = np.array([300, 3000, -5000, 7000, 100, -2000]), np.array([5, 50, -30, 20, 0, -41])
    run = simulate(form, clock_us=lambda t: (offsets_us + skews_ppm * t) * ~(AT_4 & (t >= 2)), spoil=spoil)
    assert not run.named
    assert abs(run.error_rad - run.error_rad[:, :1]).max() < 2e-3
    assert abs(run.error_rad[2 * RATE :]).max() < 4e-3
    assert run.held > 0.9


@both_forms
@pytest.mark.parametrize("rows, words", [([0], "bad:V1"), ([3], "bad:I3"), ([0, 3], "bad:V1 bad:I3")])
def test_bad_channels_are_named_in_every_frame_and_left_out(form, rows, words):
    def spoil(t, frame):
        frame.phasors_pu[rows] += 0.1 * (1 <= t < 2)

    run = simulate(form, spoil=spoil)
    assert run.flags[: 2 * RATE] == [{}] * RATE + [{2: words}] * RATE
    assert not any(run.flags[2 * RATE + 2 :])
    assert abs(run.error_rad).max() < 2e-3


@pytest.mark.parametrize(
    "motion",
    [
        {"load": lambda t: 0.3 * (t > 1)},
        {"load": lambda t: 0.1 * np.sin(2 * np.pi * 0.7 * t)},
        {"turns": lambda t: 0.5 * t * t},
        {"turns": lambda t: 2 * t, "spoil": lambda t, frame: setattr(frame, "freq_hz", np.nan)},
    ],
    ids=["load step", "swing", "1 Hz/s", "2 Hz off, unreported"],
)
def test_the_grids_own_motion_is_followed_and_blamed_on_no_pmu(motion):
    run = simulate({}, 5, **motion)
    assert not run.named
    assert run.over_wls < 1.05
    assert 0.9 < run.held < 0.99


@both_forms
def test_noise_that_the_site_file_understates_widens_the_intervals(form):
    rng = np.random.default_rng(1)

    def spoil(t, frame):
        frame.phasors_pu += 0.01 * complex_noise(rng, len(frame.present))

    run = simulate(form, spoil=spoil)
    assert sum(map(bool, run.flags)) < 5
    assert run.held > 0.9
