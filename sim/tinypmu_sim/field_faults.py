"""Things that happen on a real grid, each at a place drawn at random, if the grid has one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tinypmu.estimators.measurements import Frame
from tinypmu_sim.field import OFF_NOMINAL_HZ, Field, Run, Spoiler, Stages, scaled
from tinypmu_sim.field_truth import PypowerTruth

_EVENT_S = 1.0


@dataclass
class Fault:
    stages: Stages
    word: str | None = None
    """That should name it; None if nothing is at fault."""
    spoil: Spoiler | None = None
    guilty: int | None = None
    seconds: float = 2.5

    def verdict(self, run: Run) -> str:
        words = {word for word in run.since(self.seconds - 0.5).words if not word.endswith(":missing")}
        if words == {self.word} - {None}:
            return "rightly named or passed over"
        if not words:
            return "unseen"
        is_among = self.word in words or any(word.startswith(f"pmu{self.guilty}:") for word in words)
        return "named among two or more" if is_among and len(words) > 1 else "wrong"


def _any_pmu(field: Field, rng: np.random.Generator) -> int:
    return int(rng.choice(field.model.pmu_ids))


def reversed_ct(field: Field, rng: np.random.Generator) -> Fault:
    model = field.model
    row = rng.choice(np.flatnonzero(~model.is_voltage))
    pmu = model.pmu_ids[model.row_pmu[row]]
    return Fault({0: field.flows()}, f"pmu{pmu}:reversed:{model.channels[row].name}", scaled(row, -1), pmu)


def failing_vt(field: Field, rng: np.random.Generator) -> Fault:
    """It reads 5 % low from some time on."""
    row = field.rows(pmu := _any_pmu(field, rng))[0]
    word = f"pmu{pmu}:bad:{field.model.channels[row].name}"
    return Fault({0: field.flows()}, word, scaled(row, 0.95, _EVENT_S), pmu)


def rotated_phases(field: Field, rng: np.random.Generator) -> Fault:
    pmu = _any_pmu(field, rng)
    return Fault(
        {0: field.flows()}, f"pmu{pmu}:rotated", scaled(field.rows(pmu), np.exp(-2j * np.pi / 3)), pmu
    )


def second_late(field: Field, rng: np.random.Generator) -> Fault:
    rows, sent = field.rows(pmu := _any_pmu(field, rng)), []

    def spoil(time_s: float, frame: Frame) -> None:
        sent.append(frame.phasors_pu[rows])
        frame.present[rows] = time_s >= 1
        frame.phasors_pu[rows] = sent[max(len(sent) - 31, 0)] * frame.present[rows]

    return Fault({0: field.flows()}, f"pmu{pmu}:whole-seconds", spoil, pmu)


def _transformer(
    field: Field, rng: np.random.Generator, kind: str, ratio: complex, from_s: float
) -> Fault | None:
    branches, truth = field.grid.branches, field.truth
    if not (isinstance(truth, PypowerTruth) and branches.is_transformer.any()):
        return None
    element = int(rng.choice(branches.element[branches.is_transformer]))
    after = field.flows(ratios={element: ratio})
    return Fault({0: field.flows(), from_s: after}, field.word(kind, element)) if after else None


def tap_step(field: Field, rng: np.random.Generator) -> Fault | None:
    return _transformer(field, rng, "tap", 1.025, _EVENT_S)


def omitted_shift(field: Field, rng: np.random.Generator) -> Fault | None:
    return _transformer(field, rng, "shift", np.exp(1j * np.pi / 6), 0)


def wrong_impedance(field: Field, rng: np.random.Generator) -> Fault:
    """Twice the grid file's."""
    branches = field.grid.branches
    element = int(rng.choice(branches.element[branches.closed & ~branches.is_transformer]))
    field.impedance[element] = 2
    return Fault({0: field.flows()}, field.word("impedance", element))


def open_from_the_start(field: Field, rng: np.random.Generator) -> Fault | None:
    element = int(rng.choice(field.grid.branches.element[field.grid.branches.closed]))
    flows = field.flows(switched=[element])
    return Fault({0: flows}, field.word("open", element)) if flows else None


def load_step(field: Field, rng: np.random.Generator) -> Fault:
    return Fault({0: field.flows(), _EVENT_S: field.flows(load=0.85)})


def mixed_rates(field: Field, rng: np.random.Generator) -> Fault:
    """The PMUs send 30, 15, 10 or 1 frames a second."""
    every = rng.choice([1, 2, 3, 30], len(field.model.pmu_ids))[field.model.row_pmu]

    def spoil(time_s: float, frame: Frame) -> None:
        frame.present[:] = round(30 * time_s) % every == 0
        frame.phasors_pu *= frame.present

    return Fault({0: field.flows()}, spoil=spoil)


def classes_p_and_m(field: Field, rng: np.random.Generator) -> Fault:
    """A load step, while half of the PMUs filter over seven frames, about the report."""
    flows, model = [field.flows(load=load) for load in (1, 0.85)], field.model
    assert flows[0] and flows[1]
    before_pu, after_pu = (field.gain * field.read(low) for low, _ in (flows[0], flows[1]))
    taps = np.sinc(np.arange(-3, 4) / 2) * np.hamming(7)
    is_class_m = (rng.random(len(model.pmu_ids)) < 0.5)[model.row_pmu]

    def spoil(time_s: float, frame: Frame) -> None:
        is_after = np.arange(-3, 4) + round(30 * time_s) >= round(30 * _EVENT_S)
        lag = is_after @ taps / taps.sum() - is_after[3]
        frame.phasors_pu += (
            is_class_m * lag * (after_pu - before_pu) * np.exp(2j * np.pi * OFF_NOMINAL_HZ * time_s)
        )

    return Fault({0: flows[0], _EVENT_S: flows[1]}, spoil=spoil)


FAULTS: list[Callable[[Field, np.random.Generator], Fault | None]] = [
    *(reversed_ct, failing_vt, rotated_phases, second_late, tap_step, omitted_shift, wrong_impedance),
    *(open_from_the_start, load_step, mixed_rates, classes_p_and_m),
]
