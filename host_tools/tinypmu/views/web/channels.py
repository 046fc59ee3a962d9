"""What each PMU's channels are, as its configuration and the site file say, and their latest values."""

import cmath
import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from tinypmu.links.statistics import PmuStatistics
from tinypmu.phasors.block import is_current_name
from tinypmu.report import Report
from tinypmu.views.pmus import phasor_units
from tinypmu.views.web.numbers import degrees, rounded, significant
from tinypmu_edge import status

if TYPE_CHECKING:
    from tinypmu.views.web.grid import GridView

_MAX_PHASORS = 12
_MAX_OTHERS = 64
_PHASES = ["VA", "VB", "VC"]

_is_current_name = lru_cache(maxsize=4096)(is_current_name)


class Channels:
    def __init__(self, grid: "GridView | None", units: Callable[[int], Mapping[str, str]]) -> None:
        self._given_units = units
        self._site_units = grid.units if grid else {}
        self._far_buses = grid.currents if grid else {}
        self._bases = grid.volts_per_unit if grid else {}
        self._names: dict[int, set[str]] = {}
        self._units: dict[int, Mapping[str, str]] = {}
        self._voltages: dict[int, list[str]] = {}

    def knows(self, report: Report) -> bool:
        return self._names.get(report.pmu) == report.phasors.keys()

    def learn(self, pmu: PmuStatistics, report: Report) -> None:
        """Names count too: a file has no configuration, and some devices mark every phasor as a voltage."""
        self._names[pmu.pmu] = set(report.phasors)
        stated = self._given_units(pmu.pmu) or phasor_units(pmu)
        own = {name: "A" if _is_current_name(name) else stated.get(name, "V") for name in report.phasors}
        self._units[pmu.pmu] = units = self._site_units.get(pmu.pmu) or own
        voltages = [name for name in units if not self._is_current(pmu.pmu, name, units[name])]
        # A site file names V1 alone, in which a sag of one phase is a third as deep.
        self._voltages[pmu.pmu] = voltages + _PHASES if voltages == ["V1"] else voltages

    def _is_current(self, pmu: int, name: str, unit: str) -> bool:
        return unit == "A" or name in self._far_buses.get(pmu, ())

    def followed(self, report: Report) -> list[str]:
        """The phasors of the trends: its voltages, or its currents if it has none."""
        return self._voltages.get(report.pmu) or list(self._units.get(report.pmu, ()))

    def lead(self, report: Report) -> complex:
        names = self.followed(report)
        return (names and report.phasors.get(names[0])) or complex(math.nan)

    def base(self, pmu: int) -> float:
        return self._bases.get(pmu, 1.0)

    def trend_unit(self, pmu: int) -> str:
        return "pu" if pmu in self._bases else "V" if self._voltages.get(pmu, True) else "A"

    def describe(self, pmu: int, report: Report | None, reference: str, phasor_0: complex) -> dict[str, Any]:
        """Angles are from `phasor_0`, unless it is absent or the PMU shares no clock with it."""
        if not (report and report.valid):
            return {"pmu": pmu, "channels": [], "more": 0, "analogs": [], "digitals": []}
        if (report.sorted_by_arrival or not cmath.isfinite(phasor_0)) and (names := self.followed(report)):
            reference, phasor_0 = f"its own {names[0]}", self.lead(report)
        channels = [
            {
                "name": name,
                "unit": unit,
                "is_current": self._is_current(pmu, name, unit),
                "to": self._far_buses.get(pmu, {}).get(name),
                "rms": rounded(math.hypot(phasor.real, phasor.imag), 6),
                "deg": degrees(phasor, phasor_0),
            }
            for name, unit in self._units.get(pmu, {}).items()
            if cmath.isfinite(phasor := report.phasors.get(name, math.nan))
        ]
        # The firmware's own analogs are in the PMU's row.
        analogs = [
            [name, significant(value)] for name, value in report.analogs.items() if name not in status.ANALOGS
        ]
        digitals = list(report.digital_states.items())
        return {
            "pmu": pmu,
            "reference": reference,
            "is_predicted": report.predicted,
            "channels": channels[:_MAX_PHASORS],
            "analogs": analogs[:_MAX_OTHERS],
            "digitals": digitals[:_MAX_OTHERS],
            "more": len(channels[_MAX_PHASORS:] + analogs[_MAX_OTHERS:] + digitals[_MAX_OTHERS:]),
        }
