"""Turns the changing state of the PMUs into a few lines, for a log that is kept for months."""

import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from tinypmu.links.statistics import PmuStatistics
from tinypmu.report import utc

REPEAT_S = 60.0
_MAX_UNWRITTEN_LINES = 4096

_STRAYS = {
    "late": "came too late{delay}; lengthen --wait, or check its link and its clock",
    "duplicate": "came twice; check that no two devices share its ID code",
    "off_grid": "were stamped off its reporting grid; check its clock and its rate",
    "implausible": "had an implausible date and were set aside; check its GPS antenna",
}


@contextmanager
def log() -> Iterator[Callable[[str], None]]:
    """Yield a function that dates a line for standard error, and never blocks or fails.

    The log may be a paused terminal, a pipe that nobody reads, or a file on the disk that is full.
    """
    lines: queue.Queue[str] = queue.Queue(_MAX_UNWRITTEN_LINES)

    def put(line: str) -> None:
        with suppress(queue.Full):
            lines.put_nowait(line)

    def write() -> None:
        while line := lines.get():
            with suppress(OSError):
                print(line, file=sys.stderr, flush=True)

    writer = threading.Thread(target=write, name="tinypmu log", daemon=True)
    writer.start()
    try:
        yield lambda text: put(f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {text}")
    finally:
        put("")
        writer.join(2)


@dataclass
class _Entry:
    told: PmuStatistics
    missing: int = 0
    gap_end_s: float = 0.0


class Journal:
    """The first trouble of a kind is told at once; more of it is summed up once a minute."""

    def __init__(self, pmus: Iterable[int], note: Callable[[str], None]) -> None:
        self._note = note
        self._entries = {pmu: _Entry(PmuStatistics(pmu)) for pmu in pmus}
        self._counts: dict[tuple[int, str], int] = {}
        self._quiet_until_s: dict[tuple[int, str], float] = {}

    def add_gap(self, pmu: int, missing: int, end_s: float) -> None:
        entry = self._entries[pmu]
        entry.missing, entry.gap_end_s = entry.missing + missing, end_s

    def update(self, pmus: Iterable[PmuStatistics], now_s: float) -> None:
        for pmu in pmus:
            entry, name = self._entries[pmu.pmu], pmu.name
            if pmu.state != entry.told.state:
                self._note(f"{name} is {pmu.state}: {pmu.problem}" if pmu.problem else f"{name}: {pmu.state}")
                self._quiet_until_s.pop((pmu.pmu, "missing"), None)
            if pmu.last and entry.told.last and pmu.last.synchronised != entry.told.last.synchronised:
                self._note(f"{name}: clock {'locked' if pmu.last.synchronised else 'unlocked'}")
            for remark in pmu.remarks[len(entry.told.remarks) :]:
                self._note(f"{name}: {remark}")
            entry.told = pmu
            self._tell_counts(pmu, now_s)

    def sum_up(self, pmus: Iterable[PmuStatistics]) -> None:
        for pmu in pmus:
            self._tell_counts(pmu, math.inf)

    def _tell_counts(self, pmu: PmuStatistics, now_s: float) -> None:
        entry = self._entries[pmu.pmu]
        if count := self._news(pmu.pmu, "missing", entry.missing, now_s):
            self._note(f"{pmu.name}: gap, {count} reports missing before {utc(entry.gap_end_s)} UTC")
        for kind, text in _STRAYS.items():
            if count := self._news(pmu.pmu, kind, getattr(pmu, kind), now_s):
                delay = f", {pmu.delay_s:.2f} s after the quickest PMU's" if pmu.delay_s >= 0.01 else ""
                self._note(f"{pmu.name}: {count} reports {text.format(delay=delay)}")

    def _news(self, pmu: int, kind: str, total: int, now_s: float) -> int:
        count = total - self._counts.get((pmu, kind), 0)
        if count <= 0 or now_s < self._quiet_until_s.get((pmu, kind), now_s):
            return 0
        self._counts[pmu, kind], self._quiet_until_s[pmu, kind] = total, now_s + REPEAT_S
        return count
