"""Wires the collector to the server, the event detector, the recorder, the publisher and the sinks."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tinypmu.align import DEFAULT_WAIT_S
from tinypmu.c37118 import ConfigurationFrame, DataFrame, PmuConfiguration
from tinypmu.c37118.data import is_absent
from tinypmu.errors import UserError
from tinypmu.gateway.concentrator import Concentrator
from tinypmu.gateway.events import EventWatch
from tinypmu.gateway.journal import Journal
from tinypmu.gateway.recorder import Recorder
from tinypmu.gateway.server import Server
from tinypmu.links.address import DEFAULT_PORTS, LOOPBACK, parse_address
from tinypmu.links.collector import Collector
from tinypmu.links.statistics import PmuStatistics
from tinypmu.phasors.events import Thresholds
from tinypmu.report import Snapshot

if TYPE_CHECKING:
    from tinypmu.gateway.sinks.sink import Sink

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
    influx: str | None = None
    mqtt: str | None = None
    thresholds: Thresholds | None = None
    """For events; None gives the defaults."""


class Gateway:
    """Everything runs on the caller's event loop. `note` takes one line for the operator."""

    def __init__(self, sources: Mapping[int, str], options: Options, note: Callable[[str], None]) -> None:
        self._options, self._note = options, note
        self._collector = collector = Collector(sources, options.wait_s)
        self._concentrator = Concentrator(list(sources), options.stream_id, options.full_scale)
        self._server = Server(self._concentrator, options.stream_id, note)
        self._journal = Journal(sources, note)
        self.events = EventWatch(options.thresholds, note)
        self._left_out: list[int] = []
        self._unwatched: list[tuple[set[int], DataFrame]] = []
        self._final: dict[int, PmuStatistics] = {}
        self._streams: dict[int, set[int]] = {}
        self._outlets: list[Any] = []
        collector.on_frame.append(self._learn)
        collector.on_snapshot += [self._server.broadcast, self._watch]
        collector.on_gap.append(self._journal.add_gap)
        if options.publish:
            if "://" not in options.publish or (address := parse_address(options.publish)).kind != "nats":
                raise UserError("--publish takes a broker; write it as nats://127.0.0.1:4222")
            from tinypmu.gateway.publisher import Publisher

            self._outlets.append(Publisher(address, collector.pmus_beside, note))
        self._sinks = self._open_sinks()
        collector.on_snapshot += [sink.add_snapshot for sink in self._sinks]
        self.events.on_event += [sink.add_event for sink in self._sinks]
        if options.record:
            recorder = Recorder(options.record, note)
            collector.before_checkpoint.append(recorder.flush)
            self._outlets.append(recorder)
        collector.on_frame += [outlet.add for outlet in self._outlets]

    def _open_sinks(self) -> "list[Sink]":
        sinks: list[Sink] = []
        if self._options.influx is not None:
            from tinypmu.gateway.sinks.influx import InfluxSink

            sinks.append(InfluxSink(self._options.influx, self.configuration, self._note))
        if self._options.mqtt is not None:
            from tinypmu.gateway.sinks.mqtt import MqttSink

            sinks.append(MqttSink(self._options.mqtt, self.configuration, self._note))
        return sinks

    @property
    def plays_files(self) -> bool:
        return all(address.kind == "file" for address in self._collector.addresses)

    def on_snapshot(self, listener: Callable[[Snapshot], None]) -> None:
        """The listener is called on the event loop, after the clients have been served."""
        self._collector.on_snapshot.append(listener)

    def statistics(self) -> dict[int, PmuStatistics]:
        """By ID code. Safe to call from any thread."""
        return self._final or self._collector.statistics()

    def configuration(self, pmu: int) -> PmuConfiguration | None:
        """The PMU's channels as it last described them. Safe to call from any thread."""
        return self._collector.tallies[pmu].configuration

    async def run(self) -> None:
        """Serve until cancelled or, if every source is a file, until they have ended."""
        host, self._final = self._options.host, {}
        async with self._server.listening(host, self._options.port) as port:
            place = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            self._note(f"serving ID code {self._options.stream_id} at tcp://{place}")
            outlets = (outlet.run() for outlet in (*self._outlets, *self._sinks))
            jobs = [self._collector.run(), self._review(), *outlets]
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
            self._unwatched.append((self._streams[pmu], frame))
        else:
            self._watch()
            self._streams[pmu] = wanted = self._collector.pmus_beside(pmu)
            self._concentrator.learn(frame.configuration, wanted)
            for block in frame.configuration.pmus:
                if block.pmu in wanted:
                    self.events.describe(block)
            self._server.answer()

    def _watch(self, _: Snapshot | None = None) -> None:
        """Show the detector what has come, late reports too. It runs after the clients have been served."""
        for wanted, frame in self._unwatched:
            for report in frame.reports:
                if report.pmu in wanted and not is_absent(report):
                    self.events.add(report)
        self._unwatched.clear()

    async def _review(self) -> None:
        try:
            while True:
                await asyncio.sleep(_REVIEW_S)
                self._server.answer()
                self._watch()
                self.events.review(time.monotonic())
                await self._review_pmus()
                if self._left_out != self._concentrator.left_out:
                    self._left_out = self._concentrator.left_out
                    self._note(
                        f"a frame has no room for {len(self._left_out)} of the PMUs; use a second gateway"
                    )
        finally:
            self._watch()
            self.events.finish()
            self._final = self.statistics()  # the time that the outlets take to close is no PMU's silence
            for sink in self._sinks:
                sink.add_health(self._final.values(), is_last=True)

    async def _review_pmus(self) -> None:
        pmus = list(self._collector.tallies)
        for start in range(0, len(pmus), _REVIEWED_AT_ONCE):
            some = self._collector.statistics(pmus[start : start + _REVIEWED_AT_ONCE]).values()
            self._journal.update(some, time.monotonic())
            for sink in self._sinks:
                sink.add_health(some)
            await asyncio.sleep(0.005)
