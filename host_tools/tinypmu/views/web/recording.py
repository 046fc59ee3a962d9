"""A recording, played for the page at its own pace."""

import time
from collections.abc import Generator, Iterable
from dataclasses import replace

from tinypmu.links.statistics import PmuStatistics, Tally
from tinypmu.report import Snapshot

_MAX_PAUSE_S = 1.0


class Player:
    def __init__(self, pmus: Iterable[int]) -> None:
        self._tallies = {pmu: Tally(pmu) for pmu in pmus}
        self._time_s: float | None = None

    def play(self, snapshots: Iterable[Snapshot]) -> Generator[Snapshot, None, None]:
        due_s = 0.0
        for snapshot in snapshots:
            if self._time_s is None:
                due_s = time.monotonic()
            else:
                due_s += min(max(snapshot.time_s - self._time_s, 0), _MAX_PAUSE_S)
            time.sleep(max(due_s - time.monotonic(), 0))
            self._time_s = snapshot.time_s
            for pmu, report in snapshot.reports.items():
                tally = self._tallies[pmu]
                tally.learn_rate(report)
                tally.add(report, report.time_s)
            yield snapshot

    def statistics(self) -> dict[int, PmuStatistics]:
        """As they were at that moment of the recording, which keeps no arrival times."""
        described = {}
        for pmu, tally in self._tallies.items():
            counted = tally.statistics(self._time_s)
            problem = None if counted.state == "streaming" else "the recording has no reports of it here"
            described[pmu] = replace(counted, latency_s=None, problem=problem)
        return described
