"""Which causes stand from frame to frame: when to look for more, and when to let one go."""

import math
from dataclasses import dataclass

import numpy as np

from tinypmu.estimators.joint.baseline import Baseline
from tinypmu.estimators.joint.causes import Cause
from tinypmu.estimators.joint.hypotheses import Hypotheses, revocable
from tinypmu.estimators.joint.noise import Noise
from tinypmu.estimators.joint.search import TIE, Doubt, Search, readmit, reconsider
from tinypmu.estimators.joint.trial import LIVE_PU, Bench, Trial

_STRIKES = 3  # frames in a row, before a change within the tolerances counts
_PLAIN_GATES = 2.5  # a change this large counts at once
_GROSS_GATES = 10.0
_PATIENCE_S = 0.4  # for which a moving grid excuses a disagreement
_RETRY_S = 0.5
_REVOKE_S = 1.0
_RECONSIDER_S = 0.25
_MOST_WIDENINGS = 4
_PROBATION_S = {"drifting": 2.0, "tap": 0.05, "shift": 0.05, "impedance": 2.0}
_MISLED_SIGMAS = 4.0
_CHARGED = 3.0  # times what counts as zero


@dataclass(slots=True)
class _Probation:
    finest_sigma: float = math.inf
    good_s: float = 0.0


class Screen:
    def __init__(self, bench: Bench) -> None:
        self._bench, self._hypotheses, self._noise = bench, Hypotheses(bench), Noise(bench)
        self._search = Search(self._hypotheses)
        self.doubts: list[Doubt] = []
        self.is_unexplained = False
        self._probations: dict[Cause, _Probation] = {}
        self._strikes = np.zeros(bench.network.rows + bench.layout.size, int)
        self._alarm_s, self._retry_s, self._failed_cost = 0.0, 0.0, math.nan
        self._revoked_s, self._is_outdated = 0.0, False
        self._calm_pu: np.ndarray | None = None

    @property
    def is_patient(self) -> bool:
        """The grid moves, and has not disagreed with its model for longer than the PMUs' filters explain."""
        return self._bench.motion.restless_s > 0 and self._alarm_s < _PATIENCE_S

    def judge(self, first: Trial, elapsed_s: float, spared: set[Cause]) -> Trial:
        """`first` has the causes of the last frame. Those `spared` are not let go."""
        trial = self._pardon(readmit(first), elapsed_s, spared) if first.causes else first
        for doubt in self.doubts:
            doubt.age_s += elapsed_s
            if doubt.standing <= trial.causes and (doubt.age_s > _RECONSIDER_S or not trial.is_calm):
                trial = reconsider(trial, doubt)
        self._revoked_s += elapsed_s
        if self._revoked_s > _REVOKE_S:
            trial, self._revoked_s = self._revoke(trial), 0.0
        is_alarming = self._is_alarming(trial)
        self._alarm_s = (self._alarm_s + elapsed_s) * is_alarming
        if is_alarming:
            trial = self._explain(trial, elapsed_s)
        trial = self._switch_idle(trial)
        self.doubts = [
            each for each in self.doubts if len(each.options) > 1 and each.standing <= trial.causes
        ]
        self.is_unexplained = trial.level_evidence.worst > 1 or (
            self._alarm_s > _PATIENCE_S and not trial.is_calm
        )
        if trial.is_calm or not self._bench.motion.restless_s:
            self._noise.learn(trial, elapsed_s)
        self._keep_baseline(trial, first.causes, elapsed_s)
        return trial

    def _is_alarming(self, trial: Trial) -> bool:
        network, layout, evidence = self._bench.network, self._bench.layout, trial.evidence
        if trial.is_calm and not self._strikes.any():
            return False
        heard = np.ones(len(self._strikes), bool)
        heard[: network.rows] = trial.used
        heard[network.rows :][layout.offsets] = np.bincount(
            network.model.row_pmu, trial.used[: network.channels]
        )
        self._strikes = np.where(
            np.r_[evidence.rows, evidence.states] > 1, self._strikes + 1, self._strikes * ~heard
        )
        is_plain = trial.level_evidence.worst > 1 or evidence.worst > _PLAIN_GATES
        return is_plain or bool((self._strikes * heard).max() >= _STRIKES)

    def _explain(self, trial: Trial, elapsed_s: float) -> Trial:
        if self.is_patient:
            # Only switching that leaves nothing over is believed while the PMUs' filters may disagree.
            found, doubts = self._search.explain(trial, None, grid_only=True)
            self.doubts += doubts * found.is_calm
            return found if found.is_calm else trial
        self._retry_s -= elapsed_s
        if self._retry_s > 0 and 0.5 < trial.cost / self._failed_cost < 2:
            return trial
        for widenings_left in range(_MOST_WIDENINGS, -1, -1):
            found, doubts = self._search.explain(trial, self._calm_pu, grid_only=False)
            if not (widenings_left and self._noise.widen(found)):
                break
            if (trial := readmit(trial.under(trial.causes))).is_calm:
                return trial
        if self._noise.settled_s < _PATIENCE_S and trial.evidence.worst < _GROSS_GATES:
            return trial  # until it is clear whether the noise or the tolerances were understated
        if found.causes == trial.causes and not found.is_calm:
            self._retry_s, self._failed_cost = _RETRY_S, found.cost
        self.doubts += doubts
        return found

    def _pardon(self, trial: Trial, elapsed_s: float, spared: set[Cause]) -> Trial:
        """Let go of the free values that have been as the files say for a while."""
        bench, level = self._bench, trial.level
        earlier, self._probations = self._probations, {}
        for cause in trial.causes - spared:
            if (state := cause.state(bench.layout)) is None:
                continue
            probation = self._probations[cause] = earlier.get(cause, _Probation())
            allowed = 2 * bench.layout.sigma[state]
            if cause.kind == "drifting":
                allowed = max(bench.harmless_rad[cause.place], 3 * bench.clock_sigma_rad[cause.place])
            findings = [(level.state[state], level.variance[state] ** 0.5)]
            findings += [(trial.found[0][state], trial.found[1][state])] * (cause.kind != "impedance")
            probation.finest_sigma = min(probation.finest_sigma, findings[0][1])
            if findings[0][1] < 3 * max(probation.finest_sigma, allowed):  # or else what checked it is away
                is_good = all(abs(value) < allowed + 2.5 * sigma for value, sigma in findings)
                probation.good_s = probation.good_s + elapsed_s if is_good else 0.0
        done = {cause for cause, each in self._probations.items() if each.good_s > _PROBATION_S[cause.kind]}
        if done and (pardoned := trial.under(trial.causes - done)).is_calm:
            return pardoned
        return trial

    def _switch_idle(self, trial: Trial) -> Trial:
        """A current that falls to nothing suggests an open branch, though no other row may object."""
        bench, network = self._bench, self._bench.network
        if idle := {cause for cause in trial.causes if cause.kind == "idle"}:
            carries = trial.carries()
            if ended := {cause for cause in idle if carries[cause.place]}:
                trial = trial.under(trial.causes - ended)
        trial = self._restored(trial)
        for element in trial.fallen:
            rows = network.element_rows[element]
            is_charged = not bench.is_zero(network.row_charging_pu / _CHARGED)[rows].all()
            was_zero = bench.is_zero(bench.motion.previous_pu * network.is_current)[rows].all()
            # A swing may pass through zero, so without charging to miss, it takes a second frame.
            if Cause("idle", element) not in idle and (is_charged or was_zero):
                trial = self._open_or_idle(trial, element, is_charged)
        return trial

    def _restored(self, trial: Trial) -> Trial:
        """Buses that were cut off and are live again show a reclosure, even if they draw nothing."""
        bench, topology = self._bench, trial.sight.topology
        rows = topology.is_cut_off[bench.network.row_bus] & bench.network.is_voltage & bench.motion.moved
        if (abs(bench.phasors_pu[rows]) > LIVE_PU).any():
            for cause in sorted(cause for cause in trial.causes if cause.kind == "open"):
                closed = trial.under(trial.causes - {cause})
                if closed.is_calm and closed.sight.topology.is_cut_off.sum() < topology.is_cut_off.sum():
                    trial, topology = closed, closed.sight.topology
        return trial

    def _revoke(self, trial: Trial) -> Trial:
        """Wrong causes can bear each other out, so now and then the frame is tried without any."""
        if len(causes := revocable(trial)) < 2:
            return trial
        without = trial.under(trial.causes - causes)
        return without if without.is_calm and without.cost < trial.cost + TIE * len(causes) else trial

    def _open_or_idle(self, trial: Trial, element: int, is_charged: bool) -> Trial:
        opened = trial.under(trial.causes | {Cause("open", element)})
        if opened.cost > trial.cost + TIE:
            return trial
        if is_charged:
            return opened
        if (opened.sight.unobservable & ~trial.sight.unobservable).any():
            return trial.under(trial.causes | {Cause("idle", element)})
        # Both sides are seen, and agree. Only a loop makes that too much of an accident for a closed branch.
        is_in_loop = opened.sight.topology.islands.max() == trial.sight.topology.islands.max()
        return opened if is_in_loop else trial

    def _keep_baseline(self, trial: Trial, before: frozenset[Cause], elapsed_s: float) -> None:
        bench, baseline, level = self._bench, self._bench.baseline, trial.level
        if trial.is_calm and not self._strikes.any() and (trial.change is None or trial.evidence.worst < 0.3):
            self._calm_pu = np.where(trial.sight.unobservable, np.nan, trial.views[-1].voltage_pu)
        if baseline and trial.change:
            offsets, is_loose = bench.layout.offsets, trial.is_free & bench.layout.is_curved
            if ((trial.found[0] - level.state) ** 2 > _MISLED_SIGMAS**2 * level.variance)[is_loose].any():
                bench.baseline = None  # it has followed a slow drift
                return
            # It starts again when the model has changed, a new row has come, or a clock is better known.
            self._is_outdated |= (
                any(cause.is_fixed and cause.kind != "idle" for cause in trial.causes ^ before)
                or (trial.used & ~baseline.rows).any()
                or (baseline.sigma[offsets] > 3 * level.problem.sigma[offsets] + 1e-3).any()
            )
        if not trial.is_calm or 0 < bench.motion.restless_s < _PATIENCE_S or bench.network.is_exact:
            return
        if baseline and trial.change and not self._is_outdated:
            baseline.absorb(level, trial.change, elapsed_s)
        else:
            bench.baseline = Baseline(trial.sharpened(), trial.sight.groups[1], trial.assumed.joined)
            self._is_outdated = False
