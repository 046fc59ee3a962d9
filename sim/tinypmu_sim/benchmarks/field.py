"""How far `joint` can be believed: class 0.5 sensors, impedances 5 % off, and things that happen."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tinypmu.grid.placement import minimal_placement
from tinypmu_sim.benchmarks import Figure
from tinypmu_sim.field import Field, Run, drifting
from tinypmu_sim.field_faults import FAULTS
from tinypmu_sim.field_truth import OpendssTruth, PypowerTruth, Truth

_SEEDS = range(5)
_STATIC_SEEDS = range(20)  # constant errors give one draw a run, and it takes many to judge the intervals
_TRIP_S, _NAMED_S = 0.5, 0.2
_DRIFT_S, _DRIFT_US_S = 1.0, 40


def run() -> Iterator[Figure]:
    for truth, solver in _truths():
        method = f"simulated, truth from {solver}"
        for redundant in (True, False):
            buses = minimal_placement(truth.grid, redundant)
            yield Figure(
                f"{truth.grid.name}, {'redundant' if redundant else 'minimal'}", len(buses), "PMUs", "placed"
            )
            yield from _tolerances(truth, buses, method)
            if redundant:
                yield from _trips(truth, buses, method)
                yield from _drifts(truth, buses, method)
            yield from _faults(truth, buses, method)


def _truths() -> Iterator[tuple[Truth, str]]:
    for name in ("case39", "case57", "case33bw"):
        yield PypowerTruth(name), "PYPOWER"
    if data := os.environ.get("TINYPMU_DATA"):
        for path in sorted(Path(data).rglob("IEEE13Nodeckt.dss"))[:1]:
            yield OpendssTruth(path), "OpenDSS"


def _believable(what: str, runs: list[Run], squares: np.ndarray, method: str) -> Iterator[Figure]:
    yield Figure(
        f"  {what}: healthy PMUs blamed", sum(len(run.blamed) for run in runs), "", method, at_most=0
    )
    held = 100 * float(np.mean([run.held for run in runs]))
    yield Figure("    95 % intervals that hold", held, "%", method, at_least=88, at_most=99)
    ratio = float(np.sqrt(squares[0] / squares[1]))
    yield Figure("    error over least squares with the tolerances", ratio, "times", method, at_most=1.3)


def _tolerances(truth: Truth, buses: list[str], method: str) -> Iterator[Figure]:
    runs, plain, squares = [], [], np.zeros(2)
    for seed in _STATIC_SEEDS:
        field = Field(truth, buses, seed)
        stages = {0.0: field.flows()}
        runs.append(field.run(stages, 3))
        plain.append(field.run(stages, 1, method="wls").held)
        squares += field.squared_errors(runs[-1])
    yield from _believable("tolerances", runs, squares, method)
    yield Figure("    those of wls", 100 * float(np.mean(plain)), "%", method, at_least=88, at_most=99)


def _trips(truth: Truth, buses: list[str], method: str) -> Iterator[Figure]:
    """Each branch in turn, unless the power flow then diverges."""
    runs, squares, delays_s, others = [], np.zeros(2), [], 0
    branches = truth.grid.branches
    for seed in _SEEDS:
        field = Field(truth, buses, seed)
        before = field.flows()
        for element in np.unique(branches.element[branches.closed]).tolist():
            if after := field.flows(switched=[element]):
                whole = field.run({0: before, _TRIP_S: after}, _TRIP_S + 0.7)
                words = whole.words
                delays_s.append(words.pop(field.word("open", element), np.inf) - _TRIP_S)
                runs.append(whole.since(_TRIP_S + _NAMED_S))
                others += bool(whole.blamed or set(runs[-1].words) & set(words))
                squares += field.squared_errors(runs[-1], [element])
    yield Figure(f"  {len(runs)} trips: slowest to be named", max(delays_s), "s", method, at_most=_NAMED_S)
    yield Figure("    with another cause named too", others, "trips", method)
    yield from _believable("after them", runs, squares, method)


def _drifts(truth: Truth, buses: list[str], method: str) -> Iterator[Figure]:
    """Of three PMUs for each seed."""
    delays_s, errors, blamed = [], [], 0
    for seed in _SEEDS:
        field = Field(truth, buses, seed)
        stages = {0.0: field.flows()}
        for pmu in np.random.default_rng(seed).choice(field.model.pmu_ids, 3, replace=False).tolist():
            drift = drifting(field.rows(pmu), _DRIFT_US_S, _DRIFT_S)
            whole = field.run(stages, _DRIFT_S + 5 + 1 / 30, drift)
            delays_s.append(whole.words.get(f"pmu{pmu}:drifting", np.inf) - _DRIFT_S)
            errors.append(abs(whole.estimates[-1].clock_error_us[pmu] / (5 * _DRIFT_US_S) - 1))
            blamed += len(whole.blamed - {pmu})
    yield Figure(
        f"  {len(errors)} drifts of 40 µs/s: slowest to be named", max(delays_s), "s", method, at_most=2
    )
    yield Figure("    worst error of the clock's error after 5 s", 100 * max(errors), "%", method, at_most=15)
    yield Figure("    healthy PMUs blamed", blamed, "", method, at_most=0)


def _faults(truth: Truth, buses: list[str], method: str) -> Iterator[Figure]:
    """Each at a place that the seed draws."""
    worst, blamed, verdicts = 0.0, 0, []
    for seed in _SEEDS:
        for make in FAULTS:
            field = Field(truth, buses, seed)
            if not (fault := make(field, np.random.default_rng(seed))):
                continue
            whole = field.run(fault.stages, fault.seconds, fault.spoil)
            worst, blamed = max(worst, whole.worst_unflagged), blamed + len(whole.blamed - {fault.guilty})
            verdicts.append(fault.verdict(whole))
    yield Figure(
        f"  {len(verdicts)} other events: worst value without a flag", worst, "deviations", method, at_most=5
    )
    yield Figure("    healthy PMUs blamed", blamed, "", method, at_most=0)
    for verdict in ("rightly named or passed over", "named among two or more", "unseen"):
        yield Figure(f"    {verdict}", verdicts.count(verdict), "events", method)
    yield Figure("    wrongly named", verdicts.count("wrong"), "events", method, at_most=0)
