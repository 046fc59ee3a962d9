"""Wires the collector to the server, the recorder and the publisher."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tinypmu.align import DEFAULT_WAIT_S
from tinypmu.c37118 import ConfigurationFrame, DataFrame, PmuConfiguration
from tinypmu.errors import UserError
from tinypmu.gateway.concentrator import Concentrator
from tinypmu.gateway.journal import Journal
from tinypmu.gateway.recorder import Recorder
from tinypmu.gateway.server import Server
from tinypmu.links.address import DEFAULT_PORTS, LOOPBACK, parse_address
from tinypmu.links.collector import Collector
from tinypmu.links.statistics import PmuStatistics
from tinypmu.report import Snapshot

_REVIEW_S = 0.5
_REVIEWED_AT_ONCE = 20  # PMUs; frames get their turn in between
_LEAP_FLAGS = 0x70


@dataclass(frozen=True)
class Options:
    host: str = LOOPBACK
    port: int = DEFAULT_PORTS["tcp"]
    stream_id: int = 1
    wait_s: float = DEFAULT_WAIT_S
    full_scale: tuple[float, float] | None = None
    """Volts and amperes, for a stream of 16-bit integers."""
    record: Path | None = None
    publish: str | None = None


class Gateway:
    """Everything runs on the caller's event loop. `note` takes one line for the operator."""

    def __init__(self, sources: Mapping[int, str], options: Options, note: Callable[[str], None]) -> None:
        self._options, self._note = options, note
        self._collector = collector = Collector(sources, options.wait_s)
        self._concentrator = Concentrator(list(sources), options.stream_id, options.full_scale)
        self._server = Server(self._concentrator, options.stream_id, note)
        self._journal = Journal(sources, note)
        self._left_out: list[int] = []
        self._outlets: list[Any] = []
        collector.on_frame.append(self._learn)
        collector.on_snapshot.append(self._server.broadcast)
        collector.on_gap.append(self._journal.add_gap)
        if options.publish:
            if "://" not in options.publish or (address := parse_address(options.publish)).kind != "nats":
                raise UserError("--publish takes a broker; write it as nats://127.0.0.1:4222")
            from tinypmu.gateway.publisher import Publisher

            self._outlets.append(Publisher(address, collector.pmus_beside, note))
        if options.record:
            recorder = Recorder(options.record, note)
            collector.before_checkpoint.append(recorder.flush)
            self._outlets.append(recorder)
        collector.on_frame += [outlet.add for outlet in self._outlets]

    def on_snapshot(self, listener: Callable[[Snapshot], None]) -> None:
        """The listener is called on the event loop, after the clients have been served."""
        self._collector.on_snapshot.append(listener)

    def statistics(self) -> dict[int, PmuStatistics]:
        """By ID code. Safe to call from any thread."""
        return self._collector.statistics()

    def configuration(self, pmu: int) -> PmuConfiguration | None:
        """The PMU's channels as it last described them. Safe to call from any thread."""
        return self._collector.tallies[pmu].configuration

    async def run(self) -> None:
        """Serve until cancelled or, if every source is a file, until they have ended."""
        host = self._options.host
        async with self._server.listening(host, self._options.port) as port:
            place = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            self._note(f"serving ID code {self._options.stream_id} at tcp://{place}")
            jobs = [self._collector.run(), self._review(), *(outlet.run() for outlet in self._outlets)]
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                for task in tasks:  # the sources first, so that the outlets get everything
                    task.cancel()
                    await asyncio.wait([task])
                self._journal.sum_up(self.statistics().values())

    def _learn(self, pmu: int, frame: DataFrame | ConfigurationFrame) -> None:
        if isinstance(frame, DataFrame):
            self._concentrator.leap_flags = frame.time_quality & _LEAP_FLAGS
        else:
            self._concentrator.learn(frame.configuration, self._collector.pmus_beside(pmu))
            self._server.answer()

    async def _review(self) -> None:
        pmus = list(self._collector.tallies)
        while True:
            await asyncio.sleep(_REVIEW_S)
            self._server.answer()
            for start in range(0, len(pmus), _REVIEWED_AT_ONCE):
                some = self._collector.statistics(pmus[start : start + _REVIEWED_AT_ONCE])
                self._journal.update(some.values(), time.monotonic())
                await asyncio.sleep(0.005)
            if self._left_out != self._concentrator.left_out:
                self._left_out = self._concentrator.left_out
                self._note(f"a frame has no room for {len(self._left_out)} of the PMUs; use a second gateway")
