"""What could explain a disagreement: the hypotheses near the worst evidence, with their penalties."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from tinypmu.estimators.joint.causes import WIRING, Cause, Hypothesis
from tinypmu.estimators.joint.islands import components
from tinypmu.estimators.joint.trial import LIVE_PU, Bench, Trial

FIXED_PENALTY = 12.0
"""A wiring fault or a breaker predicts the readings exactly, so a fit is no accident."""
_UNLIKELY = 16.0  # added where a cause would have had to arise unnoticed
_NEAR_WORST = 0.3
_MOST_PLACES = 5
_GROSS = 3.0  # in gates
_HEAVY_SIGMAS = 100


def _top(evidence: np.ndarray, least: float) -> list[int]:
    places = np.flatnonzero(evidence > least)
    return places[np.argsort(-evidence[places])[:_MOST_PLACES]].tolist()


def _of(kind: str, places: Iterable[int], penalty: float, value: int = 0) -> Hypothesis:
    return Hypothesis(frozenset(Cause(kind, int(place), value) for place in places), penalty)


def revocable(trial: Trial) -> frozenset[Cause]:
    """All but the clocks, which serve a probation, and the branches that still carry nothing."""
    carries = trial.carries()
    return frozenset(
        cause
        for cause in trial.causes
        if cause.kind != "drifting" and (cause.kind not in ("open", "idle") or carries[cause.place])
    )


class Hypotheses:
    def __init__(self, bench: Bench) -> None:
        self._bench, self._network = bench, bench.network
        self._row_pmu = bench.network.model.row_pmu
        self.channel_penalty = bench.row_gate - 2

    @property
    def _clock_penalty(self) -> float:
        """A clock that was right a moment ago is the likeliest thing to fail. One that never was, less so."""
        return self.channel_penalty - (11 if self._bench.baseline or self._bench.network.is_exact else 7)

    def near(self, trial: Trial) -> Iterator[list[Hypothesis]]:
        """In three rounds: switching, wiring, and causes with a value to estimate."""
        network, layout, evidence = self._network, self._bench.layout, trial.evidence
        least = evidence.worst * (_NEAR_WORST if evidence.worst > _GROSS else 2 * _NEAR_WORST)
        rows = _top(evidence.rows, least)
        by_pmu = evidence.states[layout.offsets].copy()
        np.maximum.at(by_pmu, self._row_pmu, evidence.rows[: network.channels])
        pmus = _top(by_pmu, least)
        by_rows = np.zeros(network.elements)
        np.maximum.at(by_rows, network.port_element, evidence.rows[network.port_row])
        by_element = np.maximum(layout.by_element(evidence.states).max(axis=1, initial=0), by_rows)
        elements = _top(by_element, least)
        # Two ends that both read nothing bear each other out, so their own evidence may be slight.
        could_be_open = ~trial.carries(beyond_charging=True) & trial.assumed.joined.any(axis=1)
        silent = _top(by_rows * could_be_open, 0.1)
        branches = network.model.grid.branches
        from_pu, to_pu = (
            abs(trial.read_pu[ends[network.branch]]) for ends in (branches.from_bus, branches.to_bus)
        )
        parting = _top(abs(from_pu - to_pu) * could_be_open, LIVE_PU / 2)
        single = (
            self._switching(trial, each, could_be_open[each])
            for each in dict.fromkeys(trial.fallen[:_MOST_PLACES] + silent + parting + elements)
        )
        yield [*itertools.chain(*single), *self._switching_together(trial)]
        yield [*self._rewiring(trial, rows, pmus)]
        at_pmus = np.isin(network.port_row, np.flatnonzero(np.isin(self._row_pmu, pmus[:2])))
        beside = network.port_element[at_pmus & network.is_transformer[network.port_element]].tolist()
        yield [
            *(
                _of("drifting", [pmu], self._clock_penalty)
                for pmu in pmus
                if not trial.is_free[layout.offsets][pmu]
            ),
            *(_of("bad", [row], self.channel_penalty) for row in rows),
            *(each for element in elements for each in self._of_branch(trial, element)),
            *dict.fromkeys(
                each for element in elements + beside for each in self._of_transformer(trial, element)
            ),
            *(each for pmu in pmus[:2] for each in self._of_whole_pmu(trial, pmu)),
        ]

    def _switching_together(self, trial: Trial) -> Iterator[Hypothesis]:
        """As when a busbar is cleared, or restored."""
        if len(fallen := trial.fallen) > 1:
            yield _of("open", fallen, FIXED_PENALTY * len(fallen))
        carries = trial.carries()
        reclosed = frozenset(c for c in trial.causes if c.kind == "open" and carries[c.place])
        for removes in {reclosed, revocable(trial)}:
            if len(removes) > 1:
                yield Hypothesis(frozenset(), 0.0, removes)

    def _switching(self, trial: Trial, element: int, could_be_open: bool) -> Iterator[Hypothesis]:
        network, motion = self._network, self._bench.motion
        standing = frozenset(c for c in trial.causes if c.subject == ("switch", element))
        if standing:
            yield Hypothesis(frozenset(), 0.0, standing)
        if not network.joined[element].all():
            yield from [] if standing else [_of("closed", [element], FIXED_PENALTY)]
        elif could_be_open:
            rows = network.element_rows[element]
            # A heavy flow that stops must show somewhere else; if it does not, the CT may be at fault.
            is_heavy = (motion.before_pu[rows] > _HEAVY_SIGMAS * network.sigma_pu[rows]).any()
            is_alone = is_heavy and motion.moved.sum() == 1 == motion.moved[rows].sum()
            penalty = self.channel_penalty if is_alone else FIXED_PENALTY
            penalty = max(penalty, self._penalty_for_parting(trial, element))
            penalty += _UNLIKELY * self._starves_a_load(trial, element)
            yield _of("open", [element], penalty)
            draws = trial.used & ~self._bench.is_zero(trial.level.problem.phasors_pu)
            ports = (network.port_element == element) & (network.charging_pu > 0) & draws[network.port_row]
            for side in np.unique(network.port_side[ports]).tolist():
                yield _of("open", [element], penalty + 2, side + 1)

    def _penalty_for_parting(self, trial: Trial, element: int) -> float:
        """An island is free to have any voltage, so it would explain every fault behind an idle branch."""
        bench, joined = self._bench, trial.assumed.joined.copy()
        joined[element] = False
        before, after = trial.sight.topology, bench.topology(joined)
        if after.islands.max() == before.islands.max():
            return 0.0
        is_live = bench.network.is_voltage & trial.used & (abs(trial.level.problem.phasors_pu) > LIVE_PU)
        if (is_live & (after.is_cut_off & ~before.is_cut_off)[bench.network.row_bus]).any():
            return self.channel_penalty + _UNLIKELY
        if element in trial.fallen or (after.is_cut_off & ~before.is_cut_off).any():
            return 0.0
        return self._clock_penalty + _UNLIKELY * (trial.change is not None)

    def _starves_a_load(self, trial: Trial, element: int) -> bool:
        """Were this the open branch, the one before it would still carry the load between them."""
        silent = trial.fallen or trial.silent()
        if not silent or element in silent:
            return False
        network, grid = self._network, self._network.model.grid
        ports = np.isin(network.port_element, silent) & network.is_current[network.port_row]
        behind = {bus for each in silent for ends in network.conductors(each) for bus in ends}
        behind -= set(network.row_bus[network.port_row[ports]].tolist())
        between = [bus for ends in network.conductors(element) for bus in ends if bus in behind]
        return bool(abs(grid.injection_pu[between]).sum() > 3 * network.model.sigma_pu.max())

    def _rewiring(self, trial: Trial, rows: list[int], pmus: list[int]) -> Iterator[Hypothesis]:
        network, is_gross = self._network, trial.evidence.worst > _GROSS
        sets = [(row,) for row in rows if row < network.channels]
        for pmu in pmus[:3]:
            own = np.flatnonzero(self._row_pmu == pmu)
            if standing := frozenset(c for c in trial.causes if c.kind in WIRING and c.place in own):
                undone = {standing, *(frozenset([cause]) for cause in standing if cause.place in rows)}
                yield from (Hypothesis(frozenset(), 0.0, each) for each in undone)
            if is_gross:
                sets += [tuple(own.tolist()), tuple(own[~network.is_voltage[own]].tolist())]
                yield from self._swaps(pmu, rows)
        # A channel that is only loosely checked would fit a wiring fault by accident.
        sharpness = 2 * math.log(max(trial.evidence.worst, 1) * self._bench.row_gate)
        for each in dict.fromkeys(filter(None, sets)):
            is_whole = len(each) == np.count_nonzero(self._row_pmu == self._row_pmu[each[0]])
            penalty = FIXED_PENALTY if is_whole else max(self.channel_penalty - sharpness - 3, FIXED_PENALTY)
            yield _of("reversed", each, penalty)
            if is_gross:
                yield from (_of("rotated", each, penalty + 7 * (not is_whole), thirds) for thirds in (1, -1))
        for cause in trial.causes:
            if cause.kind == "shift" and cause.is_fixed:
                yield Hypothesis(
                    frozenset(),
                    0.0,
                    frozenset(
                        c
                        for c in trial.causes
                        if c.kind == "shift" and c.place in self._parallel(cause.place)
                    ),
                )

    def _swaps(self, pmu: int, rows: list[int]) -> Iterator[Hypothesis]:
        """On a three-phase grid: the phases of one set of three channels, or of all, in another order."""
        threes = self._threes.get(pmu, [])
        choices = [threes, *([three] for three in threes if len(threes) > 1 and set(three) & set(rows))]
        for chosen, order in itertools.product(
            filter(None, choices), list(itertools.permutations(range(3)))[1:]
        ):
            causes = (
                Cause("swapped", three[a], three[b])
                for three in chosen
                for a, b in enumerate(order)
                if a != b
            )
            yield Hypothesis(frozenset(causes), FIXED_PENALTY)

    @cached_property
    def _threes(self) -> dict[int, list[list[int]]]:
        model, sets = self._network.model, defaultdict(list)
        threes: dict[int, list[list[int]]] = defaultdict(list)
        for row in np.argsort(model.row_bus, kind="stable").tolist() if model.grid.has_phases else ():
            channel = model.channels[row]
            sets[
                self._row_pmu[row], channel.kind, str(channel.far_bus).rpartition(".")[0], channel.circuit
            ].append(row)
        for (pmu, *_), rows in sets.items():
            threes[int(pmu)] += [sorted(rows, key=lambda row: model.grid.buses[model.row_bus[row]])] * (
                len(rows) == 3
            )
        return threes

    def _of_branch(self, trial: Trial, element: int) -> Iterator[Hypothesis]:
        network, rows = self._network, self._network.element_rows[element]
        if trial.assumed.joined[element].all():
            yield _of(
                "impedance", [element], self.channel_penalty - 4 + _UNLIKELY * (trial.change is not None)
            )
        currents = rows[(network.is_current & trial.used)[rows]]
        is_zero = self._bench.is_zero(trial.level.problem.phasors_pu)[currents]
        fell = is_zero & ~self._bench.is_zero(self._bench.motion.before_pu / 3)[currents]
        if network.model.grid.has_phases and fell.any() and not is_zero.all():
            yield _of("unfit", [element], self._clock_penalty, 1)
        elif len(rows) > 1:
            yield _of("unfit", [element], self.channel_penalty + 10 * len(rows))

    def _of_transformer(self, trial: Trial, element: int) -> Iterator[Hypothesis]:
        network = self._network
        if not (network.is_transformer[element] and trial.assumed.joined[element].all()):
            return
        shift_deg = np.angle(network.model.grid.branches.tap[network.branch[element]], deg=True)
        is_shifter = abs(shift_deg - 30 * round(shift_deg / 30)) > 0.01
        is_sudden = trial.change is not None and not is_shifter
        for each in dict.fromkeys([(element,), self._parallel(element)]):
            yield _of("shift", each, self._clock_penalty + 2 * len(each) + _UNLIKELY * is_sudden)
            if len(each) <= 3:
                yield _of("tap", each, self.channel_penalty - 7 + 4 * len(each))

    def _parallel(self, element: int) -> tuple[int, ...]:
        """The transformers that join the same two networks of lines, and so have the same vector group."""
        ends = self._zones
        if ends[element, 0] == ends[element, 1]:
            return (element,)
        return tuple(
            np.flatnonzero(self._network.is_transformer & (ends == ends[element]).all(axis=1)).tolist()
        )

    @cached_property
    def _zones(self) -> np.ndarray:
        network, branches = self._network, self._network.model.grid.branches
        lines = ~branches.is_transformer
        zone = components(network.buses, branches.from_bus[lines], branches.to_bus[lines])
        return np.sort(np.c_[zone[branches.from_bus], zone[branches.to_bus]][network.branch])

    def _of_whole_pmu(self, trial: Trial, pmu: int) -> Iterator[Hypothesis]:
        """As when it is at another bus than the site file says, or two of its phases are swapped."""
        rows = np.flatnonzero((self._row_pmu == pmu) & trial.used[: self._network.channels])
        if len(rows) > 1 and trial.evidence.worst > _GROSS:
            yield _of("bad", rows, self.channel_penalty + 12 * len(rows))
