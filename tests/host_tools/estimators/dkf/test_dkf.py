import numpy as np
import pytest

from tinypmu.estimators.algebra.phasor_filter import PhasorFilter
from tinypmu_sim.papers._phasors import complex_noise
from tinypmu_sim.papers._thirteen_bus import PMU_BUSES, nodes
from tinypmu_sim.papers.pignati import AS_PUBLISHED, OFFSET_PU, Scenario

SENSOR_PU = 1e-7**0.5


def test_the_square_root_filter_is_the_textbook_one():
    rng = np.random.default_rng(0)
    h, phasors_pu, sigma_pu = complex_noise(rng, 3, 5), complex_noise(rng, 3), np.array([0.1, 0.2, 0.3])
    before_pu, root = complex_noise(rng, 5), complex_noise(rng, 5, 5)
    ours = PhasorFilter(before_pu)
    ours.root = root
    ours.widen(0.5, 2)
    misfit = ours.update(h, phasors_pu, sigma_pu)

    prior = root @ root.conj().T + 0.25 * np.eye(5) + 4 * np.outer(before_pu, before_pu.conj())
    weight, innovation = (
        np.linalg.inv(h @ prior @ h.conj().T + np.diag(sigma_pu**2)),
        phasors_pu - h @ before_pu,
    )
    gain = prior @ h.conj().T @ weight
    assert ours.voltage_pu == pytest.approx(before_pu + gain @ innovation)
    assert ours.root @ ours.root.conj().T == pytest.approx(prior - gain @ h @ prior)
    assert misfit == pytest.approx(np.vdot(innovation, weight @ innovation).real)


def test_good_data_off_nominal_raise_few_alarms_and_get_true_intervals():
    outcome = Scenario(40, off_nominal_hz=0.05).run()
    assert np.mean([bool(each.pmu_flags or each.bus_flags) for each in outcome.estimates]) < 0.002
    assert outcome.worst_pu(1) < 1.2 * SENSOR_PU
    along = outcome.error_pu * np.exp(-1j * np.angle([each.voltage_pu for each in outcome.estimates]))
    assert 0.9 < np.mean(abs(along.real) < [1.96 * each.vm_sigma_pu for each in outcome.estimates]) < 0.99
    assert 0.9 < np.mean(abs(along.imag) < [1.96 * each.va_sigma_rad for each in outcome.estimates]) < 0.99


def test_lost_packets_are_bridged():
    outcome = Scenario(2).lose(1, 0.5, 1.5).run()
    assert outcome.worst_pu(0.5, 1.5) < 2 * SENSOR_PU
    assert (outcome.flags_buses("unverified") == outcome.during(0.5, 1.5)).all()
    assert outcome.estimates[74].vm_sigma_pu[0] > 1.5 * outcome.estimates[24].vm_sigma_pu[0]
    assert not outcome.blames(*PMU_BUSES).any()


@pytest.mark.parametrize("pmu", PMU_BUSES)
def test_a_small_offset_is_caught_at_once_and_replaced(pmu):
    scenario = Scenario(1.3, seed=pmu).scale(pmu, "VB", 1 + OFFSET_PU, 0.5, 1)
    outcome, row = scenario.run(), scenario.rows(pmu, "VB")[0]
    assert outcome.blames(pmu)[outcome.during(0.5, 1)].all()
    assert not outcome.blames(*set(PMU_BUSES) - {pmu}).any()
    assert outcome.worst_pu(0.5, 1) < 2 * SENSOR_PU
    removed_pu = (outcome.measured_pu - outcome.predicted_pu)[outcome.during(0.5, 1), row].mean()
    assert abs(removed_pu) == pytest.approx(OFFSET_PU, rel=0.15)
    assert not outcome.blames(pmu)[outcome.during(1.2)].any()


@pytest.mark.parametrize("pmu", PMU_BUSES)
def test_a_drifting_clock_is_named_and_released_when_it_locks_again(pmu):
    outcome = Scenario(4, seed=pmu, off_nominal_hz=0.02).drift(pmu, 0.5, 3.5).run()
    assert outcome.blames(pmu)[outcome.during(2.5, 3.5)].all()
    assert not outcome.blames(*set(PMU_BUSES) - {pmu})[outcome.during(2.5)].any()
    assert outcome.worst_pu(3, 3.5) < 0.002  # the PMU itself is 0.004 pu off by now
    assert not outcome.estimates[-1].pmu_flags


def test_several_bad_pmus_are_not_taken_for_an_event():
    """Two of them are neighbours with the same error, which deceives the paper's rule."""
    scenario = Scenario(1.5).scale(10, "VA", 1.01, 0.5, 1).scale(12, "VA", 1.01, 0.5, 1)
    outcome = scenario.scale(1, "I", -1, 0.5, 1).scale(5, "", np.exp(2j), 0.5, 1).run()
    assert outcome.estimates[25].pmu_flags == dict.fromkeys([1, 5, 10, 12], "bad-data")
    assert outcome.estimates[49].pmu_flags == dict.fromkeys([1, 5, 10, 12], "quarantined")
    assert outcome.worst_pu(0.5, 1) < 2 * SENSOR_PU
    assert not outcome.estimates[-1].pmu_flags


@pytest.mark.parametrize(("bus", "ohm"), [(7, 1), (2, 0.1), (11, 30), (4, 300), (9, 1000)])
def test_a_fault_or_a_load_step_is_tracked(bus, ohm):
    outcome = Scenario(1.3).fault(bus, ohm, 0.5, 1).run()
    assert not outcome.blames(*PMU_BUSES).any()
    assert outcome.flags_buses("event")[[24, 25, 30, 50]].tolist() == [False, True, False, True]
    assert abs(outcome.error_pu).max() < 15 * SENSOR_PU


def test_persistent_bad_data_at_a_critical_pmu_stay_out_however_wide_the_gate():
    scenario = Scenario(25).scale(3, "VB", 1 + OFFSET_PU, 1, 24).lose(3, 20, 21).fault(7, 1, 22, 22.5)
    outcome, row = scenario.run(), scenario.rows(3, "VB")[0]
    assert outcome.gate_pu[999, row] > OFFSET_PU
    assert outcome.blames(3)[outcome.during(1, 24)].all()
    assert outcome.estimates[999].bus_flags == dict.fromkeys(
        range(nodes(3).start, nodes(4).stop), "unverified"
    )
    assert abs(outcome.error_pu[999]).max() < OFFSET_PU / 2
    assert not outcome.estimates[-1].pmu_flags


def test_without_quarantine_they_get_back_in():
    outcome = Scenario(10).scale(3, "VB", 1 + OFFSET_PU, 0.5).run(gate_sigmas=3, quarantine_s=0)
    assert outcome.blames(3)[outcome.during(9)].mean() < 0.2
    assert outcome.worst_pu(9) > 0.75 * OFFSET_PU


def test_the_published_rules_catch_an_offset_and_track_a_fault():
    scenario = Scenario(3).scale(10, "VB", 1 + OFFSET_PU, 0.5, 1).fault(7, 1, 2, 2.5)
    outcome = scenario.run(**AS_PUBLISHED)
    assert outcome.blames(10)[outcome.during(0.5, 0.7)].all()
    assert outcome.flags_buses("event")[[100, 125]].all() and outcome.worst_pu(2, 2.6) < 5 * SENSOR_PU


def test_the_published_gate_is_three_sigma_on_each_of_84_parts():
    outcome = Scenario(10).run(**AS_PUBLISHED)
    alarms = outcome.blames(*PMU_BUSES) | outcome.flags_buses("event")
    assert 0.05 < alarms.mean() < 1.5 * (1 - 0.9973**84)


def test_neighbours_with_one_error_deceive_the_published_rule():
    scenario = Scenario(0.6).scale(10, "VA", 1.01, 0.5).scale(12, "VA", 1.01, 0.5).scale(8, "VA", 1.01, 0.5)
    assert scenario.run(**AS_PUBLISHED).flags_buses("event")[25]


def test_an_error_that_only_shrinks_is_still_an_error():
    outcome = Scenario(2).scale(10, "V", 1.02, 0.5, 1).scale(10, "V", 1 + OFFSET_PU, 1).run()
    assert outcome.blames(10)[outcome.during(0.5)].all()
