"""Lets through the reports whose times make sense, in rising order."""

import math
from collections.abc import Iterator

import numpy as np

from tinypmu.phasors.block import Block

_LEAP_S = 2.0
_BELIEVED_AFTER = 12  # reports
_REPEATED_S = 120.0  # files overlap, and a broker sends again, by less than this


class Timeline:
    """A leap in time is believed once enough reports follow it. Fewer are misdated, and are dropped."""

    def __init__(self) -> None:
        self._last_s: float | None = None
        self._held: Block | None = None

    def take(self, block: Block) -> Iterator[Block]:
        """A block starts earlier than the one before only if the PMU's clock was set back."""
        step_s = block.time_s[1:] - block.time_s[:-1]
        breaks = np.flatnonzero((step_s <= 0) | (step_s > _LEAP_S)) + 1
        if not len(breaks):
            yield from self._take_run(block)
            return
        for first, end in zip([0, *breaks], [*breaks, len(block)], strict=True):
            yield from self._take_run(block[first:end])

    def _take_run(self, run: Block) -> Iterator[Block]:
        ahead_s = math.inf if self._last_s is None else run.time_s[0] - self._last_s
        if self._last_s is not None and -_REPEATED_S < ahead_s <= 0:
            run, ahead_s = run[run.time_s > self._last_s], 0.0
            if not len(run):
                return
        if not 0 <= ahead_s <= _LEAP_S:
            run = self._after_held(run)
            if len(run) < _BELIEVED_AFTER:
                self._held = run
                return
            run = _without_strays(run)
        self._held, self._last_s = None, run.time_s[-1]
        yield run

    def _after_held(self, run: Block) -> Block:
        if self._held is None or self._held.channels != run.channels:
            return run
        return self._held[self._held.time_s < run.time_s[0]] + run

    def finish(self) -> Iterator[Block]:
        held, self._held = self._held, None
        if held is not None and len(held) > 1 and (self._last_s is None or held.time_s[0] > self._last_s):
            self._last_s = held.time_s[-1]
            yield held


def _without_strays(run: Block) -> Block:
    """A report or two, far ahead of all the rest, were misdated."""
    step_s = np.diff(run.time_s)
    leaps = np.flatnonzero(step_s[:2] > max(_LEAP_S, 10 * float(np.median(step_s))))
    return run[leaps[-1] + 1 :] if len(leaps) else run
