"""Each PMU's lowest and highest voltage between two samples of the trend, so that no sag slips through."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tinypmu.report import Report

_ALIKE = 0.5  # of the largest; below it lie the zero and negative sequences, and spare inputs
_LOOK_S = 1.0


@dataclass
class _Choice:
    names: set[str]
    level: float
    alike: set[str]
    looked_s: float


def _magnitude(phasor: complex) -> float:
    return math.hypot(phasor.real, phasor.imag)


class Magnitudes:
    """It follows those of a PMU's `candidates` that are, or have been, live in normal running."""

    def __init__(self, candidates: Callable[[Report], Sequence[str]]) -> None:
        self._candidates = candidates
        self._choices: dict[int, _Choice] = {}
        self._extremes: dict[int, tuple[float, float]] = {}

    def add(self, report: Report) -> None:
        choice, phasors = self._choices.get(report.pmu), report.phasors
        if choice is None or not 0 <= report.time_s - choice.looked_s < _LOOK_S:
            choice = self._choices[report.pmu] = self._choose(report, choice)
        low, high = self._extremes.get(report.pmu, (math.inf, -math.inf))
        for name in choice.names:
            if (size := _magnitude(phasors.get(name, math.nan))) < math.inf:
                low, high = size if size < low else low, size if size > high else high
        if low <= high:
            self._extremes[report.pmu] = low, high

    def take(self) -> dict[int, tuple[float, float]]:
        """By ID code, since the last call."""
        taken, self._extremes = self._extremes, {}
        return taken

    def _choose(self, report: Report, before: _Choice | None) -> _Choice:
        sizes = {name: _magnitude(report.phasors.get(name, math.nan)) for name in self._candidates(report)}
        level = max(filter(math.isfinite, sizes.values()), default=0.0)
        alike = {name for name, size in sizes.items() if size >= _ALIKE * level}
        if before is None or _ALIKE * level > before.level or not before.names <= sizes.keys():
            return _Choice(alike, level, alike, report.time_s)  # the first look, or the bus has come alive
        # A fault raises the negative sequence for a moment, so a newcomer must be seen twice.
        joined = alike & before.alike if level > _ALIKE * before.level else set()
        return _Choice(before.names | joined, before.level, alike, report.time_s)
