"""Every hypothesis is scored alike: the chi-square of the frame fitted under it, plus its penalty."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tinypmu.estimators.joint.baseline import Baseline
from tinypmu.estimators.joint.causes import OF_ELEMENTS, SWITCHING, Cause, Hypothesis
from tinypmu.estimators.joint.hypotheses import FIXED_PENALTY, Hypotheses
from tinypmu.estimators.joint.noise import excess
from tinypmu.estimators.joint.trial import Trial

TIE = 6.0
"""Scores that are closer than this do not decide."""
_NONLINEARITY = 0.02  # the share by which the cost of a fit that is still wrong may be off
_LEAST_GAIN = 20.0
_MOST_VERDICTS = 8
_MOST_RIVALS = 3
_RETURN_EVIDENCE = 9.0
_WIDEST_TAP = 0.35
_VECTOR_GROUP_DEG = 30
_MOVE_THE_GRID = (*SWITCHING, "tap", "shift")


class Scored(NamedTuple):
    hypothesis: Hypothesis
    trial: Trial

    @property
    def score(self) -> float:
        return self.trial.cost + self.hypothesis.penalty


@dataclass
class Doubt:
    """Causes that the data cannot tell apart. The first stands; the deviations cover the others."""

    options: list[Scored]
    baseline: Baseline | None
    """When it arose."""
    age_s: float = 0.0
    first_offsets_rad: dict[int, float] = field(default_factory=dict)

    @property
    def standing(self) -> frozenset[Cause]:
        return self.options[0].hypothesis.adds


class Search:
    def __init__(self, hypotheses: Hypotheses) -> None:
        self._hypotheses = hypotheses

    def explain(
        self, first: Trial, before_pu: np.ndarray | None, grid_only: bool
    ) -> tuple[Trial, list[Doubt]]:
        """Add the best hypothesis until the frame fits. `before_pu` are the voltages before the trouble."""
        trial, verdicts = first, []
        for _ in range(_MOST_VERDICTS):
            options = self._best(trial, before_pu)
            if grid_only:
                options = [
                    each for each in options if all(c.kind in _MOVE_THE_GRID for c in each.hypothesis.adds)
                ]
            if not options:
                break
            # Where most rows disagree, the worst of them is nothing special.
            scale = max(map(excess, options[0].trial.views))
            if trial.cost - options[0].trial.cost < scale * options[0].hypothesis.penalty:
                break
            verdicts.append(options)
            trial = readmit(_pruned(*options[0]))
            if trial.is_calm:
                break
        # Each was chosen while the later ones still disturbed the fit, so it is chosen again.
        for number, (earlier, *_) in enumerate(verdicts[:-1] if trial.is_calm else ()):
            if earlier.hypothesis.adds and earlier.hypothesis.adds <= trial.causes:
                without = trial.under(trial.causes - earlier.hypothesis.adds)
                options = [] if without.is_calm else self._best(without, before_pu)
                if (again := readmit(options[0].trial) if options else without).is_calm:
                    trial, verdicts[number] = again, options
        return trial, [Doubt(options, first.baseline) for options in verdicts if len(options) > 1]

    def _best(self, trial: Trial, before_pu: np.ndarray | None) -> list[Scored]:
        """The best hypothesis and those that tie with it; none if nothing is worth its penalty."""
        scored: list[Scored] = []
        bound = trial.cost
        for hypotheses in self._hypotheses.near(trial):
            for hypothesis in hypotheses:
                for each in _tried(trial, hypothesis):
                    # The level alone often rules it out, which spares the second fit.
                    if each.trial.level.cost + each.hypothesis.penalty < _tied_with(bound):
                        scored.append(each)
                        bound = min(bound, each.score)
            best = min(scored, key=lambda each: each.score, default=None)
            if best and best.hypothesis.penalty < FIXED_PENALTY + TIE and _explains(trial, best.trial):
                break
        scored = sorted(
            (each for each in scored if each.score <= _tied_with(bound)), key=lambda each: each.score
        )
        if not scored or scored[0].score > trial.cost or scored[0].trial.cost > trial.cost - _LEAST_GAIN:
            return []
        distinct: dict[frozenset, Scored] = {}
        for each in scored:
            if not any(earlier < {cause.subject for cause in each.hypothesis.adds} for earlier in distinct):
                distinct.setdefault(frozenset(cause.subject for cause in each.hypothesis.adds), each)
        return _stillest(list(distinct.values()), before_pu)[: 1 + _MOST_RIVALS]


def _pruned(hypothesis: Hypothesis, trial: Trial) -> Trial:
    """Of branches that opened together, some may only have lost their load."""
    for cause in sorted(hypothesis.adds) if len(hypothesis.adds) > 1 else ():
        if cause.kind == "open" and (without := trial.under(trial.causes - {cause})).cost < trial.cost + TIE:
            trial = without
    return trial


def _tied_with(score: float) -> float:
    return score * (1 + _NONLINEARITY) + TIE if score > 1000 else score + TIE


def _explains(trial: Trial, explained: Trial) -> bool:
    """Nothing is left that a hypothesis with a free value could fit better."""
    return (
        explained.is_calm
        and trial.cost - explained.cost > 0.8 * trial.evidence.worst * trial.bench.state_gate
    )


def _tried(trial: Trial, hypothesis: Hypothesis) -> Iterator[Scored]:
    causes, layout = hypothesis.applied(trial.causes), trial.bench.layout
    if causes == trial.causes:
        return
    states = {cause: cause.state(layout) for cause in hypothesis.adds}
    start = trial.level.state.copy()
    for cause, state in states.items():
        if cause.kind == "shift":  # from zero, Gauss-Newton may take a large one for an impedance
            start[state] = cmath.phase(layout.network.idle_ratio(cause.place, trial.read_pu))
    tried = trial.under(causes, start)
    values = {cause: tried.level.state[state] for cause, state in states.items() if state is not None}
    if not math.isfinite(tried.level.cost) or any(
        (cause.kind == "tap" and abs(value) > _WIDEST_TAP) or (cause.kind == "impedance" and value > 0.99)
        for cause, value in values.items()
    ):
        return
    yield Scored(hypothesis, tried)
    steps = {
        c: round(math.degrees(math.remainder(value, math.tau)) / _VECTOR_GROUP_DEG)
        for c, value in values.items()
        if c.kind == "shift"
    }
    if steps and all(steps.values()):
        group = frozenset(cause._replace(value=_VECTOR_GROUP_DEG * step) for cause, step in steps.items())
        fixed = Hypothesis(group, FIXED_PENALTY)
        yield Scored(fixed, tried.under(fixed.applied(causes)))


def _stillest(tied: list[Scored], before_pu: np.ndarray | None) -> list[Scored]:
    """A failing device does not move the grid, so of several the culprit is the one that leaves it still."""
    if (
        len(tied) < 2
        or before_pu is None
        or any(c.kind in OF_ELEMENTS for each in tied for c in each.hypothesis.adds)
    ):
        return tied
    seen = np.isfinite(before_pu) & ~tied[0].trial.sight.unobservable
    moves = []
    for each in tied:
        old_pu, new_pu = before_pu[seen], each.trial.views[-1].voltage_pu[seen]
        moves.append(np.linalg.norm(new_pu - old_pu * np.exp(1j * np.angle(np.vdot(old_pu, new_pu)))))
    return [each for each, move in zip(tied, moves, strict=True) if move <= 2 * min(moves) + 1e-3]


def readmit(trial: Trial) -> Trial:
    """Take back the rows that agree with the others again."""
    layout, back = trial.bench.layout, {}
    for cause in trial.causes:
        rows = cause.dropped_rows(layout)
        if len(rows) and trial.present[rows].all():
            views = trial.views if trial.baseline and trial.baseline.rows[rows].all() else [trial.level]
            if all(view.row_test.evidence[rows].max() < _RETURN_EVIDENCE for view in views):
                back[cause] = rows
    while back:
        tried = trial.under(trial.causes.difference(back))
        # A row stays out while those that could contradict it are away, unless there are none.
        unheard = tried.sight.critical & ~tried.sight.topology.sight(tried.assumed.kept).critical
        checked = {cause: rows for cause, rows in back.items() if not unheard[rows].any()}
        if len(checked) == len(back):
            return tried if tried.evidence.worst <= max(1, trial.evidence.worst) else trial
        back = checked
    return trial


def reconsider(trial: Trial, doubt: Doubt) -> Trial:
    """Score the options on this frame. Those that have fallen behind go, which may be the one that stood."""
    others, layout = trial.causes - doubt.standing, trial.bench.layout
    options = [Scored(doubt.options[0].hypothesis, trial)]
    for hypothesis, earlier in doubt.options[1:]:
        options.append(Scored(hypothesis, trial.under(hypothesis.applied(others), earlier.level.state)))
    for hypothesis, tried in options[:]:
        for state in (layout.offsets.start + c.place for c in hypothesis.adds if c.kind == "drifting"):
            first_rad = doubt.first_offsets_rad.setdefault(state, tried.level.state[state])
            if abs(tried.level.state[state] - first_rad) > 7 * tried.views[-1].variance[state] ** 0.5:
                # An angle that keeps changing is a clock's.
                options = [
                    each for each in options if all(c.kind == "drifting" for c in each.hypothesis.adds)
                ]
    # A baseline that began under the standing cause would favour it.
    is_fair = trial.baseline is doubt.baseline
    scores = [
        each.hypothesis.penalty + (each.trial.cost if is_fair else each.trial.level.cost) for each in options
    ]
    doubt.options = [
        each for each, score in zip(options, scores, strict=True) if score < min(scores) + 2 * TIE
    ]
    doubt.age_s, chosen = 0.0, doubt.options[0].trial
    if chosen is not trial and not is_fair:
        trial.bench.baseline = None
        return chosen.under(chosen.causes)
    return chosen
