"""The papers' methods on class 0.5 sensors and a grid file that is 5 % off, against PYPOWER's truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypower.api import case14, makeYbus, ppoption, runpf

from tinypmu.estimators import make_estimator
from tinypmu.grid import load_grid
from tinypmu.grid.site_file import full_pmus
from tinypmu.site import Site
from tinypmu_sim.papers._phasors import complex_noise, frame_of

GRID = load_grid("case14")
SITE = Site(tuple(full_pmus(GRID, ["1", "2", "4", "5", "6", "8", "9", "10", "13"])), units="pu")


@cache
def field(seed):
    """The true voltages, what the sensors make of them, and the powers that the buses inject."""
    rng, case = np.random.default_rng(seed), case14()
    case["branch"][:, 2:4] *= rng.normal(1, 0.05, (20, 1))
    solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    voltage_pu = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    case["bus"][:, 0] -= 1
    case["branch"][:, :2] -= 1
    ybus, y_from, y_to = makeYbus(100, case["bus"], case["branch"])
    currents_pu = {
        (a, b): i for (a, b), i in zip(case["branch"][:, :2] + 1, y_from @ voltage_pu, strict=True)
    }
    currents_pu |= {(b, a): i for (a, b), i in zip(case["branch"][:, :2] + 1, y_to @ voltage_pu, strict=True)}
    phasors_pu = [
        currents_pu[int(c.bus), int(c.far_bus)] if c.far_bus else voltage_pu[int(c.bus) - 1]
        for pmu in SITE.pmus
        for c in pmu.channels
    ]
    ratio, phase = rng.uniform(-1, 1, (2, len(phasors_pu)))
    gains = (1 + 0.005 * ratio) * np.exp(1j * np.radians(20 / 60) * phase)
    return voltage_pu, phasors_pu * gains, 100 * voltage_pu * (ybus @ voltage_pu).conj()


def run(method, seed, frames, site=SITE, spoil=lambda time_s, pmus: 1, **settings):
    """Yield each estimate, and its errors in its own deviations."""
    estimator, rng = make_estimator(site, method, GRID, **settings), np.random.default_rng(seed)
    true_pu, phasors_pu, _ = field(seed)
    model = estimator.model
    for time_s in np.arange(frames) / 30:
        turn = np.exp(1j * (2 + 2 * np.pi * 0.02 * time_s))
        measured_pu = (
            phasors_pu[: len(model.channels)] * turn * spoil(time_s, np.array(model.pmu_ids)[model.row_pmu])
        )
        measured_pu += model.sigma_pu * complex_noise(rng, len(measured_pu))
        estimate = estimator.step(frame_of(model, time_s, measured_pu, 0.02))
        errors = abs(estimate.voltage_pu) - abs(true_pu), np.angle(estimate.voltage_pu / true_pu / turn)
        yield estimate, np.abs(errors) / [estimate.vm_sigma_pu, estimate.va_sigma_rad]


@pytest.mark.parametrize("method", ["sase", "dkf", "hybrid", "am", "pkf"])
def test_nobody_is_blamed_and_the_intervals_hold(method):
    estimates, sigmas = zip(*(each for seed in range(6) for each in run(method, seed, 12)), strict=True)
    assert not any(each.pmu_flags or each.bus_flags for each in estimates)
    assert np.mean(np.array(sigmas) < 1.96) > 0.88 and np.max(sigmas) < 5
    assert np.mean(sigmas) > 0.3, "the deviations are needlessly wide"
    assert max(sigmas.max() for seed in range(2) for _, sigmas in run(method, seed, 12, SITE.exact())) > 5


def test_scada_on_a_wrong_grid_file_is_consistent(tmp_path):
    site = replace(SITE, pmus=SITE.pmus[:2], scada=tmp_path / "scada.csv")
    for seed in range(4):
        voltage_pu, _, powers_mva = field(seed)
        rows = (
            f"0,{n},{abs(v)},{s.real},{s.imag}\n"
            for n, v, s in zip(GRID.buses, voltage_pu, powers_mva, strict=True)
        )
        site.scada.write_text("time,bus,vm_pu,p_mw,q_mvar\n" + "".join(rows))
        for estimate, sigmas in run("hybrid", seed, 2, site):
            assert not estimate.bus_flags and sigmas.max() < 4


@pytest.mark.parametrize(
    "spoil, from_s",
    [
        (lambda time_s, pmus: 1 + 0.008 * (pmus == 13) * (time_s >= 2), 2),
        (lambda time_s, pmus: np.exp(1j * 0.015 * (pmus == 13) * max(time_s - 2, 0)), 2.7),
    ],
    ids=["a step within the tolerances", "40 us/s"],
)
def test_dkf_still_names_a_pmu_that_changes(spoil, from_s):
    for estimate, _ in run("dkf", 0, 100, spoil=spoil):
        assert estimate.pmu_flags.keys() <= ({13} if estimate.time_s >= 2 else set())
        assert estimate.pmu_flags or estimate.time_s < from_s


def test_dkf_blames_no_pmu_that_comes_late_or_back():
    def spoil(time_s, pmus):
        return np.where((pmus == 4) & (time_s < 1) | (pmus == 2) & (1.5 < time_s < 2.5), np.nan, 1)

    for estimate, sigmas in run("dkf", 1, 100, spoil=spoil):
        assert set(estimate.pmu_flags.values()) <= {"missing"} and np.nanmax(sigmas) < 5


def test_the_published_rules_say_what_they_assume(capsys):
    make_estimator(SITE, "dkf", GRID, rules="published")
    assert "assume exact sensors" in capsys.readouterr().err
