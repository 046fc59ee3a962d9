"""Tells the user of each kind of trouble in the estimates once, and counts them for the end."""

from collections import Counter
from functools import cached_property

import numpy as np

from tinypmu.errors import Note, listing
from tinypmu.estimation.site_check import PLAUSIBLE_PU
from tinypmu.estimators import Estimate
from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.estimators.tolerant.network import Network

_MOST_NOTES = 10  # on one word, which may come and go for days
_ABSENCES = {"missing", "invalid", "predicted", "incomplete"}


class News:
    def __init__(self, model: MeasurementModel, note: Note) -> None:
        self._model, self._buses, self._note = model, np.array(model.grid.buses), note
        self._flagged: Counter[str] = Counter()
        self._told: Counter[str] = Counter()
        self._notes: dict[str, str] = {}
        self._named = np.zeros(len(self._buses), bool)
        self._count = self._implausible = 0
        self._has_told_unchecked = False

    def tell(self, estimate: Estimate) -> Estimate:
        self._count += 1
        for pmu, flags in estimate.pmu_flags.items():
            for word in flags.split():
                if (named := f"pmu{pmu}:{word}") not in self._flagged:
                    finding = f": {estimate.notes[named]}" if named in estimate.notes else ""
                    self._note(f"PMU {pmu}: {word}, first at {estimate.time_s:.3f}{finding}")
                self._flagged[named] += 1
        if estimate.notes or self._notes:
            self._tell_of_grid(estimate)
        if not (abs(estimate.voltage_pu) <= PLAUSIBLE_PU[1]).all():
            self._flag_implausible(estimate)
            self._tell_unobservable(estimate)
        if estimate.bus_flags and not (self._has_told_unchecked or estimate.pmu_flags):
            self._tell_unchecked(estimate)
        return estimate

    def _tell_of_grid(self, estimate: Estimate) -> None:
        """Branches are told of each time that they change, and when they change back."""
        notes = {word: text for word, text in estimate.notes.items() if not word.startswith("pmu")}
        self._flagged.update(notes.keys())
        for word in {**self._notes, **notes}:
            if notes.get(word) != self._notes.get(word) and self._told[word] < _MOST_NOTES:
                self._told[word] += 1
                text = notes.get(word, "over; the files hold again")
                self._note(f"{word} at {estimate.time_s:.3f}: {text}")
        self._notes = notes

    def _tell_unobservable(self, estimate: Estimate) -> None:
        unobservable = np.isnan(estimate.voltage_pu)
        # Before any PMU has locked, nothing is observable, and their flags say so.
        if not (unobservable & ~self._named).any() or unobservable.all():
            return
        self._named |= unobservable
        uncovered = unobservable & self._is_uncovered
        absent = [pmu for pmu, words in estimate.pmu_flags.items() if _ABSENCES.intersection(words.split())]
        why = f"for want of PMU {listing(absent)}" if absent else "for the reason that the flags give"
        for buses, reason in [
            (uncovered, "`tinypmu place` says where PMUs are needed"),
            (unobservable & ~uncovered, why),
        ]:
            if buses.any():
                self._note(
                    f"unobservable at {estimate.time_s:.3f}: bus {listing(self._buses[buses])}; {reason}"
                )

    @cached_property
    def _is_uncovered(self) -> np.ndarray:
        """By bus: it would be unobservable even if every channel of the site file were there."""
        network = Network(self._model)
        everything = LeastSquares(network.h(network.joined), network.noise_pu)
        return everything.observability(np.ones(network.rows, bool)).unobservable

    def _tell_unchecked(self, estimate: Estimate) -> None:
        self._has_told_unchecked = True
        if unchecked := estimate.unchecked:
            self._note(
                f"unchecked at {estimate.time_s:.3f}: bus {listing(self._buses[sorted(unchecked)])}, where a "
                "wrong channel or branch would go unnoticed; see `tinypmu place --redundant`"
            )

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
        flags = [f"{word} in {count:,}" for word, count in self._flagged.most_common()]
        flags = [f"implausible in {self._implausible:,}"] * (self._implausible > 0) + flags
        self._note(f"{self._count:,} estimates; flags: {listing(flags) or 'none'}")
