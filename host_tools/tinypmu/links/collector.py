"""Many sources on one event loop: frames in, snapshots and statistics out."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from tinypmu.align import DEFAULT_WAIT_S, Aligner
from tinypmu.c37118 import ConfigurationFrame, DataFrame, Event
from tinypmu.c37118.data import is_absent
from tinypmu.links.address import Address, parse_address
from tinypmu.links.arrival import ArrivalSorter
from tinypmu.links.link import Link
from tinypmu.links.playback import Playback
from tinypmu.links.statistics import BY_ARRIVAL_REMARK, PmuStatistics, Tally
from tinypmu.report import Snapshot

MAX_DELAY_S = 2.0
"""The most that is waited for a slower PMU, when the wait is learnt. Class M at 10 reports/s takes 0.7 s."""
_HOLD_S = 2.0  # frames that have waited longer for their configuration are no longer live


class Collector:
    """Listeners are called on the event loop and must not block it.

    A `wait_s` of None is learnt from the PMUs' delays. A collector that `relays` its PMUs, as a gateway's
    does, also asks them for the details in CFG-3, and sorts them by arrival while none has GPS time.
    """

    def __init__(
        self,
        sources: Mapping[int, str],
        wait_s: float | None = DEFAULT_WAIT_S,
        clock: Callable[[], float] = time.monotonic,
        relays: bool = True,
    ) -> None:
        self.on_snapshot: list[Callable[[Snapshot], None]] = []
        self.on_frame: list[Callable[[int, DataFrame | ConfigurationFrame], None]] = []
        """Hears each stream that carries PMUs of ours: their lowest ID code, and its frames as received."""
        self.before_checkpoint: list[Callable[[], Awaitable[None]]] = []
        """Each returns once it no longer needs a broker to send again what it has heard so far."""
        self.on_gap: list[Callable[[int, int, float], None]] = []
        """Hears the ID code, the number of reports missing, and the time of the first after them."""
        self.tallies = {pmu: Tally(pmu) for pmu in sources}
        wait_s, max_delay_s = (DEFAULT_WAIT_S, MAX_DELAY_S) if wait_s is None else (wait_s, 0.0)
        self._aligner = Aligner(sources, wait_s, max_delay_s=max_delay_s)
        self._sorter = ArrivalSorter(wait_s / 2) if relays else None
        self._clock = clock
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due_s = math.inf
        self._strangers: dict[int, list[int]] = {}
        self._failure: asyncio.Future[None] | None = None

        groups: dict[Address, list[int]] = defaultdict(list)
        for pmu, source in sources.items():
            groups[parse_address(source)].append(pmu)
        self.addresses = list(groups)
        self._links: dict[int, Link | Playback] = {}
        files = {address.path: groups.pop(address) for address in self.addresses if address.kind == "file"}
        if played := [pmu for pmus in files.values() for pmu in pmus]:
            self._links |= dict.fromkeys(played, Playback(list(files), self._receiver(played)))
        for address, pmus in groups.items():
            link = Link(address, self._receiver(pmus), pmus, _HOLD_S, self.before_checkpoint, relays)
            self._links |= dict.fromkeys(pmus, link)

    async def run(self) -> None:
        """Return only if every source is a file, once they have ended."""
        self._failure = asyncio.get_running_loop().create_future()
        tasks = [asyncio.create_task(link.run()) for link in dict.fromkeys(self._links.values())]
        everything: asyncio.Future[Any] = asyncio.gather(*tasks)
        try:
            done, _ = await asyncio.wait([everything, self._failure], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
            self._emit(self._aligner.flush())
        finally:
            for task in (*tasks, self._failure, self._timer):
                if task:
                    task.cancel()
            await asyncio.gather(everything, *tasks, return_exceptions=True)

    def statistics(self, pmus: Iterable[int] | None = None) -> dict[int, PmuStatistics]:
        """Safe to call from any thread."""
        now_s = time.time()
        return {pmu: self._describe(self.tallies[pmu].statistics(now_s)) for pmu in pmus or self.tallies}

    def pmus_beside(self, pmu: int) -> set[int]:
        """Those that are read from the same source. It may carry others, which we take from elsewhere."""
        return {other for other, link in self._links.items() if link is self._links[pmu]}

    def _describe(self, counted: PmuStatistics) -> PmuStatistics:
        pmu = counted.pmu
        link, strays = self._links[pmu], self._aligner.strays[pmu]
        state, problem = counted.state, link.problem
        is_stranger = not self.tallies[pmu].configuration and pmu in self._strangers
        if is_stranger and link.state in ("streaming", "ended"):
            others = ", ".join(map(str, self._strangers[pmu][:8]))
            state = "ended" if link.state == "ended" else "silent"
            problem = f"{link.name} carries PMU {others}, not {pmu}; correct the id"
        elif link.state in ("down", "ended") or (link.state == "connecting" and counted.last):
            state = "down" if link.state == "connecting" else link.state
        elif state == "streaming":
            problem = None
        elif state == "silent":
            problem = problem or f"{link.name} sends nothing for PMU {pmu}; check the device and its link"
        return replace(
            counted,
            source=link.name,
            state=state,
            problem=problem,
            delay_s=self._aligner.delay_s(pmu),
            late=strays.late,
            duplicate=strays.duplicate,
            off_grid=strays.off_grid,
            implausible=strays.misdated,
        )

    def _receiver(self, pmus: list[int]) -> Callable[[list[Event]], None]:
        return partial(self._receive, {pmu: self.tallies[pmu] for pmu in pmus}, {})

    def _receive(self, tallies: dict[int, Tally], our_streams: dict[int, int], events: list[Event]) -> None:
        now_s, arrived_s = self._clock(), time.time()
        for event in events:
            if type(event) is ConfigurationFrame and event.in_force:
                self._configure(tallies, our_streams, event)
            elif type(event) is not DataFrame:
                continue
            if event.stream_id not in our_streams:
                continue
            for listener in self.on_frame:
                listener(our_streams[event.stream_id], event)
            for report in event.reports if type(event) is DataFrame else ():
                tally = tallies.get(report.pmu)
                if tally is None or is_absent(report):
                    continue
                if missing := tally.add(report, arrived_s):
                    for hear_gap in self.on_gap:
                        hear_gap(report.pmu, missing, report.time_s)
                placed = (
                    self._sorter.place(report, tally.rate_hz, now_s, arrived_s) if self._sorter else report
                )
                if placed is not report:
                    tally.remark(BY_ARRIVAL_REMARK)
                if snapshots := self._aligner.add(placed, now_s):
                    self._emit(snapshots)
        self._set_timer()

    def _configure(
        self, tallies: dict[int, Tally], our_streams: dict[int, int], frame: ConfigurationFrame
    ) -> None:
        configuration = frame.configuration
        ours = [pmu for pmu in configuration.pmus if pmu.pmu in tallies]
        our_streams.pop(frame.stream_id, None)
        if ours:
            our_streams[frame.stream_id] = min(pmu.pmu for pmu in ours)
        for pmu in ours:
            tallies[pmu.pmu].configuration, tallies[pmu.pmu].rate_hz = pmu, configuration.rate_hz
            self._aligner.set_rate(pmu.pmu, configuration.rate_hz)
        if len(ours) < len(configuration.pmus):
            others = [pmu.pmu for pmu in configuration.pmus if pmu.pmu not in tallies]
            self._strangers |= dict.fromkeys(tallies, others)

    def _emit(self, snapshots: list[Snapshot]) -> None:
        for snapshot in snapshots:
            for listener in self.on_snapshot:
                listener(snapshot)

    def _set_timer(self) -> None:
        due_s = self._aligner.deadline_s
        if due_s < self._timer_due_s:
            if self._timer:
                self._timer.cancel()
            self._timer_due_s = due_s
            self._timer = asyncio.get_running_loop().call_later(due_s - self._clock(), self._wait_is_over)

    def _wait_is_over(self) -> None:
        # If we are behind, later waits end only after the sources have been read once more.
        now_s, self._timer_due_s = min(self._clock(), self._timer_due_s), math.inf
        try:
            self._emit(self._aligner.poll(now_s))
        except Exception as error:  # asyncio would log it and go on
            if self._failure and not self._failure.done():
                self._failure.set_exception(error)
        self._set_timer()
