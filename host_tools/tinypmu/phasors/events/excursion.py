"""Makes one event of the many reports and crossings that one disturbance takes past a threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tinypmu.phasors.events.event import Emit, PmuEvent

UNSETTLED = 0.5
"""Of the threshold. An event stays open above it, so that the next swing joins it."""
_LONGEST_HOLD_S = 10.0  # a period of the slowest oscillation


@dataclass(slots=True)
class Instants:
    """The times of some reports, and what each stands for: it begins earlier after a short hole."""

    time_s: np.ndarray
    begins_s: np.ndarray
    period_s: float


class Excursion:
    """Sizes are in units of the threshold, so 1 passes it."""

    def __init__(self, pmu: int, kind: str, unit: str, hold_s: float, emit: Emit) -> None:
        self._pmu, self.kind, self._unit, self._hold_s, self._emit = pmu, kind, unit, hold_s, emit
        self.start_s: float | None = None
        self._end_s = self._unsettled_s = -math.inf
        self._was_beyond = False
        self._peak, self._value, self._channel = 0.0, 0.0, ""

    def follow(
        self,
        instants: Instants,
        size: np.ndarray,
        value: np.ndarray,
        channel: Sequence[str],
        unrest: np.ndarray,
        proof: np.ndarray | None = None,
    ) -> None:
        """`size` gives the start and end, `unrest` holds it open, and the largest `proof` picks the value.

        An excursion whose proof stays under 1 is no event.
        """
        columns = (size, unrest, size if proof is None else proof)
        rows = zip(*(array.tolist() for array in (instants.time_s, instants.begins_s, *columns)), strict=True)
        for row, (time_s, begins_s, own_size, own_unrest, own_proof) in enumerate(rows):
            if self._was_beyond:
                self._end_s = self._unsettled_s = begins_s
            self._was_beyond = own_size >= 1
            if own_unrest >= UNSETTLED:
                self._unsettled_s = time_s
            if self._was_beyond:
                self.start_s = begins_s if self.start_s is None else self.start_s
                self._end_s = time_s + instants.period_s
                if own_proof > self._peak:
                    self._peak, self._value, self._channel = own_proof, float(value[row]), channel[row]
            elif time_s - self._unsettled_s > self._hold_s or time_s - self._end_s > _LONGEST_HOLD_S:
                self.close()

    @property
    def event(self) -> PmuEvent | None:
        if self.start_s is None or self._peak < 1:
            return None
        return PmuEvent(
            self.start_s, self._end_s, self._pmu, self.kind, self._channel, self._value, self._unit
        )

    def close(self) -> None:
        if self.start_s is not None:
            if event := self.event:
                self._emit(event)
            self.drop()

    def drop(self) -> None:
        self.start_s, self._peak, self._was_beyond = None, 0.0, False


def instants_of(time_s: np.ndarray, before_s: float, period_s: float) -> Instants:
    """A step invalidates the reports on both sides of it, so it is dated to the middle of their hole."""
    hole_s = np.diff(time_s, prepend=before_s) - period_s
    is_short = (hole_s > period_s / 2) & (hole_s <= longest_hole_s(period_s))
    return Instants(time_s, time_s - np.where(is_short, hole_s / 2, 0), period_s)


def longest_hole_s(period_s: float) -> float:
    """What one step can invalidate: a class M window, with some margin."""
    return max(0.35, min(16 * period_s, 1.6), 1.5 * period_s)
