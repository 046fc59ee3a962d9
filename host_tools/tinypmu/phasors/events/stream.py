"""Events in what a PMU says of itself: gaps, lost time and digital changes."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from tinypmu.phasors.block import Block
from tinypmu.phasors.events.event import INVALID, NO_SIGNAL, Emit, PmuEvent
from tinypmu_edge.status import SAMPLES_MISSING

_BOUNCE_S = 0.1
_DEAD_SHARE = 0.1  # of the last valid voltage
_SETTLED_S = 3.0  # after which the grid events around a gap are known
_CLOCK_SET_S = 3600.0  # an unsynchronised PMU that leaps further has only learnt the date


class StreamWatch:
    def __init__(self, pmu: int, least_gap_s: float, emit: Emit) -> None:
        self._pmu, self._least_gap_s, self._emit = pmu, least_gap_s, emit
        self._next_s: float | None = None
        """When the next report is due."""
        self._period_s = self._step_s = 0.0
        self._gap: PmuEvent | None = None
        self._lost_since_s: float | None = None
        self._invalid_since_s: float | None = None
        self._has_measured = self._is_dead = False
        self._last_measured: Block | None = None
        self._invalid_runs: deque[PmuEvent] = deque()
        self._bits: dict[str, int] = {}
        self._words = b""
        self._changes: dict[str, PmuEvent] = {}

    def take(self, block: Block, period_s: float, is_plain: bool) -> None:
        """`is_plain` says that every report is measured and synchronised."""
        if self._next_s is not None:
            self._next_s += period_s - self._period_s
        time_s, self._period_s = block.time_s, period_s
        first_s = time_s[0] if self._next_s is None else self._next_s
        is_whole = time_s[-1] - first_s < (len(block) - 0.5) * period_s
        is_open = self._lost_since_s is not None or self._invalid_since_s is not None
        if is_plain and is_whole and not is_open and not self._gap:
            self._next_s, self._step_s, self._has_measured = time_s[-1] + period_s, period_s, True
        else:
            self._follow(block)
        if is_plain:
            self._last_measured = block
        if block.channels.bits:
            self._follow_bits(block if is_plain else block[block.valid])

    def _follow(self, block: Block) -> None:
        columns = block.time_s, block.synchronised, block.measured, self._dead(block)
        for time_s, is_synchronised, is_measured, is_dead in zip(*(c.tolist() for c in columns), strict=True):
            if self._next_s is not None:
                self._note_step(self._next_s, time_s)
            self._next_s = time_s + self._period_s

            if is_synchronised and self._lost_since_s is not None:
                self._emit(self._span("unsynchronised", "", self._lost_since_s, time_s))
                self._lost_since_s = None
            elif not is_synchronised and self._lost_since_s is None:
                self._lost_since_s = time_s
            if is_measured:
                self._end_invalid(time_s)
                self._has_measured = True
            elif self._invalid_since_s is None:
                self._invalid_since_s, self._is_dead = time_s, is_dead
            else:
                self._is_dead |= is_dead

    def _note_step(self, due_s: float, time_s: float) -> None:
        """A gap waits for the next report, since two equal steps in a row are a new reporting rate."""
        step_s = time_s - due_s + self._period_s
        is_rate, self._step_s = abs(step_s - self._step_s) < self._period_s / 4, step_s
        gap, self._gap = self._gap, None
        if gap and not is_rate:
            self._emit(gap)
        if self._lost_since_s is not None and time_s - due_s > _CLOCK_SET_S:
            self.close()
        elif not is_rate and self._is_gap(time_s - due_s):
            self._end_invalid(due_s)
            self._gap = self._span("gap", "", due_s, time_s)

    def _dead(self, block: Block) -> np.ndarray:
        """Our firmware marks a dead input invalid, and tells it from lost samples by SAMPLES_MISSING."""
        channels = block.channels
        before = self._last_measured = block[block.measured] if block.measured.any() else self._last_measured
        if before is None or before.channels != channels or SAMPLES_MISSING not in channels.analogs:
            return np.zeros(len(block), bool)
        voltages = [channels.phasors.index(name) for name in channels.voltages]
        level = np.abs(before.phasors[:, voltages]).max(initial=0)
        is_low = np.abs(block.phasors[:, voltages]).max(axis=1, initial=0) < _DEAD_SHARE * level
        return is_low & (block.analogs[:, channels.analogs.index(SAMPLES_MISSING)] < 0.5)

    def _is_gap(self, seconds: float) -> bool:
        return (
            round(seconds / self._period_s) * self._period_s >= max(self._least_gap_s, self._period_s) * 0.99
        )

    def _span(self, kind: str, channel: str, start_s: float, end_s: float) -> PmuEvent:
        return PmuEvent(start_s, end_s, self._pmu, kind, channel, round(end_s - start_s, 6), "s")

    def _invalid_run(self, end_s: float) -> PmuEvent | None:
        """A PMU's first seconds are invalid while its window fills, and that is no event."""
        if self._invalid_since_s is None:
            return None
        seconds = end_s - self._invalid_since_s
        is_gap = self._is_gap(seconds) and (self._has_measured or seconds > _SETTLED_S)
        cause = NO_SIGNAL if self._is_dead else INVALID
        return self._span("gap", cause, self._invalid_since_s, end_s) if is_gap else None

    def _end_invalid(self, end_s: float) -> None:
        if run := self._invalid_run(end_s):
            self._invalid_runs.append(run)
        self._invalid_since_s = None

    def settled_invalid_runs(self, now_s: float = math.inf) -> list[PmuEvent]:
        """The caller emits those that are not the edge of a grid event."""
        runs = []
        while self._invalid_runs and self._invalid_runs[0].end_s + 2 * _SETTLED_S < now_s:
            runs.append(self._invalid_runs.popleft())
        return runs

    def _follow_bits(self, block: Block) -> None:
        if not len(block):
            return
        if block.words.tobytes() != self._words * len(block):
            names, bits = [name for name, *_ in block.channels.bits], block.bits
            before = [self._bits.get(name, bit) for name, bit in zip(names, bits[0], strict=True)]
            for row, column in np.argwhere(np.diff(bits, axis=0, prepend=[before])):
                self._change(names[column], float(block.time_s[row]), float(bits[row, column]))
            self._bits, self._words = dict(zip(names, bits[-1], strict=True)), block.words[-1].tobytes()
        for name in [
            name for name, each in self._changes.items() if each.end_s + _BOUNCE_S < block.time_s[-1]
        ]:
            self._emit(self._changes.pop(name))

    def _change(self, name: str, time_s: float, state: float) -> None:
        earlier = self._changes.get(name)
        if earlier and time_s - earlier.end_s < _BOUNCE_S * 0.99:
            self._changes[name] = replace(earlier, end_s=time_s)
            return
        if earlier:
            self._emit(earlier)
        self._changes[name] = PmuEvent(time_s, time_s, self._pmu, "digital", name, state, "")

    def in_progress(self) -> list[PmuEvent | None]:
        events: list[PmuEvent | None] = [*self._changes.values()]
        if self._next_s is not None and self._lost_since_s is not None:
            events.append(self._span("unsynchronised", "", self._lost_since_s, self._next_s))
        if self._next_s is not None and (run := self._invalid_run(self._next_s)):
            events.append(run if run.value > _SETTLED_S else None)
        return events

    def close(self) -> None:
        """What follows is no continuation of what came before."""
        if self._next_s is not None:
            self._end_invalid(self._next_s)
            if self._lost_since_s is not None:
                self._emit(self._span("unsynchronised", "", self._lost_since_s, self._next_s))
        for event in filter(None, [self._gap, *self._changes.values()]):
            self._emit(event)
        self._next_s = self._lost_since_s = self._gap = None
        self._has_measured, self._changes = False, {}
