"""All the watches on one PMU. They work a second at a time, however the reports were handed over."""

import math
from collections import deque

import numpy as np

from tinypmu.phasors.block import Block
from tinypmu.phasors.events.event import GRID_KINDS, Emit, PmuEvent
from tinypmu.phasors.events.excursion import longest_hole_s
from tinypmu.phasors.events.grid import GridWatch
from tinypmu.phasors.events.stream import StreamWatch
from tinypmu.phasors.events.thresholds import Thresholds
from tinypmu.phasors.events.timeline import Timeline
from tinypmu_edge import status

_LEAST_REPORTS = 8  # in one step, so a step is longer for a slow PMU
_GOLDEN = (5**0.5 - 1) / 2
_NOT_PLAIN = status.DATA_ERROR | status.PREDICTED | status.SYNC_LOST


class PmuWatch:
    def __init__(self, pmu: int, thresholds: Thresholds, emit: Emit) -> None:
        self._pmu, self._thresholds, self._emit_to = pmu, thresholds, emit
        self._phase_s = pmu * _GOLDEN % 1  # spreads a gateway's work over the second
        self._timeline = Timeline()
        self._waiting: Block | None = None
        self._period_s = 0.0
        self._last_s = -math.inf
        self._stream = StreamWatch(pmu, thresholds.gap_s, emit)
        self._grid: GridWatch | None = None
        self._recent: deque[PmuEvent] = deque(maxlen=32)

    def step_end_s(self, time_s: float) -> float:
        return math.floor(time_s - self._phase_s) + 1 + self._phase_s

    def take(self, block: Block) -> None:
        for run in self._timeline.take(block):
            self._queue(run)

    def _queue(self, run: Block) -> None:
        is_set_back = run.time_s[0] <= self._last_s
        if is_set_back or (self._waiting is not None and self._waiting.channels != run.channels):
            self._take_waiting()
        if is_set_back:
            self._end_all()
        self._last_s = run.time_s[-1]
        run = run if self._waiting is None else self._waiting + run
        time_s, first = run.time_s, 0
        while first + _LEAST_REPORTS < len(time_s):
            end = int(time_s.searchsorted(self.step_end_s(time_s[first + _LEAST_REPORTS - 1])))
            if end == len(time_s):
                break
            self._step(run[first:end].copy())  # the watches keep parts, which must not pin the whole run
            first = end
        self._waiting = run[first:].copy()

    def _take_waiting(self) -> None:
        waiting, self._waiting = self._waiting, None
        if waiting is not None:
            self._step(waiting)

    def _step(self, block: Block) -> None:
        time_s = block.time_s
        if abs(time_s[-1] - time_s[0] - (len(block) - 1) * self._period_s) > 0.3 * self._period_s:
            self._learn_period(time_s)
        if not self._period_s:
            return
        is_plain = not np.bitwise_or.reduce(block.stat) & _NOT_PLAIN
        self._stream.take(block, self._period_s, is_plain)
        if self._grid is None or not self._grid.suits(block.channels, self._period_s):
            if self._grid:
                self._grid.close()
            self._grid = GridWatch(self._pmu, block.channels, self._period_s, self._thresholds, self._emit)
        self._grid.take(block if is_plain else block[block.measured], time_s[-1])
        self._emit_unexplained(self._stream.settled_invalid_runs(time_s[-1]))

    def _learn_period(self, time_s: np.ndarray) -> None:
        """Lost reports lengthen some steps; a new rate changes all of them."""
        step_s = np.diff(time_s)
        if self._period_s and (len(step_s) < _LEAST_REPORTS - 1 or 0.9 < step_s.min() / self._period_s < 1.1):
            return
        usual_s = np.sort(step_s)[len(step_s) // 4]
        period_s = float(step_s[np.abs(step_s - usual_s) < 0.3 * usual_s].mean())
        period_s = 1 / round(1 / period_s) if period_s < 1 else round(period_s)
        if not 0.9 < self._period_s / period_s < 1.1:
            self._period_s = period_s

    def _emit(self, event: PmuEvent) -> None:
        self._recent.append(event)
        self._emit_to(event)

    def _emit_unexplained(self, invalid_runs: list[PmuEvent]) -> None:
        """A PMU may mark the reports around a sudden change as invalid. They belong to that event."""
        for run in invalid_runs:
            known = [*self._recent, *(each for each in self.in_progress() if each.kind in GRID_KINDS)]
            first_s, last_s = run.start_s - self._period_s, run.end_s + self._period_s
            is_edge = any(first_s <= at_s <= last_s for each in known for at_s in (each.start_s, each.end_s))
            if not is_edge or run.value > longest_hole_s(self._period_s):
                self._emit_to(run)

    def in_progress(self) -> list[PmuEvent]:
        events = self._stream.in_progress() + (self._grid.in_progress() if self._grid else [])
        return [event for event in events if event]

    def pause(self) -> None:
        """The PMU is silent: judge what it sent last."""
        self._take_waiting()
        if self._grid:
            self._grid.close()
        self._emit_unexplained(self._stream.settled_invalid_runs())

    def close(self) -> None:
        for run in self._timeline.finish():
            self._queue(run)
        self._take_waiting()
        self._end_all()

    def _end_all(self) -> None:
        self._stream.close()
        self.pause()
        self._grid = None
