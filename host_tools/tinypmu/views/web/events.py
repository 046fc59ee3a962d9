"""The page's list of events: the detector's, and what the estimator finds in the grid."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from tinypmu.gateway.events import EventWatch
from tinypmu.phasors.events import GRID_KINDS, PmuEvent
from tinypmu.phasors.events.event import NO_SIGNAL
from tinypmu.report import utc

MAX_LISTED = 50
_OF_BRANCHES = ("open", "closed", "tap", "shift", "impedance")
_FLEETING_S = 0.05  # the estimator may try a cause for a frame
_TOGETHER_S = 0.25
_BRIEF_S = 1.0  # the detector keeps a brief event open a little longer, in case more follows

Row = dict[str, Any]


def date(time_s: float) -> str:
    return utc(min(max(time_s, 0), 2**32))


def _is_of_the_grid(event: PmuEvent) -> bool:
    return event.kind in GRID_KINDS or (event.kind, event.channel) == ("gap", NO_SIGNAL)


def _severity(event: PmuEvent) -> float:
    if event.kind in ("sag", "interruption"):
        return -event.value
    if event.kind == "frequency":
        return min(abs(event.value - 50), abs(event.value - 60))
    return event.amplitude or abs(event.value)


def _disturbances(events: Iterable[PmuEvent]) -> list[list[PmuEvent]]:
    """What several PMUs saw of one kind at one time belongs together. The newest come first."""
    groups: list[list[PmuEvent]] = []
    latest: dict[str, list[PmuEvent]] = {}
    for event in sorted(events, key=lambda event: -event.start_s):
        group = latest.get(event.kind) if event.kind in GRID_KINDS else None
        if group and group[0].start_s - event.start_s <= _TOGETHER_S and group[0].pmu != event.pmu:
            group.append(event)
        else:
            groups.append([event])
            latest[event.kind] = groups[-1]
    return groups


def _row(events: list[PmuEvent], are_open: bool) -> Row:
    """It describes the worst."""
    worst, others = max(events, key=_severity), len({event.pmu for event in events}) - 1
    return {
        "time_s": events[-1].start_s,
        "utc": date(events[-1].start_s),
        "pmu": worst.pmu,
        "where": f"PMU {worst.pmu}" + (f" and {others} more" if others else ""),
        "text": worst.summary,
        "is_grid": _is_of_the_grid(worst),
        "is_ongoing": are_open and worst.end_s - worst.start_s >= _BRIEF_S,
    }


class EventList:
    def __init__(self, watch: EventWatch) -> None:
        self._watch = watch
        self._found: dict[str, Row] = {}
        self._over: deque[Row] = deque(maxlen=MAX_LISTED)

    def note_findings(self, notes: Mapping[str, str], time_s: float) -> None:
        """From an estimate's notes, by flag word. Those about a PMU are among its alarms instead."""
        for word in self._found.keys() - notes.keys():
            row = self._found.pop(word)
            if (lasted_s := time_s - row["time_s"]) >= _FLEETING_S:
                text = f"{word.partition(':')[0]} for {lasted_s:.1f} s, then cleared"
                self._over.append(row | {"text": text, "is_ongoing": False})
        for word, text in notes.items():
            if word not in self._found and not word.startswith(("pmu", "unchecked")):
                kind, _, name = word.partition(":")
                where = f"{'Branch' if kind in _OF_BRANCHES else 'Bus'} {name}" if name else "Estimator"
                since = {"time_s": time_s, "utc": date(time_s), "where": where}
                self._found[word] = since | {"is_grid": True, "is_ongoing": True}
            if word in self._found:
                self._found[word]["text"] = text

    def rows(self) -> list[Row]:
        """The grid's that are still going on, then the others; the newest first."""
        rows = [*self._found.values(), *self._over]
        rows += [_row(group, True) for group in _disturbances(self._watch.in_progress)]
        rows += [_row(group, False) for group in _disturbances(self._watch.ended.copy())[:MAX_LISTED]]
        rows.sort(key=lambda row: (row["is_ongoing"] and row["is_grid"], row["time_s"]), reverse=True)
        return rows[:MAX_LISTED]
