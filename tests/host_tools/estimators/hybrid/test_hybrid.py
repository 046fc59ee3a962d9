from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from tinypmu.estimators.hybrid.stages import Hybrid
from tinypmu.estimators.hybrid.wls import Meters
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid import load_grid
from tinypmu.grid.scada import Reading
from tinypmu.site import Channel, Pmu, Site
from tinypmu_sim.papers._phasors import complex_noise, frame_of

CASE9 = load_grid("case9")
TRUE_PU = CASE9.power_flow()
PMU = Pmu(
    1, "4", (Channel("V1", "voltage", "4"), *(Channel(f"I{far}", "current", "4", far) for far in "159"))
)
MODEL = MeasurementModel(Site((PMU,), units="pu").exact(), CASE9)
SEEN = [0, 3, 4, 8]
# The case's own set points and loads, not our model's output.
SCADA = "time,bus,vm_pu,p_mw,q_mvar\n0,2,1,163,\n0,3,1,85,\n0,5,,-90,-30\n0,7,,-100,-35\n0,9,,-125,-50\n"


def with_scada(tmp_path, text=SCADA, **settings):
    (tmp_path / "scada.csv").write_text(text)
    return Hybrid(MeasurementModel(replace(MODEL.site, scada=tmp_path / "scada.csv"), CASE9), **settings)


def step(hybrid, time_s, state_pu=TRUE_PU):
    return hybrid.step(frame_of(MODEL, time_s, MODEL.h @ state_pu))


def test_meters_read_what_pypower_computes():
    from pypower.api import case14, ppoption, runpf

    grid, solved = load_grid("case14"), runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0]
    ends = enumerate([*grid.from_bus, *grid.to_bus])
    meters = Meters(grid, [Reading(kind, bus, end, 0, 0) for end, bus in ends for kind in "pq"])
    expected_mw = np.vstack([solved["branch"][:, 13:15], solved["branch"][:, 15:17]]).ravel()
    assert meters.values_pu(grid.power_flow()) * 100 == pytest.approx(expected_mw, abs=1e-5)


def test_the_first_stage_is_the_papers_unscented_filter():
    """Equations (9) to (22) as printed. Ours also frees the common angle, so angles count from bus 4."""
    rng, hybrid = np.random.default_rng(0), Hybrid(MODEL)
    h, eye, weights = MODEL.h.toarray()[:, SEEN], np.eye(8), np.array([1 - 8 / 3] + [1 / 6] * 16)

    def relative(state):
        return [*state[:4], *state[4:] - state[5]]

    state = level = predicted = np.concatenate([abs(TRUE_PU[SEEN]), np.angle(TRUE_PU[SEEN])])
    trend, covariance = np.zeros(8), 1e-6 * eye
    for frame in range(40):
        phasors_pu = h @ (TRUE_PU[SEEN] * (1 + 2e-4 * frame * np.arange(4))) + 1e-3 * complex_noise(rng, 4)
        ours = hybrid.track(frame_of(MODEL, frame / 60, phasors_pu))
        after = 0.8 * state + 0.2 * predicted
        predicted = 1.2 * state + 1.5 * 0.2 * predicted - 0.5 * level + 0.5 * trend
        level, trend = after, 0.5 * (after - level) + 0.5 * trend
        covariance = 1.2**2 * covariance + 1e-6 * eye + 1e-4 * np.kron([[0, 0], [0, 1]], np.ones((4, 4)))
        offsets = 3**0.5 * np.linalg.cholesky(covariance) @ np.hstack([0 * eye[:, :1], eye, -eye])
        points = predicted[:, None] + offsets
        points = h @ (points[:4] * np.exp(1j * points[4:]))
        points = np.vstack([points.real, points.imag])
        spread = points - (points @ weights)[:, None]
        innovation = spread * weights @ spread.T + 1e-6 * eye
        gain = offsets * weights @ spread.T @ np.linalg.inv(innovation)
        state = predicted + gain @ (np.concatenate([phasors_pu.real, phasors_pu.imag]) - points @ weights)
        covariance = covariance - gain @ innovation @ gain.T
    assert ours.buses.tolist() == SEEN
    assert relative(np.concatenate([abs(ours.voltage_pu), np.angle(ours.voltage_pu)])) == pytest.approx(
        relative(state), abs=1e-4
    )
    along = (ours.root[:4] + 1j * ours.root[4:]) * np.exp(-1j * np.angle(ours.voltage_pu))[:, None]
    assert np.linalg.norm(along.real, axis=1) == pytest.approx(np.sqrt(np.diag(covariance)[:4]), rel=0.01)


def test_the_second_stage_finds_the_constrained_optimum():
    rng = np.random.default_rng(0)
    readings = [Reading(kind, bus, None, 0, 0) for bus in (0, 1, 2, 4, 6, 8) for kind in ("vm", "p", "q")]
    meters = Meters(CASE9, readings)
    values_pu = meters.values_pu(TRUE_PU) + rng.normal(0, 0.01, len(readings))
    readings = [reading._replace(value_pu=value) for reading, value in zip(readings, values_pu, strict=True)]
    classical = Hybrid(
        MODEL, use_pmus=False, scada_voltage_percent=0, scada_power_percent=0, scada_floor_pu=0.01
    )
    ours = classical.combine(0, classical.track(frame_of(MODEL, 0, MODEL.h @ TRUE_PU)), readings)

    def voltage(state):
        return state[:9] * np.exp(1j * np.append(0, state[9:]))

    def injections(state):
        return (voltage(state) * (CASE9.ybus @ voltage(state)).conj())[[3, 5, 7]].view(float)

    best = minimize(
        lambda state: np.sum((meters.values_pu(voltage(state)) - values_pu) ** 2),
        np.repeat([1.0, 0.0], [9, 8]),
        constraints={"type": "eq", "fun": injections},
        jac="3-point",
        tol=1e-16,
    )
    assert ours.voltage_pu == pytest.approx(voltage(best.x), abs=1e-6)
    assert abs(CASE9.ybus @ ours.voltage_pu)[[3, 5, 7]].max() < 1e-12


def test_scada_extends_the_pmus_reach_until_it_is_too_old(tmp_path, capsys):
    hybrid = with_scada(tmp_path)
    fresh, aged, expired = (step(hybrid, time_s) for time_s in (0, 300, 1000))
    assert abs(fresh.voltage_pu - TRUE_PU).max() < 1e-8
    assert aged.va_sigma_rad[1] > 2 * fresh.va_sigma_rad[1]
    assert np.flatnonzero(np.isfinite(expired.voltage_pu)).tolist() == SEEN
    assert "older than 900 s" in capsys.readouterr().err


def test_zero_injections_make_buses_observable(tmp_path):
    without = step(with_scada(tmp_path, SCADA.replace("0,7,,-100,-35\n", ""), zero_injection=False), 0)
    assert np.isnan(without.voltage_pu).any()
    with_them = step(with_scada(tmp_path, SCADA.replace("0,7,,-100,-35\n", "")), 0)
    assert abs(with_them.voltage_pu - TRUE_PU).max() < 1e-8


def test_a_silent_pmu_is_bridged_and_then_scada_takes_over(tmp_path):
    hybrid = with_scada(tmp_path, SCADA + "0,1,1,,\n")
    turned_pu = TRUE_PU * np.exp(2j)
    estimates = [step(hybrid, n / 60, turned_pu * (np.nan if 5 <= n < 20 else 1)) for n in range(21)]
    assert estimates[14].bus_flags == dict.fromkeys(SEEN, "predicted")
    assert abs(estimates[14].voltage_pu - turned_pu).max() < 1e-8
    assert estimates[15].bus_flags == dict.fromkeys(range(9), "scada-only")
    assert abs(estimates[15].voltage_pu - TRUE_PU).max() < 1e-8
    assert abs(estimates[20].voltage_pu - turned_pu).max() < 1e-8


@pytest.mark.parametrize("wrong", ["0,5,,90,30", "0,5,,-90000,-30000"], ids=["sign", "unit"])
def test_scada_that_contradicts_the_pmus_is_flagged(tmp_path, wrong):
    estimate = step(with_scada(tmp_path, SCADA.replace("0,5,,-90,-30", wrong)), 0)
    assert {estimate.bus_flags[bus] for bus in SEEN} == {"inconsistent"}


def test_a_jump_or_a_dead_grid_is_followed_at_once():
    hybrid = Hybrid(MODEL)
    for frame, factor in enumerate([1, 1, 1, 0.5, 0.5, 0, 0, 1, 1]):
        estimate = step(hybrid, frame / 60, TRUE_PU * factor)
        assert abs(estimate.voltage_pu - TRUE_PU * factor)[SEEN].max() < 1e-8
