"""Default settings with class 0.5 sensors and impedances 5 % off. The truth is PYPOWER's or OpenDSS's."""

import re
from functools import cache

import numpy as np
import pytest

from support import real_data
from tinypmu.estimators import make_estimator
from tinypmu.grid.placement import minimal_placement
from tinypmu_sim import field_faults
from tinypmu_sim.field import Field, drifting, scaled
from tinypmu_sim.field_truth import OpendssTruth, PypowerTruth

SEEDS = range(5)
EVERY_SUBSTATION = [str(bus) for bus in (*range(1, 30), 39)]  # of IEEE 39
each_grid = pytest.mark.parametrize("name", ["case39", "case57", "case33bw", "IEEE13"])


@cache
def truth(name):
    if name == "IEEE13":
        return OpendssTruth(real_data("grids/13Bus/IEEE13Nodeckt.dss"))
    return PypowerTruth(name)


@cache
def placement(name, redundant):
    return minimal_placement(truth(name).grid, redundant)


def field_of(name="case39", seed=0, buses=None, **site_keys):
    return Field(truth(name), buses or placement(name, True), seed, **site_keys)


def element(field, name):
    elements = np.unique(field.grid.branches.element).tolist()
    return next(each for each in elements if field.word("", each) == f":{name}")


def row(field, pmu, far_bus):
    return next(each for each in field.rows(pmu) if field.model.channels[each].far_bus == far_bus)


def flag_at(run, bus):
    return run.flags[-1].get(run.model.grid.buses.index(bus), "").split()


def number_in(note):
    return float(re.search(r"(?:is|by) (-?[\d.]+)", note)[1])


def assert_believable(runs, squares):
    assert not any(run.blamed for run in runs)
    assert 0.88 <= np.mean([run.held for run in runs]) <= 0.99
    ours, best = np.sum(squares, axis=0)
    assert (ours / best) ** 0.5 <= 1.3


@each_grid
def test_tolerances_are_nobodys_fault_and_the_deviations_cover_them(name):
    fields = [field_of(name, seed) for seed in range(20)]
    runs = [field.run({0: field.flows()}, 1.1) for field in fields]
    assert_believable(runs, [field.squared_errors(run) for field, run in zip(fields, runs, strict=True)])
    plain = [field.run({0: field.flows()}, 0.2, method="wls") for field in fields]
    assert 0.88 <= np.mean([run.held for run in plain]) <= 0.99


def test_a_site_that_claims_to_be_exact_is_widened_and_blames_nobody():
    field = field_of(impedance_sigma=0)
    field.site = field.site.exact()
    run = field.run({0: field.flows()}, 2).since(1)
    assert not run.blamed and "widened" in run.estimates[-1].notes


@each_grid
def test_a_trip_is_named_at_once_and_followed_back_on_a_reclose(name):
    runs, squares = [], []
    for seed in range(15):
        field = field_of(name, seed)
        branches, before = field.grid.branches, field.flows()
        drawn = np.random.default_rng(seed).permutation(branches.element[branches.closed]).tolist()
        line, after = next((each, flows) for each in drawn if (flows := field.flows(switched=[each])))
        whole = field.run({0: before, 0.5: after, 1.2: before}, 1.6)
        assert 0.5 <= whole.words[field.word("open", line)] <= 0.7
        assert not whole.blamed and not whole.since(1.4).words and whole.worst_unflagged < 5
        runs.append(whole.since(0.7, until_s=1.2))
        assert set(runs[-1].words) == {field.word("open", line)}
        squares.append(field.squared_errors(runs[-1], [line]))
    assert_believable(runs, squares)


@pytest.mark.parametrize("make", field_faults.FAULTS, ids=lambda make: make.__name__)
def test_no_fault_gives_a_confident_wrong_answer_on_a_redundant_placement(make):
    verdicts = []
    for seed in SEEDS:
        field = field_of(seed=seed)
        if fault := make(field, np.random.default_rng(seed)):
            run = field.run(fault.stages, fault.seconds, fault.spoil)
            assert run.worst_unflagged < 5 and run.blamed <= {fault.guilty}
            verdicts.append(fault.verdict(run))
    assert "wrong" not in verdicts and set(verdicts) - {"unseen"}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("word", "ratio", "found", "within"),
    [("tap:19-20", 1.025, 1.06 * 1.025, 0.01), ("shift:19-20", np.exp(1j * np.pi / 6), 30, 0.5)],
)
def test_the_note_gives_a_transformers_true_ratio(seed, word, ratio, found, within):
    field = field_of(seed=seed, buses=EVERY_SUBSTATION)
    changed = field.flows(ratios={element(field, "19-20"): ratio})
    run = field.run({0: field.flows(), 1: changed} if word.startswith("tap") else {0: changed}, 2)
    assert set(run.words) == {word} and word in flag_at(run, "19") and word in flag_at(run, "20")
    assert number_in(run.estimates[-1].notes[word]) == pytest.approx(found, abs=within)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_note_gives_a_lines_true_impedance(seed):
    field = field_of(seed=seed, buses=EVERY_SUBSTATION)
    field.impedance[element(field, "21-22")] = 1.5
    run = field.run({0: field.flows()}, 1)
    assert set(run.words) == {"impedance:21-22"}
    assert number_in(run.estimates[-1].notes["impedance:21-22"]) == pytest.approx(1.5, abs=0.1)


def test_causes_that_cannot_be_told_apart_are_all_named_and_nobody_is_blamed():
    field = field_of()
    assert 21 not in field.model.pmu_ids  # so one current at each end is all that sees the bus
    field.impedance[element(field, "21-22")] = 1.5
    run = field.run({0: field.flows()}, 1)
    note = run.estimates[-1].notes["impedance:21-22"]
    assert "impedance of branch 21-22" in note and "of PMU 22 is wrong" in note and "cannot tell" in note
    assert not run.blamed and run.sigmas.max() < 5


@each_grid
def test_a_clock_that_drifts_while_claiming_lock_is_named_and_measured(name):
    for seed in range(2):
        field = field_of(name, seed)
        pmu = int(np.random.default_rng(seed).choice(field.model.pmu_ids))
        drift = drifting(field.rows(pmu), 40, from_s=1)
        run = field.run({0: field.flows()}, 6 + 1 / 30, drift)
        assert run.blamed == {pmu} and 1 < run.words[f"pmu{pmu}:drifting"] <= 3
        assert run.estimates[-1].clock_error_us[pmu] == pytest.approx(200, rel=0.15)


def test_a_drifting_clock_stays_measured_through_a_trip_and_a_reclose():
    field = field_of(buses=EVERY_SUBSTATION)
    before, after = field.flows(), field.flows(switched=[element(field, "21-22")])
    drift = drifting(field.rows(21), 40)
    run = field.run({0: before, 2: after, 3: before}, 4, drift).since(1.5)
    assert set(run.words) == {"pmu21:drifting", "open:21-22"}
    errors_us = np.array([each.clock_error_us[21] for each in run.estimates]) - 40 * run.times_s
    assert abs(errors_us).max() < 40 / 60 / 360 / 60 * 1e6  # two sensors may differ by 40 minutes


def test_what_nothing_checks_is_flagged_and_a_current_that_stops_is_suspected():
    field = field_of("case33bw", buses=placement("case33bw", False))
    run = field.run({0: field.flows()}, 0.5)
    assert "unchecked" in flag_at(run, "18")
    field = field_of(buses=placement("case39", False))
    stops = scaled(row(field, 2, "30"), 0, from_s=1)
    run = field.run({0: field.flows()}, 1.5, stops)
    assert "unchecked" in run.flags[0][29] and "open:2-30" in flag_at(run, "30")


def test_a_lateral_that_is_cut_off_reads_zero():
    field = field_of("case33bw")
    run = field.run({0: field.flows(), 0.5: field.flows(switched=[element(field, "3-23")])}, 1)
    assert set(run.since(0.7).words) == {"open:3-23"}
    for bus in ("23", "24", "25"):
        assert "dead" in flag_at(run, bus) and run.estimates[-1].voltage_pu[int(bus) - 1] == 0


def test_an_island_keeps_its_own_frequency():
    field = field_of(buses=EVERY_SUBSTATION)
    stages = {0: field.flows(), 0.5: field.flows(switched=[element(field, "16-19")])}
    slips = drifting(np.r_[field.rows(19), field.rows(20)], 0.3 / 60 * 1e6, from_s=0.5)  # 0.3 Hz faster
    run = field.run(stages, 3, slips).since(0.7)
    run.true_pu[:, [18, 19, 32, 33]] *= np.exp(0.6j * np.pi * (run.times_s - 0.5))[:, None]
    assert set(run.words) == {"open:16-19"} and np.isfinite(run.sigmas).all() and run.sigmas.max() < 5


@pytest.mark.parametrize("method", ["joint", "wls"])
def test_a_zero_injection_observes_the_bus_behind_it(method):
    def run(**site_keys):
        field = field_of("case14", buses=["2", "6", "9"], **site_keys)
        return field.run({0: field.flows()}, 0.5, method=method)

    assert flag_at(run(), "8") == ["unobservable"]
    with_zero = run(zero_injection=("7",))
    assert np.isfinite(with_zero.sigmas).all() and with_zero.sigmas.max() < 5


def test_a_load_at_a_supposed_zero_injection_is_named():
    field = field_of(buses=EVERY_SUBSTATION, zero_injection=("4", "5"))
    run = field.run({0: field.flows()}, 1)
    assert set(run.words) == {"injects:4"} and run.worst_unflagged < 5


def test_frames_that_are_minutes_apart_are_estimated():
    field = field_of()
    estimator = make_estimator(field.site, "joint", field.grid)
    for true_pu, frame in field.frames({0: field.flows(), 600: field.flows(load=0.8)}, 1200, rate_hz=1 / 61):
        state = estimator.step(frame)
        assert not state.pmu_flags and not state.branch_flags
        assert abs(state.voltage_pu - true_pu).max() < 0.01
