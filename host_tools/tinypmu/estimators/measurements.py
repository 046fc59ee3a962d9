"""The linear measurement model that every method shares: phasors = h @ bus voltages + noise."""

import math
from dataclasses import dataclass
from itertools import compress, repeat

import numpy as np

from tinypmu.errors import UserError
from tinypmu.grid import Grid
from tinypmu.grid.binding import bind
from tinypmu.report import Snapshot
from tinypmu.site import Channel, Pmu, Site

_ABSENT = complex(math.nan, math.nan)


@dataclass(slots=True)
class Frame:
    """One snapshot as arrays. Rows follow `MeasurementModel.h`, PMUs follow `Site.pmus`."""

    time_s: float
    phasors_pu: np.ndarray
    """By row; zero where not present."""
    present: np.ndarray
    """By row: it arrived, is finite, is marked valid and is no prediction."""
    time_sigma_us: np.ndarray
    """By PMU: a third of its stated bound; NaN if it states none, inf if it does not know."""
    synchronised: np.ndarray
    """By PMU."""
    freq_hz: float
    """The median over the valid reports; NaN without any."""
    flags: dict[int, str]
    """By ID code: missing, invalid, predicted, incomplete or unsynchronised."""


class MeasurementModel:
    """A site's channels bound to its grid: one complex row per channel, PMU after PMU."""

    def __init__(self, site: Site, grid: Grid) -> None:
        self.site, self.grid = site, grid
        self.pmu_ids = [pmu.id for pmu in site.pmus]
        self.channels = [channel for pmu in site.pmus for channel in pmu.channels]
        self.row_pmu = np.repeat(np.arange(len(site.pmus)), [len(pmu.channels) for pmu in site.pmus])
        self.sigma_pu = np.array([pmu.sigma_pu for pmu in site.pmus])[self.row_pmu]
        self.is_voltage = np.array([channel.kind == "voltage" for channel in self.channels], bool)

        self.binding = bind(site, grid)
        self.h = self.binding.h(grid)
        buses, bases = self.binding.row_bus.tolist(), []
        for position, channel, bus in zip(self.row_pmu.tolist(), self.channels, buses, strict=True):
            pmu = site.pmus[position]
            try:
                bases.append(self._base(pmu, channel, bus))
            except UserError as error:
                raise UserError(f"{site.path}: PMU {pmu.id}: {error}") from error
        self.row_bus = np.array(buses, int)
        """The bus at which each row is measured."""
        self.row_base = np.array(bases)
        """One per unit of each row, in the site's units."""
        self.pmu_buses: dict[int, list[int]] = {pmu: [] for pmu in self.pmu_ids}
        """By ID code: its bus, or its nodes on a three-phase grid."""
        for position, bus in dict.fromkeys(zip(self.row_pmu.tolist(), buses, strict=True)):
            self.pmu_buses[self.pmu_ids[position]].append(bus)
        self._names = [(pmu.id, [channel.name for channel in pmu.channels]) for pmu in site.pmus]

    def _base(self, pmu: Pmu, channel: Channel, bus: int) -> float:
        if self.site.units == "pu":
            return 1.0
        own_kv = self.grid.base_kv[bus]
        base_kv = pmu.base_kv or (own_kv if own_kv > 0 else self.site.base_kv)
        if not base_kv:
            raise UserError(
                f"{self.grid.name} gives bus {self.grid.buses[bus]} no base voltage, so volts mean nothing "
                'there; add base_kv (line to line) to the site or the PMU, or use units = "pu"'
            )
        volts = base_kv * 1e3 / math.sqrt(3)
        return volts if channel.kind == "voltage" else self.grid.base_mva * 1e6 / 3 / volts

    def read(self, snapshot: Snapshot) -> Frame:
        phasors: list[complex] = []
        bounds_us: list[float | None] = []
        synchronised, frequencies_hz, flags = [], [], {}
        for pmu, names in self._names:
            report = snapshot.reports.get(pmu)
            if report is None or not report.valid or report.predicted:
                flags[pmu] = "missing" if report is None else "predicted" if report.valid else "invalid"
                phasors += [_ABSENT] * len(names)
                bounds_us.append(None)
                synchronised.append(True)
                continue
            phasors += map(report.phasors.get, names, repeat(_ABSENT))
            bounds_us.append(report.time_uncertainty_us)
            synchronised.append(report.synchronised)
            frequencies_hz.append(report.freq_hz)
            if not synchronised[-1]:
                flags[pmu] = "unsynchronised"
        values = np.array(phasors, complex)
        present = np.isfinite(values)
        if np.count_nonzero(present) < len(present):
            values[~present] = 0
            for position in self.row_pmu[~present].tolist():
                flags.setdefault(self.pmu_ids[position], "incomplete")
        phasors_pu = values / self.row_base
        for parts in self.binding.shared:
            present[parts] = present[parts].all()
            phasors_pu[parts] = phasors_pu[parts].mean() * present[parts]
        # A PMU on a dead bus reports a frequency that means nothing.
        plausible_hz = sorted([hz for hz in frequencies_hz if abs(hz - self.site.nominal_hz) < 10])
        return Frame(
            time_s=snapshot.time_s,
            phasors_pu=phasors_pu,
            present=present,
            time_sigma_us=np.array(bounds_us, float) / 3,
            synchronised=np.array(synchronised, bool),
            freq_hz=plausible_hz[len(plausible_hz) // 2] if plausible_hz else math.nan,
            flags=flags,
        )

    def by_id(self, values: np.ndarray, chosen: np.ndarray) -> dict[int, float]:
        """From arrays by PMU to the chosen values by ID code."""
        return dict(compress(zip(self.pmu_ids, values.tolist(), strict=True), chosen.tolist()))
