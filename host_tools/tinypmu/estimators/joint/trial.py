"""One frame, fitted under a set of causes, in two views.

The level view asks whether the frame lies within the tolerances. The change view asks whether it has the
same errors as the baseline. An exact model has no need of the second.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from tinypmu.estimators.algebra.posterior import UNKNOWN_OFFSET_RAD
from tinypmu.estimators.joint.baseline import Baseline
from tinypmu.estimators.joint.causes import FREE, Assumptions, Cause
from tinypmu.estimators.joint.islands import VAGUE_RAD
from tinypmu.estimators.joint.motion import Motion
from tinypmu.estimators.joint.sight import Sight, Topology
from tinypmu.estimators.tolerant.fit import Fit, fit
from tinypmu.estimators.tolerant.layout import Layout
from tinypmu.estimators.tolerant.network import Network
from tinypmu.estimators.tolerant.normal import Normal, Problem

_ANCHOR_RAD = 1e-3
_HARMLESS_SIGMAS = 2.0  # an angle within the PMU's own noise blames no clock
_STALE_SHARE = 0.02  # by which a grid's flows may move in a few seconds
_FALLEN = 3.0  # times what counts as zero
LIVE_PU = 0.5
_SUSPICIOUS = 12.0  # in chi-square
_SUSPICION_SHARE, _REVERSAL_SHARE = 0.5, 0.33  # of such a move, which one deviation covers
_MOST_SUSPICIONS = 6
_ROBUST_ROUNDS = 4
_ROBUST_EVIDENCE = 6.0


class Bench:
    """The present frame, and what all its trials share."""

    def __init__(self, network: Network) -> None:
        self.network, self.layout, self.motion = network, Layout(network), Motion(network)
        self.baseline: Baseline | None = None
        self.level_normal: Normal | None = None
        self.change_normal: Normal | None = None
        self.reversal_sway_pu = np.zeros(network.buses, complex)
        """These three are of the last frame, and spare this one the work if it is alike."""
        self.noise_scale = self.tolerance_scale = 1.0
        """How much larger than the site file says these variances have proved."""
        self.phasors_pu, self.present = np.zeros(network.rows, complex), np.ones(network.rows, bool)
        self.clock_sigma_rad = np.full(network.pmus, 1e-4)
        self.is_stale = np.zeros(network.rows, bool)
        """By row: it is of another second."""
        # In chi-square. Noise alone passes a gate somewhere in about one frame of a million.
        self.row_gate = 28 + 2 * math.log(network.rows)
        self.state_gate = self.row_gate - 4
        self.harmless_rad = _HARMLESS_SIGMAS * np.array([pmu.sigma_pu for pmu in network.model.site.pmus])
        self.assumptions = lru_cache(8)(lambda causes: Assumptions(self.layout, causes))
        self._topology = lru_cache(8)(lambda key: Topology(network, np.frombuffer(key, bool).reshape(-1, 2)))

    def topology(self, joined: np.ndarray) -> Topology:
        return self._topology(joined.tobytes())

    def is_zero(self, phasors_pu: np.ndarray) -> np.ndarray:
        """By row: it reads nothing but noise."""
        return abs(phasors_pu) < 4.5 * self.noise_scale**0.5 * self.network.sigma_pu


@dataclass(frozen=True)
class Evidence:
    """Chi-square for each single error, over its gate: more than one is an alarm."""

    rows: np.ndarray
    states: np.ndarray

    @cached_property
    def worst(self) -> float:
        return float(max(self.rows.max(), self.states.max()))


class Trial:
    def __init__(
        self, bench: Bench, causes: frozenset[Cause], start: np.ndarray, columns_pu: np.ndarray | None
    ) -> None:
        """`start` and `columns_pu` are first guesses of the state and of the ports' currents."""
        self.bench, self.causes, self.baseline = bench, causes, bench.baseline
        self.assumed = assumed = bench.assumptions(causes)
        layout, network, offsets = bench.layout, bench.network, bench.layout.offsets
        self.present = bench.present[assumed.source]
        self.used = self.present & assumed.kept
        phasors_pu = bench.phasors_pu[assumed.source] * assumed.gain

        self.is_free = assumed.sigma == FREE
        self.clock_sigma_rad = np.where(self.is_free[offsets], UNKNOWN_OFFSET_RAD, bench.clock_sigma_rad)
        self.is_free[offsets] = self.clock_sigma_rad >= UNKNOWN_OFFSET_RAD
        sigma = assumed.sigma.copy()
        sigma[offsets] = np.where(self.is_free[offsets], FREE, self.clock_sigma_rad)
        is_loose = sigma > VAGUE_RAD
        is_loose[layout.elements] = self.is_free[layout.elements]
        start = np.where(is_loose, start, assumed.centre)
        start[offsets] = np.remainder(start[offsets] + math.pi, 2 * math.pi) - math.pi
        centre = np.where(self.is_free, start, assumed.centre)
        if self.clock_sigma_rad.max() > VAGUE_RAD:
            anchors = offsets.start + self.sight.adrift(self.clock_sigma_rad).anchors
            self.is_free[anchors], sigma[anchors] = True, _ANCHOR_RAD

        sizes_pu = abs(phasors_pu)
        self._more_variance = bench.motion.variance + (_STALE_SHARE * sizes_pu * bench.is_stale) ** 2
        variance = (
            layout.row_variance(sizes_pu, bench.noise_scale) * bench.tolerance_scale + self._more_variance
        )
        problem = Problem(phasors_pu, self.used, variance, assumed.terms_pu, centre, self._scaled(sigma))
        if columns_pu is not None:
            columns_pu = columns_pu * assumed.joined[network.port_element].all(axis=1)
        self.level = fit(layout, problem, start, columns_pu, earlier=bench.level_normal)

    def _scaled(self, sigma: np.ndarray) -> np.ndarray:
        if self.bench.tolerance_scale == 1:
            return sigma
        elements, scaled = self.bench.layout.elements, sigma.copy()
        scaled[elements] *= np.where(self.is_free[elements], 1, self.bench.tolerance_scale**0.5)
        return scaled

    def under(self, causes: frozenset[Cause], start: np.ndarray | None = None) -> "Trial":
        return Trial(self.bench, causes, self.level.state if start is None else start, self.level.columns_pu)

    @cached_property
    def sight(self) -> Sight:
        return self.bench.topology(self.assumed.joined).sight(self.used)

    @cached_property
    def change(self) -> Fit | None:
        if self.baseline is None:
            return None
        # The baseline knows nothing of the errors of a branch that was open.
        network, was_joined = self.bench.network, self.baseline.joined
        has_closed = (self.assumed.joined & ~was_joined).any(axis=1)
        used = self.used.copy()
        used[network.port_row[has_closed[network.port_element]]] = False
        noise_variance = self.bench.noise_scale * network.noise_pu**2
        problem, columns_pu = self.baseline.problem(
            self.level, used, noise_variance, self._more_variance, self.bench.tolerance_scale
        )
        return fit(self.bench.layout, problem, self.level.state, columns_pu, False, self.bench.change_normal)

    @property
    def views(self) -> list[Fit]:
        """The sharpest comes last."""
        return [self.level] if self.change is None else [self.level, self.change]

    @property
    def cost(self) -> float:
        return sum(view.cost for view in self.views)

    def _evidence(self, view: Fit) -> Evidence:
        bench, (states, errors) = self.bench, view.state_test
        states = np.where(self.is_free, 0, states / bench.state_gate)
        states[bench.layout.offsets] *= abs(errors[bench.layout.offsets]) > bench.harmless_rad
        return Evidence(view.row_test.evidence * view.problem.used / bench.row_gate, states)

    @cached_property
    def level_evidence(self) -> Evidence:
        return self._evidence(self.level)

    @cached_property
    def evidence(self) -> Evidence:
        """The stronger of the two views'."""
        if self.change is None:
            return self.level_evidence
        level, change = self.level_evidence, self._evidence(self.change)
        return Evidence(np.maximum(level.rows, change.rows), np.maximum(level.states, change.states))

    @property
    def is_calm(self) -> bool:
        return self.level_evidence.worst <= 1 and self.evidence.worst <= 1

    @cached_property
    def found(self) -> tuple[np.ndarray, np.ndarray]:
        """By state, for offsets and ratios: the value and its deviation, from the view that knows it best."""
        level, change = self.level, self.change
        if change is None or self.baseline is None:
            return level.state, np.sqrt(level.variance)
        variance = change.variance + self.baseline.sigma**2
        is_sharp = variance < 4 * level.variance + _ANCHOR_RAD**2
        return np.where(is_sharp, change.state, level.state), np.sqrt(
            np.where(is_sharp, variance, level.variance)
        )

    @cached_property
    def read_pu(self) -> np.ndarray:
        """By bus: its voltage as measured, or else as fitted. A fit that is wrong spreads its error."""
        network, voltage_pu = self.bench.network, self.level.voltage_pu.copy()
        voltages = network.is_voltage & self.used
        voltage_pu[network.row_bus[voltages]] = self.level.turned_pu[voltages]
        return voltage_pu

    def carries(self, beyond_charging: bool = False) -> np.ndarray:
        """By element: a current is measured in it."""
        network, sizes_pu = self.bench.network, abs(self.level.problem.phasors_pu)
        if beyond_charging:
            sizes_pu = np.maximum(sizes_pu - 3 * network.row_charging_pu, 0)
        # With a margin, so that noise is never taken for a current.
        flows = network.is_current & self.present & ~self.bench.is_zero(sizes_pu / 1.5)
        return np.bincount(network.port_element, flows[network.port_row], network.elements) > 0

    def silent(self, among: np.ndarray | bool = True) -> list[int]:
        """The closed elements that carry nothing, as rows at a live bus say."""
        network = self.bench.network
        rows = among & network.is_current & self.used & self.bench.is_zero(self.level.problem.phasors_pu)
        if not rows.any():
            return []
        rows &= abs(self.read_pu[network.row_bus]) > LIVE_PU
        elements = np.unique(network.port_element[rows[network.port_row]])
        return elements[(self.assumed.joined.all(axis=1) & ~self.carries())[elements]].tolist()

    @cached_property
    def fallen(self) -> list[int]:
        """The silent elements that carried a current a moment ago, or lack their charging."""
        bench, motion = self.bench, self.bench.motion
        due_pu = np.where(motion.is_new, bench.network.row_charging_pu, motion.before_pu)
        return self.silent(~bench.is_zero(due_pu / _FALLEN))

    def suspicions(self) -> Iterator[np.ndarray]:
        """Moves of the voltages that the deviations should allow for, though no row can be blamed."""
        bench, normal = self.bench, self.level.normal
        # A small current that is loosely checked could be reversed without anyone's noticing.
        if normal is not bench.level_normal:
            bench.reversal_sway_pu = normal.reversal_sway(bench.network.is_current & ~self.sight.critical)
        yield _REVERSAL_SHARE * bench.reversal_sway_pu
        view = max(self.views, key=lambda view: (view.row_test.evidence * view.problem.used).max())
        evidence, redundancy, errors_pu = view.row_test
        rows = np.flatnonzero(view.problem.used & (evidence > _SUSPICIOUS))
        sway = evidence[rows] * (2 / np.maximum(redundancy[rows], 1e-3) - 1)
        for row in rows[np.argsort(-sway)[: min(_MOST_SUSPICIONS, np.count_nonzero(sway > 4))]]:
            yield _SUSPICION_SHARE * normal.response(-errors_pu * (np.arange(len(errors_pu)) == row))

    def sharpened(self) -> Fit:
        """The level view, with the offsets and ratios as well known as the baseline has made them."""
        level, (values, sigma) = self.level, self.found
        is_known = self.bench.layout.is_curved & (values != level.state) & (sigma < level.problem.sigma)
        if not is_known.any():
            return level
        centre, sigma = np.where(is_known, [values, sigma], [level.problem.centre, level.problem.sigma])
        problem = replace(level.problem, centre=centre, sigma=sigma)
        return fit(self.bench.layout, problem, level.state, level.columns_pu)

    def robust(self) -> Fit:
        """The level view, with less weight on the rows that disagree."""
        view = self.level
        for _ in range(_ROBUST_ROUNDS):
            evidence = view.row_test.evidence * self.used
            if evidence.max() < self.bench.row_gate:
                break
            # A gross error spreads, so the worst rows go first.
            worst = evidence > max(0.3 * evidence.max(), 2 * _ROBUST_EVIDENCE)
            more = evidence / _ROBUST_EVIDENCE * 2 / np.maximum(view.row_test.redundancy, 0.01)
            problem = replace(view.problem, variance=view.problem.variance * np.where(worst, more, 1))
            view = fit(self.bench.layout, problem, view.state, view.columns_pu)
        return view
