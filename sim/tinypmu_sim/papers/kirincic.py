"""Kirinčić, Skok and Franković: a hybrid of PMUs and SCADA beside classical least squares."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tinypmu.errors import UserError, print_note
from tinypmu.estimators.hybrid.stages import Hybrid
from tinypmu.estimators.hybrid.wls import Meters
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid import Grid, load_grid
from tinypmu.grid.scada import Kind, Reading
from tinypmu.site import Channel, Pmu, Site
from tinypmu_sim.papers import Options, beside, print_table
from tinypmu_sim.papers._phasors import complex_noise, frame_of


@dataclass(frozen=True)
class System:
    """The paper's Tables 2 and 3, and the variance, filtering index and iterations of Tables 5 and 6."""

    case: str
    pmus: str
    currents: str
    voltages: str
    flows: str
    injections: str
    printed: dict[str, tuple[float, float, float]]


SYSTEMS = {
    "IEEE 30": System(
        case="case_ieee30",
        pmus="1 4 5 7 9 14 15 16 17",
        currents="1-2 1-3 4-6 5-7 9-11 9-10 4-12 14-15 16-17 15-18 15-23 4-2 4-3 5-2 7-5 7-6 9-6 14-12 15-12 "
        "16-12 15-14 17-16 17-10",
        voltages="2 3 6 9 11 14 16 17 25 30",
        flows="1-3 2-4 2-6 4-6 5-7 6-8 6-9 6-10 12-13 12-15 14-15 16-17 15-18 10-20 10-17 15-23 25-26 25-27 "
        "28-27 29-30 6-28",
        injections="1 2 4 6 10 11 12 15 18 19 24 25 27 30",
        printed={
            "classical": (6.35e-3, 1.013, 4.98),
            "one snapshot": (8.928e-5, 0.035, 4.79),
            "hybrid": (8.315e-5, 0.034, 3.19),
        },
    ),
    "IEEE 57": System(
        case="case57",
        pmus="1 3 5 8 10 11 13 14 15 16 18 41 42 57",
        currents="1-2 3-4 8-9 13-14 13-15 1-15 1-16 1-17 3-15 5-6 10-12 11-13 14-15 18-19 11-41 41-42 41-43 "
        "15-45 14-46 10-51 13-49 11-43 57-56 3-2 5-4 8-6 10-9 11-9 13-9 14-13 15-13 15-1 16-1 15-3 18-4 18-4 "
        "8-7 13-11 13-12 16-12 15-14 41-11 42-41 41-56 42-56 57-39",
        voltages="1 3 4 5 7 8 11 15 17 22 27 31 37 44 52 54",
        flows="1-15 1-17 2-3 3-4 4-5 4-18 6-7 7-8 7-29 8-9 9-10 9-11 9-12 9-13 12-16 12-17 13-15 14-15 14-46 "
        "18-19 22-23 22-38 24-25 28-29 24-26 26-27 32-33 35-36 38-48 46-47 52-29 52-53",
        injections="1 2 5 6 10 12 13 15 18 19 25 27 30 32 35 41 43 44 47 49 51 53 54 55 57",
        printed={
            "classical": (4.553e-3, 0.944, 5.02),
            "one snapshot": (8.837e-5, 0.036, 5.00),
            "hybrid": (4.038e-5, 0.013, 3.00),
        },
    ),
}
# Table 4: the limits of uniform errors. The SCADA limits are the method's defaults.
PMU_LIMITS: dict[str, Any] = {"pmu_voltage_percent": 0.02, "pmu_current_percent": 0.03, "pmu_angle_deg": 0.01}
_SCADA_VOLTAGE, _SCADA_POWER, _SCADA_FLOOR_PU, _PMU_FLOOR_PU = 0.002, 0.02, 1e-4, 1e-6
_STEPS, _STEP_S = 50, 6.0


@dataclass(frozen=True)
class Result:
    variance: float
    filtering_index: float
    iterations: float
    covered: float
    """The share of magnitudes and angles within their stated 95 % interval."""
    error_pu: np.ndarray
    """Root mean square, by bus."""


class Experiment:
    """Five minutes in which every load rises from 5 % to 30 % above the case's, and fluctuates by 3 %."""

    def __init__(self, system: System) -> None:
        self.grid = grid = load_grid(system.case)
        self.model = MeasurementModel(Site(tuple(_pmus(system)), units="pu").exact(), grid)
        self.readings = _readings(system, grid)
        self._meters = Meters(grid, self.readings)
        rng = np.random.default_rng(0)
        states_pu = [grid.start_pu]
        for level in np.linspace(1.05, 1.30, _STEPS):
            load_pu = grid.load_pu * level * (1 + rng.uniform(-0.03, 0.03, len(grid.buses)))
            generation_pu = grid.generation_pu * load_pu.real.sum() / grid.load_pu.real.sum()
            states_pu.append(grid.power_flow(generation_pu - load_pu, states_pu[-1]))
        self.states_pu = np.array(states_pu[1:])
        self._scada_pu = np.array([self._meters.values_pu(state_pu) for state_pu in self.states_pu])

    def measure(self, method: str, stale: bool, trials: int, **settings: Any) -> Result:
        """Stale SCADA takes each reading at a random step; fresh SCADA takes all at the last."""
        true_pu, slack, end_s = self.states_pu[-1], self.grid.slack[0], (_STEPS - 1) * _STEP_S
        figures, squares_pu = [], []
        for trial in range(trials):
            rng = np.random.default_rng(trial)
            readings = self.read_scada(rng, stale)
            phasors_pu = self._read_pmus(rng)
            hybrid = Hybrid(self.model, use_pmus=method != "classical", **PMU_LIMITS | settings)
            for step in range(0 if method == "hybrid" else _STEPS - 1, _STEPS):
                tracked = hybrid.track(frame_of(self.model, step * _STEP_S, phasors_pu[step]))
            solution = hybrid.combine(end_s, tracked, readings)

            ratio = solution.voltage_pu / true_pu
            errors = np.array([(abs(ratio) - 1) * abs(true_pu), np.angle(ratio)])
            covered = abs(errors) <= 1.96 * np.array([solution.vm_sigma_pu, solution.va_sigma_rad])
            errors[1] -= errors[1, slack]
            left_pu = self._meters.values_pu(solution.voltage_pu) - self._scada_pu[-1]
            given_pu = [reading.value_pu for reading in readings] - self._scada_pu[-1]
            index = left_pu @ left_pu / (given_pu @ given_pu)
            figures.append([(errors**2).sum(), index, solution.iterations, covered.mean()])
            squares_pu.append((errors**2).sum(axis=0))
        variance, index, iterations, share = np.mean(figures, axis=0).tolist()
        return Result(variance, index, iterations, share, np.sqrt(np.mean(squares_pu, axis=0)))

    def read_scada(self, rng: np.random.Generator, stale: bool) -> list[Reading]:
        count = len(self.readings)
        steps = rng.integers(0 if stale else _STEPS - 1, _STEPS, count)
        true_pu = self._scada_pu[steps, np.arange(count)]
        limit_pu = np.where(self._meters.is_voltage, _SCADA_VOLTAGE, _SCADA_POWER) * abs(true_pu)
        values_pu = rng.normal(true_pu, np.maximum(limit_pu / math.sqrt(3), _SCADA_FLOOR_PU))
        return [
            reading._replace(value_pu=value_pu, time_s=step * _STEP_S)
            for reading, value_pu, step in zip(self.readings, values_pu, steps, strict=True)
        ]

    def _read_pmus(self, rng: np.random.Generator) -> np.ndarray:
        true_pu = (self.model.h @ self.states_pu.T).T
        percent = np.where(
            self.model.is_voltage, PMU_LIMITS["pmu_voltage_percent"], PMU_LIMITS["pmu_current_percent"]
        )
        noise = complex_noise(rng, *true_pu.shape) / math.sqrt(3)
        turn = np.exp(1j * noise.imag * math.radians(PMU_LIMITS["pmu_angle_deg"]))
        return true_pu * (1 + noise.real * percent / 100) * turn + _PMU_FLOOR_PU * complex_noise(
            rng, *true_pu.shape
        )


def _pmus(system: System) -> list[Pmu]:
    branches = [branch.split("-") for branch in system.currents.split()]
    pmus = []
    for bus in system.pmus.split():
        currents = [
            Channel(f"I{n}", "current", bus, far) for n, (near, far) in enumerate(branches) if near == bus
        ]
        pmus.append(Pmu(int(bus), bus, (Channel("V1", "voltage", bus), *currents), _PMU_FLOOR_PU))
    return pmus


def _readings(system: System, grid: Grid) -> list[Reading]:
    """Without values. A flow between buses with parallel branches is that of the first."""
    places: list[tuple[int, int | None]] = [(grid.index(bus), None) for bus in system.injections.split()]
    for branch in system.flows.split():
        near, far = map(grid.index, branch.split("-"))
        places.append((near, grid.ends[near][far][0]))
    kinds: tuple[Kind, ...] = ("p", "q")
    powers = [Reading(kind, bus, end, 0, 0) for bus, end in places for kind in kinds]
    return [Reading("vm", grid.index(bus), None, 0, 0) for bus in system.voltages.split()] + powers


def run(options: Options) -> None:
    trials = 10 if options.quick else 100
    unaged: dict[str, Any] = {"scada_ageing_percent_per_minute": 0}
    scenarios = {"fresh": (False, {}), "stale": (True, unaged), "stale, aged": (True, {})}
    with options.plot("kirincic", len(SYSTEMS), 2) as axes:
        for (name, system), panels in zip(SYSTEMS.items(), axes, strict=True):
            try:
                experiment = Experiment(system)
            except UserError as error:
                print_note(f"{name} is case30 here, a variant without taps: {error}")
                experiment = Experiment(replace(system, case="case30"))
            results = {
                (scada, method): experiment.measure(method, stale, trials, **settings)
                for scada, (stale, settings) in scenarios.items()
                for method in system.printed
            }
            print_table(
                f"{name}, {trials} trials. Aged readings, our default, count for less the older they are",
                ["SCADA", "Method", "Variance", "Filtering index", "Iterations", "In the 95 % interval, %"],
                [[*key, *_cells(system.printed[key[1]], result)] for key, result in results.items()],
            )
            for scada, panel in zip(("fresh", "stale"), panels, strict=True):
                for method in system.printed:
                    error_pu = results[scada, method].error_pu
                    panel.semilogy(np.arange(len(error_pu)) + 1, error_pu, ".-", label=method)
                panel.set(title=f"{name}, {scada} SCADA", xlabel="bus", ylabel="voltage error, pu")


def _cells(printed: tuple[float, float, float], result: Result) -> list[object]:
    return [
        beside(f"{printed[0]:.1e}", f"{result.variance:.1e}"),
        beside(printed[1], result.filtering_index),
        beside(printed[2], result.iterations),
        100 * result.covered,
    ]
