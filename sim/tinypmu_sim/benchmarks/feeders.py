"""Time per frame of the estimators for feeders and for PMUs beside SCADA."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tinypmu.errors import print_note
from tinypmu.estimators.dkf.filter import Dkf
from tinypmu.estimators.hybrid.stages import Hybrid
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.estimators.sase.filter import Sase, greedy_placement
from tinypmu.grid import load_grid
from tinypmu.grid.balanced import balanced_equivalent
from tinypmu.report import Report, Snapshot
from tinypmu.site import Site
from tinypmu_sim.benchmarks import Figure
from tinypmu_sim.papers import Options, kirincic
from tinypmu_sim.papers._phasors import complex_noise
from tinypmu_sim.papers._thirteen_bus import feeder_model
from tinypmu_sim.papers.todescato import voltage_model

_FRAMES, _RATE = 500, 50
_METHOD = "measured here on simulated phasors, median CPU time"


def run() -> Iterator[Figure]:
    grids = {"case33bw": load_grid("case33bw")}
    if folder := os.environ.get("TINYPMU_DATA"):
        path = Options(Path(), Path(folder)).feeder("IEEE123Master.dss", "IEEE 123")
        grids["IEEE 123 balanced"] = balanced_equivalent(load_grid(str(path)))
    else:
        print_note("left out IEEE 123: set TINYPMU_DATA to a folder that holds IEEE123Master.dss")
    for name, grid in grids.items():
        model = _with_tolerances(voltage_model(grid, greedy_placement(grid, 8)))
        for resync in ("reset", "carry"):
            frame_ms = _frame_ms(Sase(model, resync=resync).update, _snapshots(model, grid.power_flow()))
            yield Figure(f"sase, {name}, 8 PMUs, {resync}", frame_ms, "ms/frame", _METHOD, at_most=2)

    model = _with_tolerances(feeder_model())
    snapshots = _snapshots(model, model.grid.power_flow())
    yield Figure(
        "dkf, 13 buses, 7 PMUs", _frame_ms(Dkf(model).update, snapshots), "ms/frame", _METHOD, at_most=2
    )
    for snapshot in snapshots[10:]:
        snapshot.reports[10].phasors["VB"] *= 1.01
    frame_ms = _frame_ms(Dkf(model).update, snapshots)
    yield Figure("dkf, 13 buses, one PMU in quarantine", frame_ms, "ms/frame", _METHOD, at_most=2)
    yield Figure("hybrid, IEEE 57, both stages", _hybrid_ms(), "ms/frame", _METHOD)


def _with_tolerances(model: MeasurementModel) -> MeasurementModel:
    """A site file's default ones, in place of a paper's exact model."""
    return MeasurementModel(Site(model.site.pmus, nominal_hz=model.site.nominal_hz, units="pu"), model.grid)


def _hybrid_ms() -> float:
    experiment = kirincic.Experiment(kirincic.SYSTEMS["IEEE 57"])
    site = experiment.model.site
    site = replace(site, pmus=tuple(replace(pmu, sigma_pu=1e-3) for pmu in site.pmus))
    model = _with_tolerances(MeasurementModel(site, experiment.grid))
    hybrid, readings = Hybrid(model), experiment.read_scada(np.random.default_rng(0), stale=False)
    return _frame_ms(
        lambda snapshot: hybrid.combine(readings[0].time_s, hybrid.track(model.read(snapshot)), readings),
        _snapshots(model, experiment.states_pu[-1]),
    )


def _snapshots(model: MeasurementModel, state_pu: np.ndarray) -> list[Snapshot]:
    noise_pu = model.sigma_pu * complex_noise(np.random.default_rng(0), _FRAMES, len(model.channels))
    snapshots = []
    for frame, phasors_pu in enumerate(model.h @ state_pu + noise_pu):
        reports = {pmu: Report(frame / _RATE, pmu, {}, model.site.nominal_hz, 0, 0) for pmu in model.pmu_ids}
        for position, channel, phasor_pu in zip(
            model.row_pmu, model.channels, phasors_pu.tolist(), strict=True
        ):
            reports[model.pmu_ids[position]].phasors[channel.name] = phasor_pu
        snapshots.append(Snapshot(frame / _RATE, reports))
    return snapshots


def _frame_ms(update: Callable[[Snapshot], Any], snapshots: Sequence[Snapshot]) -> float:
    times_s = []
    for snapshot in snapshots:
        start_s = time.process_time()
        update(snapshot)
        times_s.append(time.process_time() - start_s)
    return 1e3 * float(np.median(times_s))
