"""The voltages and each PMU's clock, on the grid as the screen finds it. See docs/joint-filter.md."""

import math

import numpy as np

from tinypmu.estimators.algebra.posterior import UNKNOWN_OFFSET_RAD, polar_sigmas
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.joint.causes import Cause
from tinypmu.estimators.joint.clocks import ClockWatch
from tinypmu.estimators.joint.outlier import Outlier
from tinypmu.estimators.joint.screen import Screen
from tinypmu.estimators.joint.seconds import WholeSeconds
from tinypmu.estimators.joint.smoother import Smoother
from tinypmu.estimators.joint.trial import Bench, Trial
from tinypmu.estimators.joint.wording import Wording, add_word
from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.estimators.tolerant.network import Network

_LONGEST_GAP_S = 3600.0
_IMPOSSIBLE_PU = 5.0
_DEAD_PU = 0.02
_LIVE_OR_DEAD_PU = 0.5
_FILTERS_SHARE = 0.5  # of a jolt, by which the PMUs' filters may mislead


class Joint(Estimator):
    def __init__(
        self,
        model: MeasurementModel,
        voltage_walk_pu: float = 0.0055,
        freq_walk_hz: float = 0.0005,
        locked_sigma_us: float = 0.33,
        bridge_s: float = 0.1,
        screen: bool = True,
        dense_buses: int = 150,
    ) -> None:
        super().__init__(model)
        self._bridge_s, self._voltage_walk_pu = bridge_s, voltage_walk_pu
        self._network = network = Network(model)
        self._bench, self._clocks = Bench(network), ClockWatch(model, locked_sigma_us)
        self._screen = Screen(self._bench) if screen else None
        self._seconds, self._outlier, self._wording = WholeSeconds(), Outlier(), Wording(network)
        self._smoothing = network.buses <= dense_buses, voltage_walk_pu, freq_walk_hz
        self._smoother: Smoother | None = None
        self._limit_pu = _IMPOSSIBLE_PU * abs(network.h(np.ones_like(network.joined))).sum(axis=1)
        self._unseen_s = np.full(network.buses, np.inf)
        nothing = np.full(network.buses, np.nan)
        self._last = Estimate(math.nan, nothing.astype(complex), nothing, nothing)
        self._step_pu, self._offset_rad = np.zeros(network.buses, complex), np.zeros(network.pmus)
        # Load the compiled code before the first frame is waiting.
        self._trial = Trial(self._bench, frozenset(), np.zeros(self._bench.layout.size), None)
        _ = self._trial.evidence, self._trial.sight.unchecked, list(self._trial.suspicions())

    def step(self, frame: Frame) -> Estimate:
        bench, network = self._bench, self._network
        elapsed_s = (
            min(abs(frame.time_s - self._last.time_s), _LONGEST_GAP_S)
            if self._last.time_s > -math.inf
            else 0.0
        )
        present = frame.present & (abs(frame.phasors_pu) < self._limit_pu[: network.channels])
        heard = np.bincount(self.model.row_pmu, present) > 0
        relocked = self._clocks.listen(frame, heard)
        bench.present, bench.clock_sigma_rad = network.padded(present, True), self._clocks.stated_rad
        phasors_pu = network.padded(frame.phasors_pu * present)
        bench.phasors_pu = bench.motion.follow(phasors_pu, bench.present, elapsed_s, bench.noise_scale)

        before = self._trial
        trial = self._first_trial(
            before.causes - {Cause("drifting", int(pmu)) for pmu in np.flatnonzero(relocked)}
        )
        reported_rad_s = 2 * math.pi * (frame.freq_hz - self.site.nominal_hz)
        if self._screen:
            trial = self._screen.judge(trial, elapsed_s, self._seconds.causes)
            self._outlier.follow(trial, elapsed_s)
            self._seconds.follow(trial, frame.time_s, reported_rad_s)
            bench.is_stale = np.isin(network.row_pmu, list(self._seconds.late_s)) & ~network.is_voltage
        self._trial = trial

        voltage_pu, part_covariance, self._offset_rad = self._values(trial, elapsed_s, reported_rad_s)
        voltage_pu[trial.sight.unobservable] = np.nan
        vm_sigma_pu, va_sigma_rad = polar_sigmas(voltage_pu, part_covariance)
        estimate = Estimate(
            frame.time_s,
            voltage_pu,
            vm_sigma_pu,
            np.hypot(va_sigma_rad, trial.sight.adrift(trial.clock_sigma_rad).bus_rad),
            self.model.by_id(np.angle(np.exp(1j * self._offset_rad)) / self._clocks.rad_per_us, heard),
            dict(frame.flags),
        )
        self._wording.flag_rows(estimate, np.flatnonzero(frame.present & ~present), "bad:{channel}")
        if self._screen:
            self._cover_doubts(estimate, trial, self._screen)
        is_switched = trial.sight.topology is not before.sight.topology
        self._fill_in(
            estimate, trial, elapsed_s if frame.time_s > self._last.time_s and not is_switched else math.inf
        )
        if self._screen:
            self._wording.describe(
                estimate, trial, self._screen.doubts, self._seconds.late_s, self._outlier.found
            )
        bench.level_normal = trial.level.normal
        bench.change_normal = trial.change.normal if trial.change else None
        estimate.voltage_pu *= bench.motion.phase
        return estimate

    def _first_trial(self, causes: frozenset[Cause]) -> Trial:
        bench, last = self._bench, self._trial.level
        if not math.isfinite(last.cost):
            return Trial(bench, frozenset(), np.zeros(bench.layout.size), None)
        start, offsets = last.state.copy(), bench.layout.offsets
        # A clock that may be anywhere starts from its voltage's angle, within reach of Gauss-Newton.
        voltages = (bench.present & self._network.is_voltage)[: self._network.channels]
        jumped = (bench.motion.is_new | bench.motion.moved)[: self._network.channels] & voltages
        adrift = bench.clock_sigma_rad >= UNKNOWN_OFFSET_RAD
        if (lost := adrift & (np.bincount(self.model.row_pmu, jumped) > 0)).any():
            known_pu = np.where(
                np.isfinite(self._last.voltage_pu).all(), self._last.voltage_pu, self.grid.start_pu
            )
            leads = bench.layout.turned_back(bench.phasors_pu, start)[: len(voltages)] * voltages
            leads *= known_pu[self.model.row_bus].conj()
            common = leads[~lost[self.model.row_pmu]].sum() or leads[voltages.argmax()]
            by_pmu = np.zeros(len(lost), complex)
            np.add.at(by_pmu, self.model.row_pmu, leads * np.conj(common))
            start[offsets][lost] += np.angle(by_pmu[lost])
        return Trial(bench, causes, start, last.columns_pu)

    def _values(
        self, trial: Trial, elapsed_s: float, reported_rad_s: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The voltages, the covariances of their parts, and the offsets."""
        layout, screen = self._bench.layout, self._screen
        is_in_doubt = screen is not None and (screen.is_unexplained or bool(screen.doubts))
        is_as_filed = not (trial.is_free[layout.elements].any() or trial.assumed.centre.any())
        if self._network.is_exact and is_as_filed and not is_in_doubt:
            if self._smoother is None or self._smoother.topology is not trial.sight.topology:
                self._smoother = Smoother(trial, *self._smoothing)
            clock_step = self._clocks.step(trial.clock_sigma_rad, elapsed_s)
            return self._smoother.step(trial, clock_step, elapsed_s, reported_rad_s)
        self._smoother = None
        if screen and screen.is_unexplained:
            fit = trial.robust()
            # A frame that straddles switching says nothing about the clocks.
            offset_rad = self._offset_rad if screen.is_patient else fit.state[layout.offsets]
            return fit.voltage_pu.copy(), fit.normal.part_covariance, offset_rad
        return (
            trial.level.voltage_pu.copy(),
            trial.level.normal.part_covariance,
            trial.found[0][layout.offsets],
        )

    def _cover_doubts(self, estimate: Estimate, trial: Trial, screen: Screen) -> None:
        """Widen the deviations to cover each other explanation, or the lack of any."""
        others = [
            (doubt.options[0].trial.level.voltage_pu, each.trial.level.voltage_pu)
            for doubt in screen.doubts
            for each in doubt.options[1:]
        ]
        if not self._network.is_exact:
            level_pu = trial.level.voltage_pu
            others += [(level_pu, level_pu + each) for each in trial.suspicions()]
        before_pu, self._step_pu = self._step_pu, estimate.voltage_pu - self._last.voltage_pu
        if self._bench.motion.restless_s:
            # A filter follows a ramp, but rounds a corner off.
            jolt_pu = np.nan_to_num(abs(self._step_pu - before_pu))
            least_pu = jolt_pu.max() if screen.is_unexplained else np.median(jolt_pu)
            blur_pu = _FILTERS_SHARE * np.maximum(jolt_pu, least_pu)
            estimate.vm_sigma_pu = np.maximum(estimate.vm_sigma_pu, blur_pu)
            estimate.va_sigma_rad = np.maximum(estimate.va_sigma_rad, blur_pu)
        if screen.is_unexplained:
            rows = trial.evidence.rows > min(1, trial.evidence.rows.max() / 2)
            if not screen.is_patient:
                channels = np.flatnonzero(rows[: self._network.channels])
                self._wording.flag_rows(estimate, channels, "inconsistent")
            for bus in np.flatnonzero(rows @ abs(trial.sight.topology.h)).tolist():
                add_word(estimate.bus_flags, bus, "inconsistent")
            others.append((trial.level.voltage_pu, np.nan_to_num(estimate.voltage_pu)))
        for ours_pu, other_pu in others:
            estimate.vm_sigma_pu = np.maximum(estimate.vm_sigma_pu, abs(abs(other_pu) - abs(ours_pu)))
            estimate.va_sigma_rad = np.maximum(
                estimate.va_sigma_rad, abs(np.angle(other_pu * ours_pu.conj()))
            )

    def _fill_in(self, estimate: Estimate, trial: Trial, elapsed_s: float) -> None:
        """Dead buses read zero, a bus that is unseen for a moment is carried over, and each is flagged."""
        sight, last, voltage_pu = trial.sight, self._last, estimate.voltage_pu
        topology, unchecked = sight.topology, sight.unchecked
        if idle := [cause.place for cause in trial.causes if cause.kind == "idle"]:
            joined = topology.joined.copy()
            joined[idle] = False
            topology = self._bench.topology(joined)
            behind = topology.sight(trial.used).unobservable & ~sight.unobservable
            voltage_pu[behind & topology.is_cut_off] = 0
            estimate.vm_sigma_pu[behind], estimate.va_sigma_rad[behind] = _LIVE_OR_DEAD_PU, 1.0
        sizes_pu = abs(voltage_pu)
        dead = sizes_pu < np.minimum(_DEAD_PU, 5 * estimate.vm_sigma_pu)
        if dead.any() or topology.is_cut_off.any():
            islands = topology.islands
            is_dark = np.isin(islands, islands[dead | topology.is_cut_off]) & ~np.isin(
                islands, islands[sizes_pu > _DEAD_PU]
            )
            dead = is_dark & (dead | sight.unobservable)
            # Unless a PMU there says so, a generator that the grid file lacks may keep it alive.
            is_seen = np.isin(islands, islands[~sight.unobservable])
            unseen, voltage_pu[dead], estimate.va_sigma_rad[dead] = dead & sight.unobservable, 0, 1.0
            estimate.vm_sigma_pu[unseen] = np.where(is_seen, _DEAD_PU, _LIVE_OR_DEAD_PU)[unseen]
            unchecked = unchecked | unseen

        self._unseen_s = np.where(np.isnan(voltage_pu), self._unseen_s + elapsed_s, 0)
        carried = np.isnan(voltage_pu) & (self._unseen_s <= self._bridge_s + 1e-6)
        if carried.any():
            walk_pu = self._voltage_walk_pu * elapsed_s**0.5
            voltage_pu[carried] = last.voltage_pu[carried]
            estimate.vm_sigma_pu[carried] = np.hypot(last.vm_sigma_pu[carried], walk_pu)
            estimate.va_sigma_rad[carried] = np.hypot(last.va_sigma_rad[carried], walk_pu)
        flags = dict.fromkeys(np.flatnonzero(unchecked).tolist(), "unchecked")
        for word, buses in (("dead", dead), ("predicted", carried)):
            for bus in np.flatnonzero(buses).tolist():
                add_word(flags, bus, word)
        for bus, word in estimate.bus_flags.items():
            add_word(flags, bus, word)
        estimate.bus_flags = flags
        self._last = Estimate(
            estimate.time_s, voltage_pu.copy(), estimate.vm_sigma_pu.copy(), estimate.va_sigma_rad.copy()
        )
