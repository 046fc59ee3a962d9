"""The specification: against the paper, on ulab, and as the oracle for the kernels."""

import json
from pathlib import Path

import numpy as np
import pytest

from support import run_on_ulab
from tinypmu.firmware.compiled import compiled_kernels
from tinypmu_edge import design, matrix_form
from tinypmu_edge.matrix_form import EKF, FTEKF, KNOWN_GAMMA, METHODS, RFTEKF, MatrixFilter
from tinypmu_edge.records import record, rows, slot_names
from tinypmu_edge.settings import Settings
from tinypmu_sim.papers import wang
from tinypmu_sim.signals import steady


@pytest.mark.parametrize(("case", "runs"), list(zip(wang.CASES, [8, 4, 1], strict=True)))
def test_case_studies(case, runs):
    errors = {method: wang.errors(case, method, runs)[:5] for method in METHODS}
    for method in RFTEKF, KNOWN_GAMMA:
        assert (errors[method] <= [0.002, 0.002, 0.002, 0.002, 0.001]).all()
        assert (errors[method] < errors[FTEKF]).all()
        assert (100 * errors[method] < errors[EKF]).all()


def test_runs_unchanged_on_ulab():
    random = np.random.default_rng(0)
    true, gamma = wang.CASES[0].states()[:100], random.random((99, 2))
    steps = list(zip((gamma * true[1:, [0, 2]]).tolist(), gamma.tolist(), strict=True))
    script = f"""
import json, matrix_form
for method in matrix_form.METHODS:
    tracker = matrix_form.MatrixFilter(method, {true[0].tolist()}, [1e-6] * 5, [1e-6] * 5, [1e-6] * 2)
    for y, gamma in {steps}:
        tracker.step(y, gamma)
    print(json.dumps(tracker.x.tolist()))
"""
    lines = run_on_ulab(script, {"matrix_form.py": Path(matrix_form.__file__).read_bytes()}).splitlines()
    for method, line in zip(METHODS, lines, strict=True):
        tracker = MatrixFilter(method, true[0], [1e-6] * 5, [1e-6] * 5, [1e-6] * 2)
        for step in steps:
            tracker.step(*step)
        assert json.loads(line) == pytest.approx(tracker.x, abs=1e-6)


@pytest.mark.parametrize("rate_hz", [2400, 10_000])
@pytest.mark.parametrize("is_lossy", [False, True])
def test_the_kernels_agree_to_float32_accuracy(rate_hz, is_lossy):
    random, kernels, settings = np.random.default_rng(0), compiled_kernels(), Settings(sample_rate_hz=rate_hz)
    phases = steady(50, 1.5, 0.7, (1, 1.2, 0.8)).waveform(np.arange(2000) / rate_hz)
    gamma = random.random(2000) * (random.random(2000) > 0.2) if is_lossy else np.ones(2000)
    phases = gamma[:, None] * phases + random.normal(0, 1e-3, phases.shape)
    nominal, variances = 2 * np.pi * 50 / rate_hz, [1e-3] * 4 + [0.0]

    tuning = {"filter.r": 1e-6, "filter.q": 1e-7, "filter.q_slip": 1e-11}
    start = {f"filter.p{i}{i}": variance for i, variance in enumerate(variances, 1)}
    group = record(kernels, "Lead", design.group_slots(settings, 0) | tuning | start)
    slots = slot_names(kernels, "Lead")
    x_at = slice(slots.index("filter.alpha.re"), slots.index("filter.slip") + 1)
    p_at = slice(slots.index("filter.p11"), slots.index("filter.p55") + 1)
    oracle = MatrixFilter(KNOWN_GAMMA, [0, 0, 0, 0, nominal], variances, [1e-7] * 4 + [1e-11], [1e-6] * 2)

    history, span = rows(kernels, "Latest", 1), np.int32([1, 0, 0])
    step = kernels.fill_voltage if is_lossy else kernels.track_voltage
    for (a, b, c), arrived in zip(phases, gamma, strict=True):
        step(group, np.float32([a, b, c, *[arrived] * 3]), history, span)
        oracle.step([(2 * a - b - c) / 3, (b - c) / np.sqrt(3)], [arrived, arrived])
        assert group[x_at] + [0, 0, 0, 0, nominal] == pytest.approx(oracle.x, abs=1e-5)
    scale = np.sqrt(np.outer(*[np.diag(oracle.p)] * 2))[np.triu_indices(5)]
    assert abs((group[p_at] - oracle.p[np.triu_indices(5)]) / scale).max() < 1e-4
