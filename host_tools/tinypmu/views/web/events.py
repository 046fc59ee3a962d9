"""The page's list of events: the detector's, and the branches that the estimator finds changed."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from tinypmu.gateway.events import EventWatch
from tinypmu.phasors.events import GRID_KINDS, PmuEvent
from tinypmu.phasors.events.event import NO_SIGNAL
from tinypmu.report import utc

MAX_LISTED = 50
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
        self._found: dict[tuple[str, str], Row] = {}
        self._over: deque[Row] = deque(maxlen=MAX_LISTED)

    def note_findings(self, findings: Mapping[tuple[str, str], str], time_s: float) -> None:
        """By branch and flag word, what that means."""
        for key in self._found.keys() - findings.keys():
            row = self._found.pop(key)
            text = f"{key[1]} for {max(time_s - row['time_s'], 0):.1f} s, then as in the grid file"
            self._over.append(row | {"text": text, "is_ongoing": False})
        for key, text in findings.items():
            new = {
                "time_s": time_s,
                "utc": date(time_s),
                "where": key[0],
                "is_grid": True,
                "is_ongoing": True,
            }
            self._found.setdefault(key, new)["text"] = text

    def rows(self) -> list[Row]:
        """The grid's that are still going on, then the others; the newest first."""
        rows = [*self._found.values(), *self._over]
        rows += [_row(group, True) for group in _disturbances(self._watch.in_progress)]
        rows += [_row(group, False) for group in _disturbances(self._watch.ended.copy())[:MAX_LISTED]]
        rows.sort(key=lambda row: (row["is_ongoing"] and row["is_grid"], row["time_s"]), reverse=True)
        return rows[:MAX_LISTED]
