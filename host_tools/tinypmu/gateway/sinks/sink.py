"""What the sinks share: the choice of readings, bounded queues, retries, and a count of what is lost.

The stream only appends to a queue. A record becomes text when it is sent, one record for each turn of
the event loop, so frames always come first; a sink that cannot keep up loses its oldest records.
"""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from typing import Literal, NamedTuple

from tinypmu.align import YEAR_2001_S
from tinypmu.c37118 import PmuConfiguration
from tinypmu.errors import Note, UserError
from tinypmu.gateway.journal import REPEAT_S
from tinypmu.gateway.sinks import records
from tinypmu.gateway.sinks.address import SinkAddress
from tinypmu.links.statistics import PmuStatistics
from tinypmu.phasors.events import PmuEvent
from tinypmu.report import Snapshot

MAX_WAITING = 50_000
MAX_WAITING_EVENTS = 10_000
HEALTH_S = 10.0
TIMEOUT_S = 10.0
_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 5.0
_FAREWELL_S = 2.0
_ROUNDING_S = 1e-4  # of a timestamp, which may fall just before its instant

Kind = Literal["phasors", "health", "events"]
Configurations = Callable[[int], PmuConfiguration | None]


class Record(NamedTuple):
    kind: Kind
    pmu: int
    configuration: PmuConfiguration | None
    time_s: float
    queued_s: float
    values: Callable[[], records.Values]

    @property
    def station(self) -> str:
        return self.configuration.station if self.configuration else ""


Send = Callable[[list[Record]], Awaitable[None]]


class Sink(ABC):
    batch_records: int
    pause_s = 0.0
    """After a batch that emptied the queue, so that the next is worth sending."""
    shelf_s = math.inf
    """Readings and health that have waited longer are dropped."""

    def __init__(self, address: SinkAddress, configurations: Configurations, note: Note) -> None:
        self.address, self._configurations, self._note = address, configurations, note
        self.lost = 0
        self._waiting: deque[Record] = deque(maxlen=MAX_WAITING)
        self._events: deque[Record] = deque(maxlen=MAX_WAITING_EVENTS)  # which no reading may push out
        self._in_flight: list[Record] = []
        self._slots: dict[int, int] = {}
        self._health_told: dict[int, tuple[object, float]] = {}
        self._has_work, self._is_closing = asyncio.Event(), asyncio.Event()
        self._problem: str | None = None
        self._is_working = False
        self._quiet_until_s = -math.inf

    @abstractmethod
    def connected(self) -> AbstractAsyncContextManager[Send]:
        """After a UserError from it or its `Send`, it is opened again for what is left of the batch."""

    def add_snapshot(self, snapshot: Snapshot) -> None:
        """Take each PMU's first report of every period, so that all are of one instant."""
        slot = math.floor((snapshot.time_s + _ROUNDING_S) * self.address.rate_hz)
        # No dashboard looks at 1970, so this computer's clock stands in for those that were never set.
        time_s = snapshot.time_s if snapshot.time_s >= YEAR_2001_S else time.time()
        for pmu, report in snapshot.reports.items():
            if self._slots.get(pmu) != slot and self.address.rate_hz:
                self._slots[pmu] = slot
                self._put("phasors", pmu, time_s, partial(records.reading, report))

    def add_health(self, pmus: Iterable[PmuStatistics], is_last: bool = False) -> None:
        """Pass it on when it has changed, every `HEALTH_S`, and at the end."""
        now_s = time.monotonic()
        for pmu in pmus:
            condition = pmu.state, pmu.last and (pmu.last.valid, pmu.last.synchronised)
            told, told_s = self._health_told.get(pmu.pmu, (None, 0.0))
            if is_last or condition != told or now_s - told_s >= HEALTH_S:
                self._health_told[pmu.pmu] = condition, now_s
                self._put("health", pmu.pmu, time.time(), partial(records.health, pmu, self.lost))

    def add_event(self, event: PmuEvent, is_ongoing: bool) -> None:
        self._put("events", event.pmu, event.start_s, partial(records.happening, event, is_ongoing))

    def lose(self, count: int, why: str) -> None:
        self.lost += count
        if time.monotonic() >= self._quiet_until_s:
            self._quiet_until_s = time.monotonic() + REPEAT_S
            self._note(f"{self.address.name}: losing records, {self.lost} so far: {why}")

    async def run(self) -> None:
        """Once cancelled, go on for a moment to send what is left."""
        task = asyncio.create_task(self._keep_sending())
        try:
            await asyncio.shield(task)
        finally:
            self._is_closing.set()
            self._has_work.set()
            await asyncio.wait([task], timeout=_FAREWELL_S)
            task.cancel()
            await asyncio.wait([task], timeout=_FAREWELL_S)
            if unsent := self.lost + len(self._waiting) + len(self._events) + len(self._in_flight):
                self._note(f"{self.address.name}: {unsent} records were lost in all")

    def _put(self, kind: Kind, pmu: int, time_s: float, values: Callable[[], records.Values]) -> None:
        queue = self._events if kind == "events" else self._waiting
        if len(queue) == queue.maxlen:
            self.lose(1, "its queue is full" + ("" if self._problem else "; lower ?rate="))
        queue.append(Record(kind, pmu, self._configurations(pmu), time_s, time.monotonic(), values))
        self._has_work.set()

    async def _keep_sending(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            try:
                async with self.connected() as send:
                    return await self._send_all(send)
            except UserError as error:
                problem = str(error).partition("(")[0]  # its details may differ at each try
                if problem != self._problem:
                    self._note(f"{self.address.name}: {error}")
                retry_s = _FIRST_RETRY_S if self._is_working else min(2 * retry_s, _LAST_RETRY_S)
                self._problem, self._is_working = problem, False
                self._drop_stale()
            if self._is_closing.is_set():
                return
            with suppress(TimeoutError):  # the end is worth one more try
                await asyncio.wait_for(self._is_closing.wait(), retry_s)

    async def _send_all(self, send: Send) -> None:
        while True:
            self._has_work.clear()
            self._drop_stale()
            for queue in (self._events, self._waiting):
                room = self.batch_records - len(self._in_flight)
                self._in_flight += [queue.popleft() for _ in range(min(room, len(queue)))]
            if not self._in_flight:
                if self._is_closing.is_set():
                    return
                await self._has_work.wait()
                continue
            await send(self._in_flight)
            self._in_flight = []
            if self._problem:
                self._note(f"{self.address.name}: sending again; {self.lost} records lost so far")
                self._health_told.clear()  # a broker may have forgotten it
            elif not self._is_working:
                self._note(f"{self.address.name}: sending {self.address.rate_hz:g} readings/s of each PMU")
            self._problem, self._is_working = None, True
            if not (self._waiting or self._is_closing.is_set()):
                await asyncio.sleep(self.pause_s)

    def _drop_stale(self) -> None:
        since_s, count = time.monotonic() - self.shelf_s, len(self._waiting) + len(self._in_flight)
        self._in_flight = [
            each for each in self._in_flight if each.kind == "events" or each.queued_s > since_s
        ]
        while self._waiting and self._waiting[0].queued_s <= since_s:
            self._waiting.popleft()
        if stale := count - len(self._waiting) - len(self._in_flight):
            self.lose(stale, f"they have waited over {self.shelf_s:g} s")
