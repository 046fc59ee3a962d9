"""Files that stand in for live sources, played together at the pace of their dates."""

import asyncio
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tinypmu.c37118 import DataFrame, Event
from tinypmu.links.files import merge_by_time, read_files
from tinypmu.links.link import State

_MAX_PAUSE_S = 1.0


class Playback:
    problem: str | None = None

    def __init__(self, paths: list[str], deliver: Callable[[list[Event]], None]) -> None:
        self.name = ", ".join(paths)
        self.state: State = "streaming"
        self._events: Iterator[Event] = merge_by_time(read_files(Path(path)) for path in paths)
        self._deliver = deliver

    async def run(self) -> None:
        due_s, newest_s = time.monotonic(), None
        for event in self._events:
            if type(event) is DataFrame and event.reports:
                time_s = event.reports[0].time_s
                if newest_s is None or not -_MAX_PAUSE_S < time_s - newest_s <= 0:
                    due_s += 0.0 if newest_s is None else min(max(time_s - newest_s, 0.0), _MAX_PAUSE_S)
                    newest_s = time_s
                    await asyncio.sleep(due_s - time.monotonic())
            self._deliver([event])
        self.state = "ended"
