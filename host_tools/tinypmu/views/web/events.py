"""The page's list of events: the detector's, and the branches that the estimator finds changed."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from tinypmu.gateway.events import EventWatch
from tinypmu.phasors.events import GRID_KINDS, PmuEvent
from tinypmu.report import utc

MAX_LISTED = 50
_BRIEF_S = 1.0  # the detector keeps a brief event open a little longer, in case more follows

Row = dict[str, Any]


def date(time_s: float) -> str:
    return utc(min(max(time_s, 0), 2**32))


def _row(event: PmuEvent, is_open: bool) -> Row:
    return {
        "time_s": event.start_s,
        "utc": date(event.start_s),
        "pmu": event.pmu,
        "where": f"PMU {event.pmu}",
        "text": event.summary,
        "is_grid": event.kind in GRID_KINDS,
        "is_ongoing": is_open and event.end_s - event.start_s >= _BRIEF_S,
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
        rows = [_row(event, True) for event in self._watch.in_progress] + list(self._found.values())
        rows += [_row(event, False) for event in self._watch.ended.copy()] + list(self._over)
        return sorted(
            rows, key=lambda row: (row["is_ongoing"] and row["is_grid"], row["time_s"]), reverse=True
        )[:MAX_LISTED]
