"""Tells the user of each kind of trouble in the estimates once, and counts them for the end."""

from collections import Counter

import numpy as np

from tinypmu.errors import Note, listing
from tinypmu.estimation.site_check import PLAUSIBLE_PU
from tinypmu.estimators import Estimate
from tinypmu.estimators.measurements import MeasurementModel


class News:
    def __init__(self, model: MeasurementModel, note: Note) -> None:
        self._buses, self._note = np.array(model.grid.buses), note
        self._flagged: Counter[tuple[int, str]] = Counter()
        self._named = np.zeros(len(self._buses), bool)
        self._count = self._implausible = 0

    def tell(self, estimate: Estimate) -> Estimate:
        self._count += 1
        for pmu, flags in estimate.pmu_flags.items():
            for word in flags.split():
                if (pmu, word) not in self._flagged:
                    self._note(f"PMU {pmu}: {word}, first at {estimate.time_s:.3f}")
                self._flagged[pmu, word] += 1
        self._flag_implausible(estimate)
        unobservable = np.isnan(estimate.voltage_pu)
        # Before any PMU has locked, nothing is observable, and their flags say so.
        if (unobservable & ~self._named).any() and not unobservable.all():
            self._named |= unobservable
            self._note(
                f"unobservable at {estimate.time_s:.3f}: bus {listing(self._buses[unobservable])}; "
                "`tinypmu place` says where PMUs are needed"
            )
        return estimate

    def _flag_implausible(self, estimate: Estimate) -> None:
        buses = np.flatnonzero(abs(estimate.voltage_pu) > PLAUSIBLE_PU[1])
        for bus in buses.tolist():
            estimate.bus_flags[bus] = f"{estimate.bus_flags.get(bus, '')} implausible".lstrip()
        if len(buses) and not self._implausible:
            self._note(
                f"over {PLAUSIBLE_PU[1]} pu at {estimate.time_s:.3f}: bus {listing(self._buses[buses])}; "
                "check base_kv, the currents' ratios and the grid file"
            )
        self._implausible += len(buses) > 0

    def sum_up(self) -> None:
        flags = [f"pmu{pmu}:{word} in {count:,}" for (pmu, word), count in self._flagged.most_common()]
        flags = [f"implausible in {self._implausible:,}"] * (self._implausible > 0) + flags
        self._note(f"{self._count:,} estimates; flags: {listing(flags) or 'none'}")
