"""From causes to the state file's flag words, and to notes with the value found and the remedy."""

import cmath
import math
from collections.abc import Iterable

import numpy as np

from tinypmu.errors import listing
from tinypmu.estimators.interface import Estimate
from tinypmu.estimators.joint.causes import OF_ELEMENTS, Cause
from tinypmu.estimators.joint.search import Doubt
from tinypmu.estimators.joint.trial import Trial
from tinypmu.estimators.tolerant.network import Network

_NEWS_SIGMAS = 5
_WIDENED = 4.0


def add_word(flags: dict, key: object, word: str) -> None:
    if word not in flags.get(key, "").split():
        flags[key] = f"{flags.get(key, '')} {word}".lstrip()


class Wording:
    def __init__(self, network: Network) -> None:
        self._network, self._model = network, network.model
        self._branches: dict[int, tuple[str, list[tuple[int, int]]]] = {}
        self._values: dict[Cause, float] = {}
        self._late_s: dict[int, int] = {}

    def describe(
        self,
        estimate: Estimate,
        trial: Trial,
        doubts: list[Doubt],
        late_s: dict[int, int],
        outliers: dict[Cause, float],
    ) -> None:
        earlier, self._values, self._late_s = self._values, dict(outliers), late_s
        certain = trial.causes.difference(*(doubt.standing for doubt in doubts))
        for cause in certain:
            self._hold_value(cause, trial, earlier)
        for cause in sorted(certain.union(outliers)):
            word, finding, remedy = self._tell(cause, trial)
            estimate.notes[self._flag(estimate, cause, word, trial)] = f"{finding}; {remedy}"
        for doubt in doubts:
            self._describe_doubt(estimate, trial, doubt, earlier)
        if max(trial.bench.noise_scale, trial.bench.tolerance_scale) > _WIDENED:
            estimate.notes["widened"] = (
                "most channels disagree by more than the site file allows, so the deviations are widened; "
                "check sigma_pu, accuracy_class, impedance_tolerance and the grid file"
            )

    def _describe_doubt(
        self, estimate: Estimate, trial: Trial, doubt: Doubt, earlier: dict[Cause, float]
    ) -> None:
        causes = [(cause, tried) for hypothesis, tried in doubt.options for cause in sorted(hypothesis.adds)]
        for cause, tried in causes:
            self._hold_value(cause, tried, earlier)
        findings = list(dict.fromkeys(self._tell(cause, tried)[1] for cause, tried in causes))
        pmus = {self._pmu_of(cause) for cause, _ in causes}
        # Only clocks, or the channels of one PMU, are blamed together. Otherwise a healthy PMU is among them.
        is_blamed = (len(pmus) == 1 and None not in pmus) or all(
            cause.kind == "drifting" for cause, _ in causes
        )
        for cause, tried in causes:
            word = self._tell(cause, tried)[0]
            if self._pmu_of(cause) is not None:
                word = ":".join(["suspect" if is_blamed else "inconsistent", *word.split(":")[1:]])
            estimate.notes[self._flag(estimate, cause, word, trial)] = (
                f"either {', or '.join(findings)}; the PMUs cannot tell which, so the deviations cover both"
            )

    def _hold_value(self, cause: Cause, trial: Trial, earlier: dict[Cause, float]) -> None:
        """A note changes only when its value has, by more than noise."""
        if (state := cause.state(trial.bench.layout)) is not None:
            is_level = cause.kind == "impedance" or trial.found[0][state] == trial.level.state[state]
            view = trial.level if is_level else trial.views[-1]
            value, before = float(view.state[state]), earlier.get(cause, math.inf)
            is_news = abs(value - before) > _NEWS_SIGMAS * view.variance[state] ** 0.5 + 1e-3
            self._values[cause] = value if is_news else before

    def _pmu_of(self, cause: Cause) -> int | None:
        if cause.kind == "drifting":
            return cause.place
        is_channel = cause.kind not in OF_ELEMENTS and cause.place < self._network.channels
        return int(self._model.row_pmu[cause.place]) if is_channel else None

    def _flag(self, estimate: Estimate, cause: Cause, word: str, trial: Trial) -> str:
        """Returns the word as the state file has it."""
        if cause.kind in OF_ELEMENTS:
            name, conductors = self._branch(cause.place)
            for ends in conductors:
                add_word(estimate.branch_flags, ends, word)
                for bus in ends:
                    add_word(estimate.bus_flags, bus, f"{word}:{name}")
            return f"{word}:{name}"
        if (pmu := self._pmu_of(cause)) is None:
            bus = int(self._network.row_bus[cause.place])
            add_word(estimate.bus_flags, bus, word := f"{word}:{_one_word(self._model.grid.buses[bus])}")
            return word
        if (
            trial.present[self._network.row_pmu == pmu].any()
            and self._model.pmu_ids[pmu] in estimate.clock_error_us
        ):
            add_word(estimate.pmu_flags, self._model.pmu_ids[pmu], word)
        return f"pmu{self._model.pmu_ids[pmu]}:{word}"

    def flag_rows(self, estimate: Estimate, rows: Iterable[int], word: str) -> None:
        """`word` may hold {channel}."""
        for row in rows:
            pmu = self._model.pmu_ids[self._model.row_pmu[row]]
            add_word(estimate.pmu_flags, pmu, word.format(channel=_one_word(self._model.channels[row].name)))

    def _branch(self, element: int) -> tuple[str, list[tuple[int, int]]]:
        if element not in self._branches:
            grid, conductors = self._model.grid, self._network.conductors(element)
            # A line that the file leaves open at one end goes by the bus at which that end is.
            names = [
                grid.buses[bus if (real := grid.added.get(bus)) is None else real] for bus in conductors[0]
            ]
            names = [name.rpartition(".")[0] if grid.has_phases else name for name in names]
            self._branches[element] = _one_word("-".join(names)), conductors
        return self._branches[element]

    def _tell(self, cause: Cause, trial: Trial) -> tuple[str, str, str]:
        """The word, what was found, and the remedy."""
        if cause.kind in OF_ELEMENTS:
            return self._tell_of_branch(cause)
        model, (kind, place, value) = self._model, cause
        if (pmu := self._pmu_of(cause)) is None:
            bus = model.grid.buses[self._network.row_bus[place]]
            return "injects", f"current enters or leaves at bus {bus}", "take it out of zero_injection"
        name = f"PMU {model.pmu_ids[pmu]}"
        if kind == "drifting":
            if late_s := self._late_s.get(pmu):
                finding = f"the timestamps of {name} are {abs(late_s)} s {'late' if late_s > 0 else 'early'}"
                return (
                    "whole-seconds",
                    f"{finding}, to judge by its angles",
                    "check its leap seconds and time source",
                )
            return kind, f"the clock of {name} is further off than it says", "check its antenna and receiver"
        channel = _one_word(model.channels[place].name)
        if kind == "bad":
            return (
                f"bad:{channel}",
                f"{channel} of {name} is wrong",
                "it is left out; check its sensor and ratio",
            )
        if kind == "reversed":
            return (
                f"reversed:{channel}",
                f"{channel} of {name} is 180° off",
                "it is corrected; swap its leads",
            )
        remedy = "it is corrected; check which phase is on which input"
        rows = np.flatnonzero(model.row_pmu == pmu).tolist()
        alike = sorted(each for each in trial.causes if each.kind == kind and each.place in rows)
        if kind == "swapped":
            pairs = [
                f"{model.channels[each.place].name} on {model.channels[each.value].name}" for each in alike
            ]
            return "rotated", f"{name} has {listing(pairs)}", remedy
        how = f"{'ahead' if value > 0 else 'behind'} by 120°"
        if len(alike) == len(rows):
            return kind, f"the phasors of {name} are {how}", remedy
        return f"rotated:{channel}", f"{channel} of {name} is {how}", remedy

    def _tell_of_branch(self, cause: Cause) -> tuple[str, str, str]:
        network, grid, value = self._network, self._model.grid, self._values.get(cause, 0.0)
        name, conductors = self._branch(cause.place)
        branch, branches = network.branch[cause.place], grid.branches
        ends = np.sort([branches.from_bus, branches.to_bus], axis=0)
        circuits = np.unique(branches.element[(ends == ends[:, [branch]]).all(axis=0)]).tolist()
        name += f" (circuit {circuits.index(branches.element[branch]) + 1})" * (len(circuits) > 1)
        tap, if_lasting = complex(branches.tap[branch]), "if that is to last, change the grid file"
        match cause:
            case Cause("open", _, side):
                where = f" at bus {grid.buses[conductors[0][2 - side]]}" if side else ""
                return "open", f"branch {name} is open{where}", if_lasting
            case Cause("closed"):
                return "closed", f"branch {name} is closed", if_lasting
            case Cause("idle"):
                finding = (
                    f"branch {name} carries nothing, so either it is open or nothing draws current behind it"
                )
                return "open", finding, "the deviations there cover both"
            case Cause("tap"):
                finding = (
                    f"the ratio of transformer {name} is {abs(tap) * math.exp(value):.4f}, not {abs(tap):.4f}"
                )
                return "tap", finding, if_lasting
            case Cause("shift", _, fixed_deg):
                found = tap * cmath.exp(1j * (math.radians(fixed_deg) + value))
                found_deg, file_deg = np.angle([found, tap], deg=True).round(1) + 0.0
                return (
                    "shift",
                    f"transformer {name} shifts by {found_deg:g}°, not {file_deg:g}°",
                    "correct the grid file",
                )
            case Cause("impedance"):
                finding = f"the impedance of branch {name} is {1 - value:.2f} times the grid file's"
                return "impedance", finding, "correct the grid file"
            case Cause("unfit", _, 1):
                return "open", f"a conductor of branch {name} is open", "its currents are left out"
        finding = f"branch {name} fits no model, as with a fault, a load or a reactor on it"
        return "impedance", finding, "its currents are left out"


def _one_word(name: str) -> str:
    return "_".join(name.split())
