"""Pignati et al., 2014: lost packets, small offsets, a drifting clock and a fault on a 13-bus feeder."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tinypmu.estimators.dkf.filter import Dkf
from tinypmu.estimators.interface import Estimate
from tinypmu_sim.papers import Options, beside, print_table
from tinypmu_sim.papers._phasors import complex_noise, frame_of
from tinypmu_sim.papers._thirteen_bus import PMU_BUSES, RATE, feeder_model, solve

LOAD_WANDER = 0.01  # of each load, in the root of a second
OFFSET_PU, DRIFT_RAD_S = 0.004, 1.5e-3
AS_PUBLISHED: dict[str, Any] = {"rules": "published", "gate_sigmas": 3}


@dataclass
class Outcome:
    """Every array is by frame."""

    time_s: np.ndarray
    estimates: list[Estimate]
    error_pu: np.ndarray
    """Complex, by node."""
    measured_pu: np.ndarray
    predicted_pu: np.ndarray
    gate_pu: np.ndarray

    def during(self, start_s: float, end_s: float = math.inf) -> np.ndarray:
        return (self.time_s >= start_s) & (self.time_s < end_s)

    def blames(self, *pmus: int) -> np.ndarray:
        """Whether the data of any of these PMUs were rejected."""
        return np.array(
            [any(each.pmu_flags.get(pmu, "missing") != "missing" for pmu in pmus) for each in self.estimates]
        )

    def flags_buses(self, flag: str) -> np.ndarray:
        return np.array([flag in each.bus_flags.values() for each in self.estimates])

    def delay_s(self, pmu: int, start_s: float) -> float:
        """Until the PMU is blamed in three frames running; from the start to the first of them."""
        runs = np.convolve(self.blames(pmu) & self.during(start_s), np.ones(3), "valid") == 3
        return float(self.time_s[runs.argmax()] - start_s) if runs.any() else math.inf

    def worst_pu(self, start_s: float, end_s: float = math.inf) -> float:
        """The error of the worst node, on average over the frames."""
        return float(abs(self.error_pu[self.during(start_s, end_s)]).max(axis=1).mean())


class Scenario:
    """A stretch of normal operation. The methods spoil it, and `run` puts it through the filter."""

    def __init__(self, seconds: float, seed: int = 0, off_nominal_hz: float = 0) -> None:
        self.model = feeder_model()
        self.time_s = np.arange(round(seconds * RATE)) / RATE
        self._off_nominal_hz = off_nominal_hz
        rng = np.random.default_rng(seed)
        steps = rng.normal(0, LOAD_WANDER / math.sqrt(RATE), (len(self.time_s), len(self.model.grid.buses)))
        self._loads_pu = self.model.grid.load_pu * (1 + steps.cumsum(axis=0))
        self._true_pu = solve(self.model.grid, self._loads_pu)
        self._noise_pu = self.model.sigma_pu * complex_noise(rng, len(self.time_s), len(self.model.sigma_pu))
        self._factor = np.ones_like(self._noise_pu)

    def rows(self, pmu: int, channel: str = "") -> np.ndarray:
        """Of the PMU's channels whose names start so."""
        named = [each.name.startswith(channel) for each in self.model.channels]
        return np.flatnonzero((self.model.row_pmu == self.model.pmu_ids.index(pmu)) & named)

    def _frames(self, start_s: float, end_s: float) -> np.ndarray:
        return np.flatnonzero((self.time_s >= start_s) & (self.time_s < end_s))

    def scale(
        self, pmu: int, channel: str, factor: complex, start_s: float, end_s: float = math.inf
    ) -> "Scenario":
        self._factor[np.ix_(self._frames(start_s, end_s), self.rows(pmu, channel))] *= factor
        return self

    def lose(self, pmu: int, start_s: float, end_s: float = math.inf) -> "Scenario":
        return self.scale(pmu, "", math.nan, start_s, end_s)

    def drift(
        self, pmu: int, start_s: float, end_s: float = math.inf, rad_s: float = DRIFT_RAD_S
    ) -> "Scenario":
        frames = self._frames(start_s, end_s)
        self._factor[np.ix_(frames, self.rows(pmu))] *= np.exp(
            1j * rad_s * (self.time_s[frames, None] - start_s)
        )
        return self

    def fault(self, bus: int, ohm: float, start_s: float, end_s: float = math.inf) -> "Scenario":
        frames = self._frames(start_s, end_s)
        self._true_pu[frames] = solve(self.model.grid, self._loads_pu[frames], bus, ohm)
        return self

    def run(self, **settings: Any) -> Outcome:
        dkf = Dkf(self.model, **settings)
        true_pu = self._true_pu * np.exp(2j * math.pi * self._off_nominal_hz * self.time_s[:, None])
        measured_pu = (self.model.h @ true_pu.T).T * self._factor + self._noise_pu
        estimates, predicted_pu, gate_pu = [], [], []
        for time_s, phasors_pu in zip(self.time_s, measured_pu, strict=True):
            estimates.append(dkf.step(frame_of(self.model, time_s, phasors_pu, self._off_nominal_hz)))
            predicted_pu.append(dkf.predicted_pu)
            gate_pu.append(dkf.gate_pu)
        error_pu = np.array([estimate.voltage_pu for estimate in estimates]) - true_pu
        return Outcome(
            self.time_s, estimates, error_pu, measured_pu, np.array(predicted_pu), np.array(gate_pu)
        )


def run(options: Options) -> None:
    seeds = range(1 if options.quick else 6)

    def trials(seconds: float, spoil: Callable[[Scenario], Scenario], **settings: Any) -> list[Outcome]:
        return [spoil(Scenario(seconds, seed)).run(**settings) for seed in seeds]

    def span(outcomes: list[Outcome], figure: Callable[[Outcome], float]) -> str:
        values = sorted(map(figure, outcomes))
        return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (values[0], values[-1])))

    def figures(**settings: Any) -> tuple[list[tuple[str, str | None, str]], dict[str, tuple[Outcome, int]]]:
        """Each one's name, printed value and range; and the runs to draw."""
        normal = trials(60, lambda it: it, **settings)
        turning = [Scenario(10, seed, off_nominal_hz=0.02).run(**settings) for seed in seeds]
        lost = trials(2.5, lambda it: it.lose(1, 0.5, 1.5), **settings)
        offset = trials(3, lambda it: it.scale(10, "VB", 1 + OFFSET_PU, 1, 2), **settings)
        drift = trials(20, lambda it: it.drift(10, 2, 18), **settings)
        several = trials(3, _spoil_three, **settings)
        fault = trials(2.5, lambda it: it.fault(7, 1.0, 1, 1.5), **settings)
        lasting = trials(60, lambda it: it.scale(3, "VB", 1 + OFFSET_PU, 1), **settings)

        def error(outcomes: list[Outcome], *during_s: float) -> str:
            return span(outcomes, lambda it: it.worst_pu(*during_s) * 1e3)

        def alarms(outcomes: list[Outcome]) -> str:
            return span(outcomes, lambda it: 100 * (it.blames(*PMU_BUSES) | it.flags_buses("event")).mean())

        rejected = span(fault, lambda it: it.blames(*PMU_BUSES)[it.during(1, 1.6)].sum())
        all_found = span(several, lambda it: max(it.delay_s(pmu, 1) for pmu in (1, 3, 10)))
        unflagged = span(lasting, lambda it: 100 * (~it.blames(3))[it.during(1)].mean())
        rows = [
            ("Normal: error", None, error(normal, 1)),
            ("Normal: false alarms, % of frames", None, alarms(normal)),
            ("20 mHz off nominal: false alarms, % of frames", None, alarms(turning)),
            ("Lost packets: error", "unchanged", error(lost, 0.5, 1.5)),
            ("0.004 pu offset: found after, s", "0", span(offset, lambda it: it.delay_s(10, 1))),
            ("0.004 pu offset: error", None, error(offset, 1, 2)),
            ("1.5 mrad/s drift: found after, s", "2", span(drift, lambda it: it.delay_s(10, 2))),
            ("1.5 mrad/s drift: error from 6 to 18 s", "as normal", error(drift, 6, 18)),
            ("Three bad PMUs: all found after, s", "0", all_found),
            ("Three bad PMUs: error", None, error(several, 1, 2)),
            ("Fault: frames rejected", "0", rejected),
            ("Fault: error", "slightly worse", error(fault, 1, 1.6)),
            ("A minute's offset at bus 3: unflagged, % of frames", None, unflagged),
            ("A minute's offset at bus 3: error at the end", None, error(lasting, 50)),
        ]
        drawn = {"lost packets": (lost[0], 1), "offset": (offset[0], 10), "drift": (drift[0], 10)}
        return rows, drawn | {"fault": (fault[0], 8)}

    (published, drawn), (ours, _) = figures(**AS_PUBLISHED), figures()
    print_table(
        f"The paper's scenarios, range of {len(seeds)} runs. An error is that of the worst node, in 1e-3 pu",
        ["Figure", "Printed -> published rules", "Default rules"],
        [
            [name, beside(printed, measured), default]
            for (name, printed, measured), (_, _, default) in zip(published, ours, strict=True)
        ],
    )

    def drift_delay(pmu: int, **settings: Any) -> str:
        return span(trials(6, lambda it: it.drift(pmu, 2), **settings), lambda it: it.delay_s(pmu, 2))

    print_table(
        "The same drift at each PMU: found after, s",
        ["PMU", "Published rules", "Default rules"],
        [[pmu, drift_delay(pmu, **AS_PUBLISHED), drift_delay(pmu)] for pmu in PMU_BUSES],
    )
    _draw(options, drawn)


def _spoil_three(scenario: Scenario) -> Scenario:
    return scenario.scale(3, "VA", 1.01, 1, 2).scale(10, "VB", 0.99, 1, 2).scale(1, "IC", 2, 1, 2)


def _draw(options: Options, scenarios: dict[str, tuple[Outcome, int]]) -> None:
    with options.plot("pignati", len(scenarios), 2) as axes:
        for (name, (outcome, pmu)), (signal, errors) in zip(scenarios.items(), axes, strict=True):
            row, shown = Scenario(1).rows(pmu, "VB")[0], outcome.during(0.1)
            time_s, gate_pu = outcome.time_s[shown], outcome.gate_pu[shown, row]
            predicted_pu = outcome.predicted_pu[shown, row].real
            signal.fill_between(
                time_s, predicted_pu - gate_pu, predicted_pu + gate_pu, color="pink", label="gate"
            )
            signal.plot(time_s, outcome.measured_pu[shown, row].real, ".", markersize=2, label="measured")
            signal.plot(time_s, predicted_pu, label="predicted")
            signal.set(title=name, xlabel="time, s", ylabel=f"real part of VB at bus {pmu}, pu")
            by_bus_pu = abs(outcome.error_pu[shown]).reshape(len(time_s), -1, 3).max(axis=2)
            mesh = errors.pcolormesh(time_s, np.arange(1, 14), by_bus_pu.T)
            errors.figure.colorbar(mesh, label="error, pu")
            errors.set(xlabel="time, s", ylabel="bus")
