"""Todescato et al., 2020: SASE beside BLSE and a filter that is told the clock errors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tinypmu.errors import UserError, print_note
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.estimators.sase.filter import Sase, greedy_placement
from tinypmu.grid import Grid, load_grid
from tinypmu.grid.balanced import balanced_equivalent
from tinypmu.site import Channel, Pmu, Site
from tinypmu_sim.papers import Options, beside, print_table
from tinypmu_sim.papers._phasors import complex_noise, frame_of

# The paper's Table 1.
NOISE, OFFSET_RAD, SKEW_RAD_S, LOAD_SIGMA = 1e-3, 2e-4, 1e-2, 0.5
RAD_PER_US = 2e-6 * math.pi * 50
AS_PUBLISHED: dict[str, Any] = {
    "offset_sigma_us": OFFSET_RAD / RAD_PER_US,
    "skew_sigma_ppm": SKEW_RAD_S / RAD_PER_US,
    "load_memory_s": 0,
    "source_sigma_pu": 0,
    "free_angle": False,
}
BLSE = AS_PUBLISHED | {"offset_sigma_us": 0, "skew_sigma_ppm": 0}
_PMU_COUNTS = (0, 1, 2, 4, 8, 16, 32)
_RATES = (20, 25, 30, 50, 60)


@dataclass(frozen=True)
class Errors:
    """In the last frame before the pulse. The errors are root mean squares over runs and buses."""

    covered: float
    """The share of magnitudes and angles within their stated 95 % interval."""
    empirical_pu: float
    theoretical_pu: float
    relative_pu: float
    """Empirical, with angles counted from the slack bus."""
    offset_rad: float
    skew_rad_s: float


def voltage_model(grid: Grid, buses: Sequence[str]) -> MeasurementModel:
    pmus = tuple(Pmu(n, bus, (Channel("V1", "voltage", bus),), NOISE) for n, bus in enumerate(buses, 1))
    return MeasurementModel(Site(pmus, nominal_hz=50, units="pu").exact(), grid)


def placement(grid: Grid, count: int) -> list[str]:
    return greedy_placement(grid, count, source_sigma_pu=0, free_angle=False)


def true_states(grid: Grid, runs: int) -> np.ndarray:
    """By run: the nonlinear power flow with loads that differ from the forecast."""
    errors = LOAD_SIGMA * complex_noise(np.random.default_rng(0), runs, len(grid.buses))
    loads_pu = grid.load_pu + errors.real * grid.load_pu.real + 1j * errors.imag * grid.load_pu.imag
    forecast_pu = grid.power_flow()
    return np.array([grid.power_flow(grid.generation_pu - load_pu, forecast_pu) for load_pu in loads_pu])


def measure(
    grid: Grid,
    states_pu: np.ndarray,
    buses: Sequence[str],
    settings: dict[str, Any],
    rate: int = 30,
    true_clocks: bool = False,
    off_nominal_hz: float = 0,
) -> Errors:
    """Each run is one second, with its own loads and clocks. Without `buses`, the one PMU is silent."""
    model = voltage_model(grid, buses or grid.buses[:1])
    sase = Sase(model, report_rate=rate, **settings)
    rng = np.random.default_rng(1)
    since_pulse_s = np.arange(rate if buses else 1) / rate
    squares, covered = [], []
    for second, state_pu in enumerate(states_pu):
        offset_rad, skew_rad_s = rng.normal(size=(2, len(model.pmu_ids))) * [[OFFSET_RAD], [SKEW_RAD_S]]
        clocks_rad = (offset_rad + np.outer(since_pulse_s, skew_rad_s)) * (not true_clocks)
        noise = NOISE * complex_noise(rng, *clocks_rad.shape) * (1 if buses else math.nan)
        measured_pu = state_pu[model.row_bus] * (1 + noise.real) * np.exp(1j * (noise.imag + clocks_rad))
        for time_s, phasors_pu in zip(second + since_pulse_s, measured_pu, strict=True):
            turn = np.exp(2j * math.pi * off_nominal_hz * time_s)
            estimate = sase.step(frame_of(model, time_s, phasors_pu * turn, off_nominal_hz))
        ratio = estimate.voltage_pu / (state_pu * turn)
        sigmas = np.array([estimate.vm_sigma_pu, estimate.va_sigma_rad])
        errors = np.array([(abs(ratio) - 1) * abs(state_pu), np.angle(ratio)])
        covered.append((abs(errors) < 1.96 * sigmas)[sigmas > 1e-9].mean())
        found_skew_rad_s = sase.skew_ppm * RAD_PER_US
        found_rad = np.array([estimate.clock_error_us.get(pmu, 0) for pmu in model.pmu_ids]) * RAD_PER_US
        squares.append(
            [
                np.mean(abs((ratio - 1) * state_pu) ** 2),
                np.mean(sigmas[0] ** 2 + (sigmas[1] * abs(estimate.voltage_pu)) ** 2),
                np.mean(abs((ratio * np.exp(-1j * errors[1, grid.slack[0]]) - 1) * state_pu) ** 2),
                np.mean((found_rad - found_skew_rad_s * since_pulse_s[-1] - offset_rad) ** 2),
                np.mean((found_skew_rad_s - skew_rad_s) ** 2),
            ]
        )
    return Errors(float(np.mean(covered)), *np.sqrt(np.mean(squares, axis=0)).tolist())


def run(options: Options) -> None:
    for name, grid in _grids(options):
        states_pu = true_states(grid, 50 if options.quick else 500)
        buses = placement(grid, max(_PMU_COUNTS))
        by_count = {count: _compare(grid, states_pu, buses[:count]) for count in _PMU_COUNTS}
        by_rate = {rate: _compare(grid, states_pu, buses[:8], rate) for rate in _RATES}
        _print_errors(f"{name}, 30 frames a second (Fig. 4)", "PMUs", by_count)
        _print_errors(f"{name}, 8 PMUs (Fig. 5)", "Frames a second", by_rate)
        _print_claims(name, by_count)
        defaults = {
            count: measure(grid, states_pu, greedy_placement(grid, count), {}, off_nominal_hz=0.02)
            for count in (1, 2, 8)
        }
        print_table(
            f"{name}, default settings, 20 mHz off nominal (not in the paper)",
            ["PMUs", "SASE, 1e-3 pu", "With angles from the slack bus", "Within the 95 % interval, %"],
            [[count, _cell(it), it.relative_pu * 1e3, 100 * it.covered] for count, it in defaults.items()],
        )
        with options.plot(f"todescato-{name.replace(' ', '-').lower()}", 2, 2) as axes:
            _draw(axes[0], "PMUs", by_count)
            _draw(axes[1], "frames a second, with 8 PMUs", by_rate)


def _grids(options: Options) -> Iterator[tuple[str, Grid]]:
    if path := options.feeder("IEEE123Master.dss", "the IEEE 123 feeder"):
        yield "IEEE 123", balanced_equivalent(load_grid(path))
    try:
        yield "case33bw", load_grid("case33bw")
    except UserError as error:
        if path is None:
            raise
        print_note(f"left out case33bw: {error}")


def _compare(grid: Grid, states_pu: np.ndarray, buses: Sequence[str], rate: int = 30) -> dict[str, Errors]:
    return {
        "Ground truth": measure(grid, states_pu, buses, BLSE, rate, true_clocks=True),
        "SASE": measure(grid, states_pu, buses, AS_PUBLISHED, rate),
        "BLSE": measure(grid, states_pu, buses, BLSE, rate),
    }


def _cell(errors: Errors) -> str:
    return f"{errors.empirical_pu * 1e3:.3g} ({errors.theoretical_pu * 1e3:.3g})"


def _print_errors(title: str, key: str, results: dict[int, dict[str, Errors]]) -> None:
    print_table(
        f"{title}: voltage error in 1e-3 pu, empirical (theoretical)",
        [key, "Ground truth", "SASE", "BLSE"],
        [
            [value, _cell(each["Ground truth"]), _cell(each["SASE"]), each["BLSE"].empirical_pu * 1e3]
            for value, each in results.items()
        ],
    )


def _print_claims(name: str, by_count: dict[int, dict[str, Errors]]) -> None:
    def gain_percent(count: int, baseline: Errors) -> float:
        return 100 * (1 - by_count[count]["SASE"].empirical_pu / baseline.empirical_pu)

    eight = by_count[8]["SASE"]
    ratios = [each["SASE"].empirical_pu / each["SASE"].theoretical_pu for each in by_count.values()]
    print_table(
        f"{name}: the claims that the paper makes for IEEE 123",
        ["Claim", "Printed -> measured"],
        [
            ["Gain of one PMU over forecasts alone, %", beside("60", gain_percent(1, by_count[0]["SASE"]))],
            ["Gain over BLSE with one PMU, %", beside("30", gain_percent(1, by_count[1]["BLSE"]))],
            ["Gain over BLSE with eight, %", beside("30", gain_percent(8, by_count[8]["BLSE"]))],
            ["Empirical over theoretical error", beside("1", f"{min(ratios):.2f} to {max(ratios):.2f}")],
            [f"Skew error, from {SKEW_RAD_S * 1e3:g} mrad/s", beside("falls", eight.skew_rad_s * 1e3)],
            [f"Offset error, from {OFFSET_RAD * 1e3:g} mrad", beside("stays", eight.offset_rad * 1e3)],
        ],
    )


def _draw(axes: Any, label: str, results: dict[int, dict[str, Errors]]) -> None:
    voltages, clocks = axes
    for method in ("Ground truth", "SASE", "BLSE"):
        errors = [each[method] for each in results.values()]
        (line,) = voltages.semilogy(list(results), [each.empirical_pu for each in errors], "o", label=method)
        if method != "BLSE":
            theory = [each.theoretical_pu for each in errors]
            voltages.semilogy(list(results), theory, color=line.get_color(), label=f"{method}, in theory")
    voltages.set(xlabel=label, ylabel="voltage error, pu")
    sase = [each["SASE"] for each in results.values()]
    clocks.semilogy(list(results), [each.offset_rad for each in sase], "o-", label="offset, rad")
    clocks.semilogy(list(results), [each.skew_rad_s for each in sase], "o-", label="skew, rad/s")
    clocks.set(xlabel=label, ylabel="SASE's clock error")
