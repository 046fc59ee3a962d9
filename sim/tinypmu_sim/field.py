"""An estimator in the field: real sensors, a grid file that is somewhat wrong, and things that happen."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tinypmu.estimation.state_csv import bus_remarks
from tinypmu.estimators import Estimate, make_estimator
from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.grid.site_file import full_pmus
from tinypmu.site import Site
from tinypmu_sim.field_truth import Flow, Truth
from tinypmu_sim.grid_frames import complex_noise

START_S = 1_797_000_000
OFF_NOMINAL_HZ = 0.02
BLAME = ("bad", "drifting", "suspect")
_LOAD_SWING = 0.01

Spoiler = Callable[[float, Frame], None]
"""Changes the frame of so many seconds after the start."""
Stages = dict[float, tuple[Flow, Flow] | None]
"""The flows that hold from each time on."""


def scaled(rows: np.ndarray, factor: complex, from_s: float = 0.0) -> Spoiler:
    def spoil(time_s: float, frame: Frame) -> None:
        frame.phasors_pu[rows] *= factor if time_s >= from_s else 1

    return spoil


def drifting(rows: np.ndarray, us_per_s: float, from_s: float = 0.0) -> Spoiler:
    """As a clock that drifts while its PMU claims lock, on a 60 Hz grid."""

    def spoil(time_s: float, frame: Frame) -> None:
        frame.phasors_pu[rows] *= np.exp(120e-6j * np.pi * us_per_s * max(time_s - from_s, 0))

    return spoil


@dataclass
class Run:
    """Arrays by frame, then by bus."""

    model: MeasurementModel
    times_s: np.ndarray
    true_pu: np.ndarray
    frames: list[Frame]
    estimates: list[Estimate]

    def since(self, time_s: float, until_s: float = np.inf) -> "Run":
        part = slice(*np.searchsorted(self.times_s, [time_s - 1e-9, until_s - 1e-9]))
        return Run(
            self.model, self.times_s[part], self.true_pu[part], self.frames[part], self.estimates[part]
        )

    def array(self, name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in self.estimates])

    @property
    def flags(self) -> list[dict[int, str]]:
        return [bus_remarks(self.model, each)[1] for each in self.estimates]

    @property
    def words(self) -> dict[str, float]:
        """Each word that names a cause, and when it first stood."""
        first: dict[str, float] = {}
        for time_s, flags in zip(self.times_s.tolist(), self.flags, strict=True):
            for word in " ".join(flags.values()).split():
                if ":" in word:
                    first.setdefault(word, time_s)
        return first

    @property
    def blamed(self) -> set[int]:
        return {
            int(w[3:].split(":")[0]) for w in self.words if w.startswith("pmu") and w.split(":")[1] in BLAME
        }

    @property
    def sigmas(self) -> np.ndarray:
        """Errors of magnitude and of angle, in stated deviations. NaN without a value, or on a dead bus."""
        found_pu = np.where(abs(self.true_pu) > 0.01, self.array("voltage_pu"), np.nan)
        errors = abs(abs(found_pu) - abs(self.true_pu)), abs(np.angle(found_pu * self.true_pu.conj()))
        return np.array(errors) / [self.array("vm_sigma_pu"), self.array("va_sigma_rad")]

    @property
    def held(self) -> float:
        """The share of the 95 % intervals that hold the truth."""
        sigmas = self.sigmas
        return float(np.mean(sigmas[np.isfinite(sigmas)] < 1.96))

    @property
    def worst_unflagged(self) -> float:
        """In stated deviations."""
        sigmas = np.nan_to_num(self.sigmas)
        for number, flags in enumerate(self.flags):
            sigmas[:, number, list(flags)] = 0
        return float(sigmas.max())


class Field:
    """One draw of the constant errors, with PMUs at `buses` that measure all their branches."""

    def __init__(
        self,
        truth: Truth,
        buses: Iterable[str],
        seed: int,
        accuracy_class: float = 0.5,
        impedance_sigma: float = 0.05,
        **site_keys: Any,
    ) -> None:
        self.truth, self.grid, self._rng = truth, truth.grid, np.random.default_rng(seed)
        self.site = Site(tuple(full_pmus(truth.grid, buses)), units="pu", **site_keys)
        self.model = MeasurementModel(self.site, self.grid)
        ratio, phase = accuracy_class * self._rng.uniform(-1, 1, (2, len(self.model.channels)))
        self.gain = (1 + ratio / 100) * np.exp(1j * np.radians(phase * 40 / 60))
        self.impedance = 1 + impedance_sigma * self._rng.standard_normal(self.grid.branches.element.max() + 1)

    def flows(self, load: float = 1, **changes: Any) -> tuple[Flow, Flow] | None:
        """The ends of the load's swing, with the `changes` that the truth's `flow` takes."""
        low, high = (
            self.truth.flow(self.impedance, load + each, **changes) for each in (-_LOAD_SWING, _LOAD_SWING)
        )
        return (low, high) if low and high else None

    def read(self, flow: Flow) -> np.ndarray:
        """By row, with perfect sensors."""
        return self.model.binding.voltages @ flow.voltage_pu + self.model.binding.ends @ flow.current_pu

    def rows(self, pmu: int) -> np.ndarray:
        return np.flatnonzero(self.model.row_pmu == self.model.pmu_ids.index(pmu))

    def frames(
        self, stages: Stages, seconds: float, spoil: Spoiler | None = None, rate_hz: float = 30
    ) -> Iterator[tuple[np.ndarray, Frame]]:
        """The true voltages, and what the PMUs make of them."""
        model, pmus = self.model, len(self.model.pmu_ids)
        for time_s in (np.arange(round(seconds * rate_hz)) / rate_hz).tolist():
            flows = stages[max(start_s for start_s in stages if start_s <= time_s + 1e-9)]
            assert flows, "the power flow does not converge"
            share, turn = 0.5 + 0.5 * np.sin(0.6 * time_s), np.exp(2j * np.pi * OFF_NOMINAL_HZ * time_s)
            voltage_pu, current_pu = (
                turn * (low + share * (high - low)) for low, high in zip(*flows, strict=True)
            )
            phasors_pu = self.read(Flow(voltage_pu, current_pu)) * self.gain
            phasors_pu += model.sigma_pu * complex_noise(self._rng, len(phasors_pu))
            states = np.ones(len(phasors_pu), bool), np.full(pmus, np.nan), np.ones(pmus, bool)
            frame = Frame(START_S + time_s, phasors_pu, *states, 60 + OFF_NOMINAL_HZ, {})
            if spoil:
                spoil(time_s, frame)
            yield voltage_pu, frame

    def run(self, stages: Stages, seconds: float, spoil: Spoiler | None = None, method: str = "joint") -> Run:
        """At 30 frames/s."""
        estimator = make_estimator(self.site, method, self.grid)
        true_pu, frames = zip(*self.frames(stages, seconds, spoil), strict=True)
        estimates = [estimator.step(replace(frame)) for frame in frames]
        return Run(self.model, np.arange(len(frames)) / 30, np.array(true_pu), list(frames), estimates)

    def squared_errors(self, run: Run, switched: Iterable[int] = ()) -> np.ndarray:
        """Summed: of the run, and of dense least squares that knows the tolerances and the breakers."""
        branches, binding = self.grid.branches, self.model.binding
        closed = branches.closed ^ np.isin(branches.element, list(switched))
        h = binding.h(self.grid.with_branches(closed)).toarray()
        # Each frame is turned back to the first, whose flows give the covariance.
        turns = np.exp(-2j * np.pi * OFF_NOMINAL_HZ * (run.times_s - run.times_s[0]))[:, None]
        phasors_pu = np.array([frame.phasors_pu for frame in run.frames]) * turns
        shunts = binding.ends @ sparse.vstack([branches.shunt_from, branches.shunt_to])
        series_pu = (phasors_pu[0] - shunts @ run.true_pu[0]) * (binding.ends @ np.tile(closed, 2))
        in_element = np.tile(branches.element, 2)[:, None] == np.unique(branches.element)
        spread = 0.05 * series_pu[:, None] * (binding.ends @ in_element)
        spread = np.vstack([spread.real, spread.imag])
        own = self.model.sigma_pu**2 + (0.0032 * abs(phasors_pu[0])) ** 2
        whiten = np.linalg.inv(np.linalg.cholesky(np.diag(np.tile(own, 2)) + spread @ spread.T))
        design = whiten @ np.block([[h.real, -h.imag], [h.imag, h.real]])
        parts = np.linalg.lstsq(
            design, whiten @ np.hstack([phasors_pu.real, phasors_pu.imag]).T, rcond=1e-13
        )[0]
        best_pu = (parts[: h.shape[1]] + 1j * parts[h.shape[1] :]).T / turns
        found_pu = run.array("voltage_pu")
        compared = np.isfinite(found_pu) & (abs(run.true_pu) > 0.01)
        return np.array([np.sum(abs(each - run.true_pu)[compared] ** 2) for each in (found_pu, best_pu)])

    def word(self, kind: str, element: int) -> str:
        """The flag that names an element, such as open:21-22."""
        branches = self.grid.branches
        branch = int(np.argmax(branches.element == element))
        names = [self.grid.buses[ends[branch]] for ends in (branches.from_bus, branches.to_bus)]
        return (
            f"{kind}:{'-'.join(name.rpartition('.')[0] if self.grid.has_phases else name for name in names)}"
        )
