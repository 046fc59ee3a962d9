"""What is so in the field: a grid that differs from its file, with moving load and events.

Between two trips, the bus voltages are a sum of fixed patterns, each times a function of time.
So is anything linear in them, which gives every current at every sample without a power flow.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tinypmu.errors import UserError
from tinypmu.grid import Grid
from tinypmu.site import DEFAULT_IMPEDANCE_TOLERANCE
from tinypmu_sim.pretend.events import Event
from tinypmu_sim.signals import Signal, on_field_supply

SAG_DEPTH = 0.4
DIP_HZ = 0.6
OSCILLATION_HZ, OSCILLATION_SWING_HZ = 0.7, 0.04
RECLOSE_S = 1.0
SAG = 4
"""The row of the patterns that is a fault on one phase."""

_OFFSET_HZ = -0.02
_LOAD_SWING, _LOAD_PERIOD_S = 0.05, 60.0
_OSCILLATING_LOAD = 0.02
_SOURCE_REACTANCE = 0.2  # of a generator, per unit of its own power
_TRIED_LINES = 20


@dataclass(frozen=True, eq=False)
class Stage:
    """The grid with one set of lines in service."""

    grid: Grid
    patterns: np.ndarray
    """Rows of bus voltages: the mean, the load's cosine and sine, an oscillation's swing, and a sag."""
    opened: str | None = None


class Truth:
    """`watched` has the positions of the buses with PMUs. Sags and trips happen where those see them."""

    def __init__(
        self, grid: Grid, nominal_hz: int, watched: Sequence[int], events: Sequence[Event], seed: int = 0
    ) -> None:
        self.nominal_hz, self._seed = nominal_hz, seed
        self._watched = np.isin(np.arange(len(grid.buses)), watched)
        random = np.random.default_rng([seed, 0])
        self._load_phase = random.uniform(0, 2 * np.pi, len(grid.buses))
        errors = random.standard_normal(grid.branches.element.max() + 1).clip(-2, 2)
        grid = grid.with_branches(impedance=1 + DEFAULT_IMPEDANCE_TOLERANCE * errors[grid.branches.element])
        self.faulted = self._bus_to_fault(grid)
        self.stages = [self._stage(grid)]
        self.switchings = [(-math.inf, self.stages[0])]
        """From when each stage holds."""
        self._tripped: dict[Stage, Stage | None] = {}
        self.events = []
        for event in sorted(events, key=lambda event: event.start_s):
            if event.kind == "trip" and not self._trip(event):
                event = replace(event, kind="interruption", length_s=RECLOSE_S)
            self.events.append(event)
        self._shaping = [event for event in self.events if event.kind not in ("trip", "gps-loss")]

    def signal(self, columns: Callable[[Stage], np.ndarray]) -> Signal:
        """`columns` turns a stage's patterns into the signal's, with a column for each of its channels."""
        by_stage = {stage: columns(stage) for stage in self.stages}
        patterns = [by_stage[stage] for _, stage in self.switchings]
        starts_s = np.array([start_s for start_s, _ in self.switchings])

        def phasors(time_s: np.ndarray) -> np.ndarray:
            weights = self._weights(time_s)
            stages = np.searchsorted(starts_s, time_s, "right") - 1
            values = np.empty((len(time_s), patterns[0].shape[1]), complex)
            for stage in range(stages.min(), stages.max() + 1):
                values[stages == stage] = weights[stages == stage] @ patterns[stage]
            return values

        return on_field_supply(Signal(self.nominal_hz, phasors), self._seed)

    def voltages_pu(self) -> Signal:
        """At each bus. On a balanced grid it is the positive sequence, which shows a third of a sag."""
        shares = np.ones((SAG + 1, 1))
        shares[SAG] = 1 if self.stages[0].grid.has_phases else 1 / 3
        return self.signal(lambda stage: stage.patterns * shares)

    def _weights(self, time_s: np.ndarray) -> np.ndarray:
        """Of the patterns, a row per time. They also hold the angle that all buses share."""
        weights = np.zeros((len(time_s), SAG + 1))
        load_rad = 2 * np.pi / _LOAD_PERIOD_S * time_s
        weights[:, 0], weights[:, 1], weights[:, 2] = 1, np.cos(load_rad), np.sin(load_rad)
        turns, is_fed = _OFFSET_HZ * time_s, np.ones(len(time_s), bool)
        for event in self._shaping:
            since_s = np.maximum(time_s - event.start_s, 0)
            during = (time_s >= event.start_s) & (time_s < event.end_s)
            if (
                event.kind == "frequency"
            ):  # the integral of a dip shaped x exp(1 - x), as after losing a plant
                nadir_s = event.length_s / 5
                x = since_s / nadir_s
                turns = turns - DIP_HZ * math.e * nadir_s * (1 - (1 + x) * np.exp(-x))
            elif not during.any():
                continue
            elif event.kind == "oscillation":
                envelope = np.minimum(since_s, event.length_s - since_s).clip(0, 1)
                swing = envelope * np.sin(2 * np.pi * OSCILLATION_HZ * since_s)
                weights[:, 3] += swing
                turns = turns - swing * OSCILLATION_SWING_HZ / (2 * np.pi * OSCILLATION_HZ)
            elif event.kind == "sag":
                weights[during, SAG] = 1
            elif event.kind == "interruption":
                is_fed &= ~during
        return weights * (is_fed * np.exp(2j * np.pi * turns))[:, None]

    def _stage(self, grid: Grid, opened: str | None = None) -> Stage:
        mean_pu = grid.power_flow()
        changes = _LOAD_SWING * np.cos(self._load_phase), _LOAD_SWING * np.sin(self._load_phase)
        swings = [
            grid.power_flow(grid.injection_pu - grid.load_pu * change, mean_pu) - mean_pu
            for change in (*changes, _OSCILLATING_LOAD)
        ]
        patterns = np.array([mean_pu, *swings, self._sag_pu(grid, mean_pu)]) * grid.is_live
        return Stage(grid, patterns, opened)

    def _bus_to_fault(self, grid: Grid) -> int:
        """A watched one, with as large a load as may be."""
        loads_pu = np.where(self._watched, abs(grid.load_pu), -1)
        return int(np.argmax(loads_pu))

    def _sag_pu(self, grid: Grid, voltage_pu: np.ndarray) -> np.ndarray:
        """What a fault takes from each bus, with loads as impedances and generators behind a reactance."""
        sag_pu, live = np.zeros(len(grid.buses), complex), np.flatnonzero(grid.is_live)
        if not grid.is_live[self.faulted]:
            return sag_pu
        to_ground = grid.load_pu.conj() / abs(voltage_pu) ** 2
        sources = [*grid.slack, *grid.pv]
        share_pu = (abs(grid.load_pu).sum() or 1) / len(sources)
        to_ground[sources] += np.maximum(abs(grid.generation_pu[sources]), share_pu) / (
            1j * _SOURCE_REACTANCE
        )
        admittances = sparse.csr_array(grid.ybus + sparse.diags_array(to_ground))[live][:, live]
        sag_pu[live] = spsolve(admittances, (live == self.faulted).astype(complex))
        return sag_pu * (-SAG_DEPTH * voltage_pu[self.faulted] / sag_pu[self.faulted])

    def _trip(self, event: Event) -> bool:
        """Open a line, if there is one to open. If not, it is the supply's own breaker that trips."""
        before = self.switchings[-1][1]
        if before not in self._tripped:
            self._tripped[before] = after = self._without_a_line(before)
            self.stages += [after] if after else []
        if after := self._tripped[before]:
            self.switchings += [(event.start_s, after), *[(event.end_s, before)] * (event.end_s < math.inf)]
        return after is not None

    def _without_a_line(self, stage: Stage) -> Stage | None:
        for branch, grid in self._after_each_trip(stage):
            ends = (grid.buses[grid.branches.end_bus[end]] for end in (branch, branch + len(grid.branches)))
            with suppress(UserError):  # the grid cannot do without it
                return self._stage(
                    grid, "-".join(bus.rpartition(".")[0] if grid.has_phases else bus for bus in ends)
                )
        return None

    def _after_each_trip(self, stage: Stage) -> Iterator[tuple[int, Grid]]:
        """Watched lines, the most loaded first: those of a mesh, then those that cut off under a third."""
        grid, branches = stage.grid, stage.grid.branches
        flows_pu = abs(branches.y_present @ stage.patterns[0])[: len(branches)]
        is_watched = self._watched[branches.from_bus] | self._watched[branches.to_bus]
        lines = np.flatnonzero(branches.closed & ~branches.is_transformer & is_watched & (flows_pu > 1e-4))
        meshed: list[int] = []
        radial: list[tuple[int, Grid]] = []
        for branch in lines[np.argsort(-flows_pu[lines])].tolist():
            after = grid.with_branches(branches.closed & (branches.element != branches.element[branch]))
            lost = grid.is_live & ~after.is_live
            if not lost.any() and self._seen(after) >= self._seen(grid) and _is_whole(after, grid):
                meshed.append(branch)
                yield branch, after
            elif 0 < 3 * lost.sum() < grid.is_live.sum() and len(radial) < _TRIED_LINES:
                ends = [branches.from_bus[branch], branches.to_bus[branch]]
                if (self._watched & after.is_live)[ends].any():  # a PMU on the dead side falls silent
                    radial.append((branch, after))
            if len(meshed) == _TRIED_LINES:
                break
        yield from radial

    def _seen(self, grid: Grid) -> int:
        near = self._watched[grid.from_bus] | self._watched[grid.to_bus]
        return len({*np.flatnonzero(self._watched), *grid.from_bus[near], *grid.to_bus[near]})


def _is_whole(after: Grid, before: Grid) -> bool:
    """Whether no generator has been left on an island."""
    return after.island.max() == before.island.max()
