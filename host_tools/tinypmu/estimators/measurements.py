"""The linear measurement model that every method shares: phasors = h @ bus voltages + noise."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import sparse

from tinypmu.errors import UserError
from tinypmu.grid import Grid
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

        rows, buses, bases = [], [], []
        for pmu in site.pmus:
            try:
                for bus, row, channel in self._bind(pmu):
                    rows.append(row)
                    buses.append(bus)
                    bases.append(self._base(pmu, channel, bus))
            except UserError as error:
                raise UserError(f"{site.path}: PMU {pmu.id}: {error}") from error
        everything = sparse.vstack([sparse.eye_array(len(grid.buses)), grid.ybus, grid.y_ends], format="csr")
        self.h = sparse.csr_array(everything[np.array(rows, int)], dtype=complex)
        self.row_bus = np.array(buses, int)
        """The bus at which each row is measured."""
        self.row_base = np.array(bases)
        """One per unit of each row, in the site's units."""
        self.pmu_buses: dict[int, list[int]] = {pmu: [] for pmu in self.pmu_ids}
        """By ID code: its bus, or its nodes on a three-phase grid."""
        for position, bus in dict.fromkeys(zip(self.row_pmu.tolist(), buses, strict=True)):
            self.pmu_buses[self.pmu_ids[position]].append(bus)
        self._names = [(pmu.id, [channel.name for channel in pmu.channels]) for pmu in site.pmus]

    def _bind(self, pmu: Pmu) -> list[tuple[int, int, Channel]]:
        """Each channel's bus, and its row in the stack of identity, ybus and y_ends."""
        grid, count = self.grid, len(self.grid.buses)
        if not pmu.channels:
            raise UserError("bus is missing; say at which bus of the grid it measures")
        bound = []
        unnumbered = Counter(c.far_bus for c in pmu.channels if c.kind == "current" and c.circuit is None)
        taken: Counter[str | None] = Counter()
        for channel in pmu.channels:
            if channel.kind != "current":
                bus = grid.index(channel.bus)
                bound.append((bus, bus + count * (channel.kind == "injection"), channel))
                continue
            bus, circuits = self._circuits(channel)
            if channel.circuit is not None:
                circuit = channel.circuit - 1
            elif unnumbered[channel.far_bus] == len(circuits):
                circuit = taken[channel.far_bus]
                taken[channel.far_bus] += 1
            elif all((grid.y_ends[[row]] != grid.y_ends[circuits[:1]]).nnz == 0 for row in circuits[1:]):
                circuit = 0
            else:
                raise UserError(
                    f"{len(circuits)} different branches lead to bus {channel.far_bus}; say which, as in "
                    f"{channel.name} = {{ to = {channel.far_bus}, circuit = 1 }}"
                )
            if circuit >= len(circuits):
                raise UserError(
                    f"{channel.name} names circuit {channel.circuit} to bus {channel.far_bus}; "
                    f"only {len(circuits)} in service"
                )
            bound.append((bus, 2 * count + circuits[circuit], channel))
        return bound

    def _circuits(self, channel: Channel) -> tuple[int, list[int]]:
        grid, far_bus = self.grid, str(channel.far_bus)
        far = grid.index(far_bus)
        # On a three-phase grid the far node's phase says which conductor is meant.
        phased = grid.find(channel.bus) is None and "." in far_bus
        near = grid.index(f"{channel.bus}.{far_bus.rpartition('.')[2]}" if phased else channel.bus)
        if far not in grid.ends[near]:
            neighbours = ", ".join(grid.buses[bus] for bus in grid.ends[near]) or "no other bus"
            raise UserError(
                f"no branch in service joins bus {grid.buses[near]} to bus {far_bus} for {channel.name}; "
                f"its branches lead to {neighbours}"
            )
        return near, grid.ends[near][far]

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
            phasors += [report.phasors.get(name, _ABSENT) for name in names]
            bounds_us.append(report.time_uncertainty_us)
            synchronised.append(report.synchronised)
            frequencies_hz.append(report.freq_hz)
            if not synchronised[-1]:
                flags[pmu] = "unsynchronised"
        values = np.array(phasors, complex)
        present = np.isfinite(values)
        for position in self.row_pmu[~present].tolist():
            flags.setdefault(self.pmu_ids[position], "incomplete")
        # A PMU on a dead bus reports a frequency that means nothing.
        plausible_hz = sorted(hz for hz in frequencies_hz if abs(hz - self.site.nominal_hz) < 10)
        return Frame(
            time_s=snapshot.time_s,
            phasors_pu=np.where(present, values, 0) / self.row_base,
            present=present,
            time_sigma_us=np.array(bounds_us, float) / 3,
            synchronised=np.array(synchronised, bool),
            freq_hz=plausible_hz[len(plausible_hz) // 2] if plausible_hz else math.nan,
            flags=flags,
        )

    def by_id(self, values: np.ndarray, chosen: np.ndarray) -> dict[int, float]:
        """From arrays by PMU to the chosen values by ID code."""
        return dict(compress(zip(self.pmu_ids, values.tolist(), strict=True), chosen.tolist()))
