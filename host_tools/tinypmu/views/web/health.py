"""Each PMU's row of the page, in the words of the terminal views."""

import math
import time
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from typing import Any

from tinypmu.links.statistics import PmuStatistics
from tinypmu.report import Report
from tinypmu.views.pmus import MAX_LATENCY_S, _losses, _percent, _predictions, _state, clock_state
from tinypmu.views.web.numbers import rounded
from tinypmu_edge import status

_HELD_S = 3.0  # long enough to read an alarm that lasted one frame
_NOTED_SHARE = 0.01
_MEANINGS = {
    "incomplete": "incomplete: a channel is absent",
    "drifting": "drifting: its clock is further off than it says",
    "suspect": "suspect: its clock or another's is off",
    "inconsistent": "inconsistent: a disagreement is unexplained",
    "predicted": "predicted: samples are missing, so the values are no measurement",
}


def latency_s(pmu: PmuStatistics) -> float | None:
    """While it streams. The statistics give none beyond a day, which only a locked clock can claim."""
    if pmu.state != "streaming" or not pmu.last:
        return None
    if pmu.latency_s is None and pmu.last.synchronised and pmu.age_s is not None:
        return time.time() - pmu.age_s - pmu.last.time_s
    return pmu.latency_s


def is_measuring(report: Report) -> bool:
    """Some devices mark a dead channel's zeros as good, and send a frequency that means nothing."""
    return report.valid and (any(report.phasors.values()) or not report.phasors)


def _explained(word: str, note: str | None) -> str:
    """An estimator's note has the value found and the remedy; the commonest words are said more briefly."""
    if word.startswith("bad:"):
        return f"{word} disagrees with the others, and is left out"
    if note and word != "drifting":
        return f"{word}: {note}"
    return _MEANINGS.get(word, word)


class Health:
    """Alarms are what is wrong now; remarks are what has been, or does no harm."""

    def __init__(self, is_recording: bool) -> None:
        self._is_recording = is_recording
        self._flagged_s: dict[int, dict[str, float]] = defaultdict(dict)
        self._notes: dict[str, str] = {}
        self._losses: dict[int, list[str]] = {}
        self._lost_s: dict[int, float] = defaultdict(lambda: -math.inf)
        self._counted_s = -math.inf

    def note_flags(self, flags: Mapping[int, str], notes: Mapping[str, str]) -> None:
        self._notes.update(notes)
        for pmu, words in flags.items():
            self._flagged_s[pmu] |= dict.fromkeys(words.split(), time.monotonic())

    def rows(
        self, pmus: Iterable[PmuStatistics], clocks_us: Mapping[int, float], corrected: Container[int]
    ) -> list[dict[str, Any]]:
        now_s = time.monotonic()
        rows = [self._row(pmu, clocks_us.get(pmu.pmu), pmu.pmu in corrected, now_s) for pmu in pmus]
        self._counted_s = now_s
        return rows

    def _row(
        self, pmu: PmuStatistics, clock_us: float | None, is_corrected: bool, now_s: float
    ) -> dict[str, Any]:
        report = pmu.last if pmu.state == "streaming" else None
        # The counts say more than "missing", which also marks a slower PMU between its reports.
        words = [
            word
            for word, flagged_s in self._flagged_s[pmu.pmu].items()
            if now_s - flagged_s < _HELD_S and word not in ("missing", "unsynchronised")
        ]
        if report and not is_measuring(report):
            words.insert(0, "no signal" if report.valid else "invalid")
        if report and report.valid and report.predicted:
            words.insert(0, "predicted")
        if report and not report.synchronised:
            words.insert(0, "unsynchronised")
        alarms = [pmu.problem] if pmu.problem else []
        alarms += [_explained(word, self._notes.get(f"pmu{pmu.pmu}:{word}")) for word in dict.fromkeys(words)]
        late_s = None if self._is_recording else latency_s(pmu)
        if late_s is not None and abs(late_s) > MAX_LATENCY_S:
            alarms.append(
                "delayed: check its link and clock" if late_s > 0 else "dated ahead of this computer"
            )
        remarks = [*pmu.remarks, *(f"{each} so far" for each in _predictions(pmu))]
        if is_corrected and report and "suspect" not in words and {"unsynchronised", "drifting"} & set(words):
            remarks.append("clock error corrected")

        # Rows are made only while somebody looks, so an older count says nothing of the present.
        losses = _losses(pmu)
        if losses and losses != self._losses.get(pmu.pmu) and now_s - self._counted_s < _HELD_S:
            self._lost_s[pmu.pmu] = now_s
        self._losses[pmu.pmu] = losses
        if losses:
            is_losing = now_s - self._lost_s[pmu.pmu] < _HELD_S
            (alarms if is_losing else remarks).append("reports: " + ", ".join(losses))
        if report and _NOTED_SHARE <= (share := report.analogs.get(status.SAMPLES_MISSING, 0)) <= 1:
            remarks.append(f"{100 * share:.0f} % of samples missing")
        return {
            "pmu": pmu.pmu,
            "station": pmu.station,
            "state": _state(pmu),
            "hz": rounded(report.freq_hz, 4) if report and is_measuring(report) else None,
            "complete": _percent(pmu.completeness) if pmu.last else None,
            "latency_ms": None if late_s is None else rounded(1000 * late_s, 0),
            "clock": clock_state(report).replace(" us", " µs") if report else None,
            "clock_us": rounded(clock_us, 2) if report else None,
            "alarms": alarms,
            "remarks": remarks,
        }
