"""A stretch of time, from its start up to but not including its end."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime
from numbers import Real
from typing import Self

import numpy as np

from tinypmu.errors import UserError
from tinypmu.report import utc
from tinypmu.tables.cells import parse_date

Moment = str | float | date | np.datetime64 | None

_LAST_S = 1e11  # the year 5138; a larger count is in smaller units
_HALF_US = 5e-7  # times are good to the microsecond


@dataclass(frozen=True)
class Window:
    start_s: float = -math.inf
    end_s: float = math.inf

    @classmethod
    def of(cls, start: Moment, end: Moment) -> Self:
        window = cls(_seconds(start, "start", -math.inf), _seconds(end, "end", math.inf))
        if window.end_s <= window.start_s:
            raise UserError(f"the end, {end}, is not after the start, {start}; correct one of them")
        return window

    @property
    def is_whole(self) -> bool:
        return self == Window()

    def widened(self, before_s: float, after_s: float) -> "Window":
        return Window(self.start_s - before_s, self.end_s + after_s)

    def holds(self, time_s: np.ndarray) -> np.ndarray:
        return (time_s >= self.start_s - _HALF_US) & (time_s < self.end_s - _HALF_US)

    def touches(self, first_s: float, last_s: float) -> bool:
        return last_s >= self.start_s - _HALF_US and first_s < self.end_s - _HALF_US

    def __str__(self) -> str:
        edges = (("from", self.start_s), ("up to", self.end_s))
        return " ".join(f"{word} {utc(time_s)}" for word, time_s in edges if math.isfinite(time_s)) + " UTC"


def _seconds(moment: Moment, what: str, default: float) -> float:
    """ISO 8601, which is UTC unless it names a zone, or Unix seconds."""
    if moment is None:
        return default
    text = str(moment).strip()
    try:
        if isinstance(moment, Real) or re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE]\+?\d+)?", text):
            seconds = float(text)
        elif isinstance(moment, datetime):
            seconds = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        else:
            seconds = _from_text(text)
    except (ValueError, OverflowError):
        seconds = math.nan
    if not 0 <= seconds < _LAST_S:
        raise UserError(
            f"the {what} is {text[:40]!r}; give a time such as 2026-12-31T23:59:30Z, or Unix seconds"
        )
    return seconds


def _from_text(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return (parse_date(text) or (math.nan,))[0]
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
