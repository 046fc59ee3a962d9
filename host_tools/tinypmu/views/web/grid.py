"""The grid as the page draws it. A place is a bus, a feeder's bus with its phases, or an area."""

import cmath
import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from tinypmu.estimators import Estimate
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.views.web.layout import areas, graph_of, lay_out
from tinypmu.views.web.numbers import degrees, rounded

_MAX_PLACES = 500
_AREAS = 250
_LEAST_ERROR_US = 1.0
_KNOWN_ANGLE_RAD = 0.01 / 3  # three deviations within 1 % of total vector error
_MEANINGS = {
    "unchecked": "rests on a channel or branch that nothing checks",
    "dead": "has no voltage",
    "implausible": "over 1.5 pu; check the site file's units",
}


class GridView:
    def __init__(self, model: MeasurementModel) -> None:
        self._model, grid = model, model.grid
        self.buses = grid.buses
        self.references = np.append(grid.slack, np.arange(len(grid.buses)))
        """Buses to take angles from, the best first."""
        self.currents = {
            pmu.id: {each.name: each.far_bus for each in pmu.channels if each.kind != "voltage"}
            for pmu in model.site.pmus
        }
        """By ID code: the far bus of each current, or None for an injection."""
        volts, amperes = ("pu", "pu") if model.site.units == "pu" else ("V", "A")
        self.units = {
            pmu.id: {each.name: volts if each.kind == "voltage" else amperes for each in pmu.channels}
            for pmu in model.site.pmus
        }
        self.volts_per_unit = {
            model.pmu_ids[model.row_pmu[row]]: float(model.row_base[row])
            for row in np.flatnonzero(model.is_voltage)
        }

        owners = [bus.rpartition(".")[0] if grid.has_phases else bus for bus in grid.buses]
        self._names = list(dict.fromkeys(owners))
        numbers = {name: place for place, name in enumerate(self._names)}
        self._place = np.array([numbers[owner] for owner in owners])
        self._has_areas = len(self._names) > _MAX_PLACES
        if self._has_areas:
            centres, area = areas(graph_of(len(self._names), self._ends()), _AREAS)
            self._names, self._place = [self._names[centre] for centre in centres], area[self._place]
        self._members = [np.flatnonzero(self._place == place) for place in range(len(self._names))]

    def _ends(self) -> np.ndarray:
        """The two places of each branch that joins two."""
        grid = self._model.grid
        ends = np.sort(self._place[np.column_stack([grid.from_bus, grid.to_bus]).astype(int)])
        return ends[ends[:, 0] != ends[:, 1]]

    def drawing(self) -> dict[str, Any]:
        model, circuits = self._model, Counter(map(tuple, self._ends().tolist()))
        ends = np.array(list(circuits), int).reshape(-1, 2)
        points = lay_out(len(self._names), ends, leftmost=self._place[self.references[0]])
        has_phases = model.grid.has_phases and not self._has_areas
        return {
            "kind": "areas" if self._has_areas else "phases" if has_phases else "buses",
            "places": [
                {"name": name, "x": x, "y": y, "size": len(members)}
                for name, (x, y), members in zip(
                    self._names, points.round(3).tolist(), self._members, strict=True
                )
            ],
            "branches": [[*pair, count] for pair, count in circuits.items()],
            "pmus": {pmu: int(self._place[buses[0]]) for pmu, buses in model.pmu_buses.items()},
        }

    def voltage_at(self, pmu: int, estimate: Estimate) -> complex:
        """At its bus. A feeder's phases are turned onto the first, so that they share a scale."""
        if pmu not in self._model.pmu_buses:
            return complex(math.nan)
        bus = self._model.pmu_buses[pmu][0]
        phase = int(self.buses[bus].rpartition(".")[2]) if self._model.grid.has_phases else 1
        return complex(estimate.voltage_pu[bus]) * cmath.rect(1, (phase - 1) * math.tau / 3)

    def corrected(self, estimate: Estimate) -> set[int]:
        """The PMUs with a clock error that the others' phasors reveal."""
        return {
            pmu
            for pmu, error_us in estimate.clock_error_us.items()
            if abs(error_us) >= _LEAST_ERROR_US
            and estimate.va_sigma_rad[self._model.pmu_buses[pmu][0]] < _KNOWN_ANGLE_RAD
        }

    def _changed_branches(self, estimate: Estimate) -> list[dict[str, Any]]:
        words: dict[tuple[int, ...], Counter[str]] = defaultdict(Counter)
        for ends, flag in estimate.branch_flags.items():
            words[tuple(sorted(self._place[list(ends)].tolist()))].update(flag.split())
        return [{"ends": ends, "words": counts} for ends, counts in words.items() if ends[0] != ends[1]]

    def state(self, estimate: Estimate, reference: complex) -> dict[str, Any]:
        magnitude_pu = abs(estimate.voltage_pu)
        known = np.isfinite(magnitude_pu)
        shown, unchecked = self._members, set(estimate.unchecked)
        if self._has_areas:
            off_pu = np.where(known, abs(magnitude_pu - 1), -1)
            shown = [members[[off_pu[members].argmax()]] for members in shown]

        def describe(bus: int) -> dict[str, Any]:
            return {
                "bus": self.buses[bus],
                "pu": rounded(magnitude_pu[bus], 4),
                "deg": degrees(complex(estimate.voltage_pu[bus]), reference),
                "sigma_pu": rounded(estimate.vm_sigma_pu[bus], 5),
                "sigma_deg": rounded(math.degrees(estimate.va_sigma_rad[bus]), 4),
                "flags": estimate.bus_flags.get(bus, "").split(),
                "is_unchecked": bus in unchecked,
            }

        return {
            "places": [[describe(bus) for bus in members.tolist()] for members in shown],
            "changed": self._changed_branches(estimate),
            "meanings": estimate.notes | _MEANINGS,
            "known": int(known.sum()),
            "unchecked": len(unchecked),
            "count": len(known),
            "lowest": describe(int(np.where(known, magnitude_pu, np.inf).argmin())),
            "highest": describe(int(np.where(known, magnitude_pu, -np.inf).argmax())),
        }
