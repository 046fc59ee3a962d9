"""Time per frame of `wls` and `joint`, beside power-grid-model and pandapower on the same measurements."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from tinypmu.estimation import estimates, recorded
from tinypmu.estimation.state_csv import open_states
from tinypmu.estimators import make_estimator
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid import Grid, load_grid
from tinypmu.grid.placement import minimal_placement
from tinypmu.grid.site_file import full_pmus, pmu_lines, write_site
from tinypmu.phasors.phasor_csv import PhasorWriter
from tinypmu.site import Channel, Pmu, Site, load_site
from tinypmu_sim.benchmarks import Figure, _peers
from tinypmu_sim.field import START_S, Field, drifting
from tinypmu_sim.field_truth import PypowerTruth
from tinypmu_sim.grid_frames import as_snapshot, measure
from tinypmu_sim.papers.yang import PLACEMENTS

_METHOD = "measured: CPU time on this computer, simulated phasors"
_ROUNDS = 7
_ROUND_S = 0.1
_RELEASED_FILE_MS = 1.1


def run() -> Iterator[Figure]:
    per_bus = {}
    for name in ("case118", "case1354pegase", "case2869pegase", "case9241pegase"):
        grid = load_grid(name)
        buses, site, true_pu = len(grid.buses), _everywhere(grid), grid.power_flow()
        # The peers know no tolerances, so they are compared with an exact model.
        estimator, tolerant = (make_estimator(each, "wls", grid) for each in (site.exact(), site))
        frame = measure(estimator.model, 0, true_pu, np.random.default_rng(0))
        peer = _peers.power_grid_model(estimator.model, frame)
        ours_ms, tolerant_ms, peer_ms = _side_by_side_ms(
            partial(estimator.step, frame), partial(tolerant.step, frame), peer
        )
        errors = [np.linalg.norm(each - true_pu) for each in (estimator.step(frame).voltage_pu, peer())]
        megabytes = _peak_megabytes(site, "wls", grid, true_pu)
        per_bus[buses] = np.array([tolerant_ms, megabytes]) / buses
        yield Figure(f"wls, {buses} buses, exact model", ours_ms, "ms/frame", _METHOD)
        yield Figure("  power-grid-model, iterative linear", peer_ms, "ms/frame", _METHOD)
        if buses < 3000:
            slow = _peers.pandapower_wls(estimator.model, frame, true_pu)
            worse = np.linalg.norm(slow() - true_pu) / errors[0]
            work = f"  pandapower, flat start, with {worse:.2f} times the error"
            yield Figure(work, _side_by_side_ms(slow, rounds=1)[0], "ms/frame", _METHOD)
        yield Figure("  speed over power-grid-model", peer_ms / ours_ms, "times", _METHOD, at_least=10)
        yield Figure(
            "  error over power-grid-model's",
            float(errors[0] / errors[1]),
            "times",
            "simulated",
            at_most=1.02,
        )
        yield Figure("  with the default tolerances", tolerant_ms, "ms/frame", _METHOD)
        yield Figure("    peak memory", megabytes, "MB", "measured: allocations, set-up included")
    for what, ratio in zip(("time", "memory"), per_bus[9241] / per_bus[1354], strict=True):
        yield Figure(f"wls {what} per bus, 9241 over 1354 buses", ratio, "times", "measured", at_most=2)

    yield from _of_joint()
    yield from _file_to_file()


def _of_joint() -> Iterator[Figure]:
    for is_exact in (False, True):
        mean_ms, slowest_ms, _ = _joint_cost("case118", 60, is_exact)
        work = f"joint, 118 buses, 54 PMUs, 60 frames/s{', exact model' * is_exact}"
        yield Figure(work, mean_ms * 60 / 10, "% of a core", _METHOD, at_most=50)
        yield Figure("  slowest frame", slowest_ms, "ms", _METHOD)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # a process of its own, for the memory
        mean_ms, slowest_ms, megabytes = pool.submit(_joint_cost, "case2869pegase", 30).result()
    yield Figure("joint, 2869 buses, fewest PMUs", 1e3 / mean_ms, "frames/s", _METHOD, at_least=30)
    yield Figure("  slowest frame", slowest_ms, "ms", _METHOD)
    yield Figure("  peak memory", megabytes, "MB", "measured: the whole process", at_most=1000)


def _file_to_file() -> Iterator[Figure]:
    """A PMU at each of nine buses. Setting up is left out, by timing a short file too."""
    grid, rng, counts = load_grid("case9"), np.random.default_rng(0), (300, 3300)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = Site(tuple(full_pmus(grid, grid.buses)), units="pu")
        lines = ['grid = "case9"', 'units = "pu"', *(line for pmu in site.pmus for line in pmu_lines(pmu))]
        write_site(folder / "site.toml", lines)
        model, true_pu = MeasurementModel(site, grid), grid.power_flow()
        for count in counts:
            with PhasorWriter(folder / f"{count}.csv") as writer:
                for number in range(count):
                    frame = measure(model, START_S + number / 30, true_pu, rng, freq_hz=60)
                    for report in as_snapshot(model, frame).reports.values():
                        writer.write(report)

        def spent_ms(method: str, count: int) -> float:
            start_s, loaded = time.process_time(), load_site(folder / "site.toml")
            estimator = make_estimator(loaded, method)
            with open_states(folder / "states.csv", estimator.model) as states:
                for each in estimates(estimator, recorded(loaded, folder / f"{count}.csv"), lambda _: None):
                    states.write(each)
            return 1e3 * (time.process_time() - start_s)

        for method in ("wls", "joint"):
            _, short_ms, long_ms = (spent_ms(method, count) for count in (counts[0], *counts))
            each_ms = (long_ms - short_ms) / (counts[1] - counts[0])
            target_ms = _RELEASED_FILE_MS / 3 if method == "wls" else None
            yield Figure(
                f"{method}, 9 buses, from CSV to CSV", each_ms, "ms/frame", _METHOD, at_most=target_ms
            )


def _everywhere(grid: Grid) -> Site:
    """A voltage at every bus, and the current at the from end of every branch."""
    pmus = []
    for position, bus in enumerate(grid.buses):
        currents = [
            Channel(f"I{row}", "current", bus, grid.buses[far], circuit)
            for far, rows in grid.ends[position].items()
            for circuit, row in enumerate(rows, 1)
            if row < len(grid.from_bus)
        ]
        pmus.append(Pmu(position, bus, (Channel("V1", "voltage", bus), *currents)))
    return Site(tuple(pmus), units="pu")


def _side_by_side_ms(*works: Callable[[], object], rounds: int = _ROUNDS) -> list[float]:
    """Medians of rounds taken in turn, so that a busy machine slows all alike."""

    def once(work: Callable[[], object]) -> float:
        start_s, calls = time.thread_time(), 0
        while (spent_s := time.thread_time() - start_s) < _ROUND_S:
            work()
            calls += 1
        return 1e3 * spent_s / calls

    for work in works:
        work()
    return np.median([[once(work) for work in works] for _ in range(rounds)], axis=0).tolist()


def _joint_cost(name: str, rate_hz: int, is_exact: bool = False) -> tuple[float, float, float]:
    """The mean and the longest time from snapshot to estimate in ms, and the process's peak in MB.

    For 8 s the load moves and a clock drifts. The most loaded line trips at 3 s, and recloses at 6 s.
    """
    truth = PypowerTruth(name)
    buses = PLACEMENTS["118/54"].split() if name == "case118" else minimal_placement(truth.grid)
    exact = {"accuracy_class": 0, "impedance_sigma": 0} if is_exact else {}
    field = Field(truth, buses, 0, **exact)
    model, branches, before = field.model, truth.grid.branches, field.flows()
    assert before
    is_measured = abs(model.binding.ends).sum(axis=0) * np.tile(~branches.is_transformer, 2)
    by_load = np.tile(branches.element, 2)[np.argsort(-abs(before[0].current_pu) * is_measured)].tolist()
    line, after = next((each, flows) for each in by_load if (flows := field.flows(switched=[each])))
    drift = drifting(field.rows(model.pmu_ids[np.bincount(model.row_pmu).argmax()]), 40)
    estimator = make_estimator(field.site.exact() if is_exact else field.site, "joint", truth.grid)
    spent_ms, words = [], set[str]()
    for _, frame in field.frames({0: before, 3: after, 6: before}, 8, drift, rate_hz):
        snapshot, start_s = as_snapshot(model, frame), time.process_time()
        words |= estimator.update(snapshot).notes.keys()
        spent_ms.append(1e3 * (time.process_time() - start_s))
    assert field.word("open", line) in words
    # Not ru_maxrss, which a new process inherits from its parent.
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return float(np.mean(spent_ms)), max(spent_ms), int(peak_kb) / 1e3


def _peak_megabytes(site: Site, method: str, grid: Grid, true_pu: np.ndarray) -> float:
    tracemalloc.start()
    try:
        estimator = make_estimator(site, method, grid)
        estimator.step(measure(estimator.model, 0, true_pu))
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
