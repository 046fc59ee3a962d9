"""Time per frame of `wls` and `joint`, beside power-grid-model and pandapower on the same measurements."""

import time
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np

from tinypmu.estimators import make_estimator
from tinypmu.grid import Grid, load_grid
from tinypmu.grid.placement import minimal_placement
from tinypmu.site import Channel, Pmu, Site
from tinypmu_sim.benchmarks import Figure, _peers
from tinypmu_sim.grid_frames import as_snapshot, full_site, measure
from tinypmu_sim.papers.yang import PLACEMENTS

_METHOD = "measured: CPU time on this computer, simulated phasors"
_ROUNDS = 7
_ROUND_S = 0.1


def run() -> Iterator[Figure]:
    per_bus = {}
    for name in ("case118", "case1354pegase", "case2869pegase", "case9241pegase"):
        grid = load_grid(name)
        buses, site, true_pu = len(grid.buses), _everywhere(grid), grid.power_flow()
        estimator = make_estimator(site, "wls", grid)
        frame = measure(estimator.model, 0, true_pu, np.random.default_rng(0))
        peer = _peers.power_grid_model(estimator.model, frame)
        ours_ms, peer_ms = _side_by_side_ms(lambda: estimator.step(frame), peer)  # noqa: B023
        errors = [np.linalg.norm(each - true_pu) for each in (estimator.step(frame).voltage_pu, peer())]
        megabytes = _peak_megabytes(site, "wls", grid, true_pu)
        per_bus[buses] = np.array([ours_ms, megabytes]) / buses
        yield Figure(f"wls, {buses} buses", ours_ms, "ms/frame", _METHOD)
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
        yield Figure("  peak memory", megabytes, "MB", "measured: allocations, set-up included")
    for what, ratio in zip(("time", "memory"), per_bus[9241] / per_bus[1354], strict=True):
        yield Figure(f"wls {what} per bus, 9241 over 1354 buses", ratio, "times", "measured", at_most=2)

    grid = load_grid("case118")
    site = full_site(grid, PLACEMENTS["118/54"].split())
    share = _joint_ms(site, grid, 60) * 60 / 10
    yield Figure("joint, 118 buses, 54 PMUs, 60 frames/s", share, "% of a core", _METHOD, at_most=33.3)
    grid = load_grid("case2869pegase")
    site = full_site(grid, minimal_placement(grid))
    work = f"joint, 2869 buses, {len(site.pmus)} PMUs"
    yield Figure(work, 1e3 / _joint_ms(site, grid, 30), "frames/s", _METHOD, at_least=30)
    megabytes = _peak_megabytes(site, "joint", grid, grid.power_flow())
    yield Figure("  peak memory", megabytes, "MB", "measured: allocations, set-up included", at_most=1000)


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


def _joint_ms(site: Site, grid: Grid, rate_hz: int) -> float:
    """The mean from snapshot to estimate, with moving load, 30 mHz off nominal, and one clock drifting."""
    estimator = make_estimator(site, "joint", grid)
    model, rng = estimator.model, np.random.default_rng(0)
    base_pu = grid.power_flow()
    swing_pu = grid.power_flow(1.002 * grid.injection_pu, base_pu) - base_pu
    drifts = np.arange(len(site.pmus)) == np.bincount(model.row_pmu).argmax()
    spent_s, count = 0.0, 5 * rate_hz
    for time_s in np.arange(count) / rate_hz:
        true_pu = (base_pu + swing_pu * np.sin(time_s)) * np.exp(2j * np.pi * 0.03 * time_s)
        snapshot = as_snapshot(
            model, measure(model, time_s, true_pu, rng, 40 * time_s * drifts, freq_hz=60.03)
        )
        start_s = time.process_time()
        estimator.update(snapshot)
        spent_s += time.process_time() - start_s
    return 1e3 * spent_s / count


def _peak_megabytes(site: Site, method: str, grid: Grid, true_pu: np.ndarray) -> float:
    tracemalloc.start()
    try:
        estimator = make_estimator(site, method, grid)
        estimator.step(measure(estimator.model, 0, true_pu))
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
