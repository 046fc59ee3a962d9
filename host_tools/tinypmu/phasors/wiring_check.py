"""Remarks on reports that point to a mistake in a PMU's wiring or settings."""

import cmath
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence

from tinypmu.report import Report

_TURN = cmath.rect(1, 2 * math.pi / 3)
_STEADY_REPORTS = 10  # in a row, so that a transient or noise does not count
_PHASE_SETS = (("A", "B", "C"), ("R", "S", "T"), ("L1", "L2", "L3"))


class WiringCheck:
    """For one PMU. Each remark is made once."""

    def __init__(self, names: Sequence[str], nominal_hz: float, note: Callable[[str], None]) -> None:
        self._phase_sets, self._nominal_hz, self._note = _phase_sets(names), nominal_hz, note
        self._runs: Counter[str] = Counter()

    def take(self, report: Report) -> None:
        for names in self._phase_sets:
            a, b, c = (report.phasors.get(name, 0) for name in names)
            positive, negative = a + _TURN * b + _TURN**2 * c, a + _TURN**2 * b + _TURN * c
            if self._has_held(names[0], abs(negative) > 4 * abs(positive)):
                self._note(f"the phase order of {', '.join(names)} is reversed; swap two of the phases")
        other_hz = 110 - self._nominal_hz
        if self._has_held("", report.valid and abs(report.freq_hz - other_hz) < 2):
            self._note(
                f"the nominal frequency is set to {self._nominal_hz:g} Hz on a {other_hz:g} Hz grid, "
                "so the angles spin; correct the setting"
            )

    def _has_held(self, key: str, holds: bool) -> bool:
        if self._runs[key] == _STEADY_REPORTS:
            return False
        self._runs[key] = self._runs[key] + 1 if holds else 0
        return self._runs[key] == _STEADY_REPORTS


def _phase_sets(names: Sequence[str]) -> list[list[str]]:
    """Triples whose names differ only in the phase, as VALPM, VBLPM and VCLPM do."""
    by_upper = {name.upper(): name for name in names}
    triples = (
        [name[: match.start()] + phase + name[match.end() :] for phase in phases]
        for name in by_upper
        for phases in _PHASE_SETS
        for match in re.finditer(phases[0], name)
    )
    return [[by_upper[name] for name in triple] for triple in triples if by_upper.keys() >= set(triple)]
