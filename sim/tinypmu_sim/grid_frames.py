"""Phasors made straight from a grid's voltages, for experiments on the estimators alone."""

import math
from collections.abc import Iterable

import numpy as np

from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.grid import Grid
from tinypmu.report import Report, Snapshot
from tinypmu.site import DEFAULT_SIGMA_PU, Channel, Pmu, Site


def full_site(grid: Grid, buses: Iterable[int | str], sigma_pu: float = DEFAULT_SIGMA_PU) -> Site:
    """A PMU at each of these buses that measures its voltage and all its branches, in per unit at 60 Hz.

    ID codes are the buses' positions in the grid, from 1.
    """
    pmus = []
    for bus in map(str, buses):
        channels = [Channel("V1", "voltage", bus)]
        for far, circuits in grid.ends[grid.index(bus)].items():
            for circuit in range(1, len(circuits) + 1):
                channels.append(Channel(f"I{len(channels)}", "current", bus, grid.buses[far], circuit))
        pmus.append(Pmu(grid.index(bus) + 1, bus, tuple(channels), sigma_pu))
    return Site(tuple(pmus), units="pu")


def complex_noise(rng: np.random.Generator, count: int) -> np.ndarray:
    """With a deviation of one in each part."""
    return rng.standard_normal(2 * count).view(complex)


def measure(
    model: MeasurementModel,
    time_s: float,
    voltage_pu: np.ndarray,
    rng: np.random.Generator | None = None,
    clock_error_us: np.ndarray | float = 0.0,
    stated_sigma_us: np.ndarray | float = math.nan,
    freq_hz: float = math.nan,
) -> Frame:
    """Every PMU reports, and says that it is synchronised. Without `rng` there is no noise."""
    by_pmu = np.zeros(len(model.pmu_ids))
    offset_rad = (by_pmu + clock_error_us) * 2e-6 * math.pi * model.site.nominal_hz
    phasors_pu = model.h @ voltage_pu * np.exp(1j * offset_rad)[model.row_pmu]
    if rng is not None:
        phasors_pu += model.sigma_pu * complex_noise(rng, len(phasors_pu))
    present = np.ones(len(phasors_pu), bool)
    return Frame(time_s, phasors_pu, present, by_pmu + stated_sigma_us, by_pmu == 0, freq_hz, {})


def as_snapshot(model: MeasurementModel, frame: Frame) -> Snapshot:
    """The reports that give this frame's phasors and frequency, in the site's units."""
    phasors = iter((frame.phasors_pu * model.row_base).tolist())
    reports = {
        pmu.id: Report(
            frame.time_s, pmu.id, {c.name: next(phasors) for c in pmu.channels}, frame.freq_hz, 0.0, 0
        )
        for pmu in model.site.pmus
    }
    return Snapshot(frame.time_s, reports)
