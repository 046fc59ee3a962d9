"""Frames to NATS JetStream, one subject per PMU. Each is kept until the broker has acknowledged it."""

import asyncio
import hashlib
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, NamedTuple

from tinypmu.c37118 import ConfigurationFrame, DataFrame
from tinypmu.c37118.data import is_absent
from tinypmu.c37118.demultiplex import SinglePmu
from tinypmu.errors import UserError
from tinypmu.links.address import Address
from tinypmu.links.broker import CONFIGURATION_HEADER, DETAILS_SUFFIX, Broker, connect, nats, tls_context
from tinypmu.links.transports import CONNECT_TIMEOUT_S

MAX_WAITING_FRAMES = 500_000
_BATCH_FRAMES = 1024
_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 2.0
_FAREWELL_S = 2.0


class _Channel(NamedTuple):
    single: SinglePmu
    key: str


class _Message(NamedTuple):
    channel: _Channel
    frame: bytes


class Publisher:
    def __init__(
        self, address: Address, pmus_beside: Callable[[int], Collection[int]], note: Callable[[str], None]
    ) -> None:
        tls_context(address)  # a faulty file is an error now, and not a reason to retry
        self._address, self._pmus_beside, self._note = address, pmus_beside, note
        self._channels: dict[int, list[_Channel]] = {}
        self._waiting: deque[_Message] = deque(maxlen=MAX_WAITING_FRAMES)
        self._in_flight: list[_Message] = []
        self._has_work, self._is_idle = asyncio.Event(), asyncio.Event()
        self._problem: str | None = None
        self.lost_frames = 0

    def add(self, pmu: int, frame: DataFrame | ConfigurationFrame) -> None:
        if isinstance(frame, ConfigurationFrame):
            stream, wanted = frame.configuration, self._pmus_beside(pmu)
            singles = [SinglePmu(stream, k) for k, block in enumerate(stream.pmus) if block.pmu in wanted]
            self._channels[pmu] = [_Channel(single, _key(single)) for single in singles]
            return
        for channel in self._channels[pmu]:
            if not is_absent(frame.reports[channel.single.index]):
                if len(self._waiting) == MAX_WAITING_FRAMES:
                    self.lost_frames += 1
                self._waiting.append(_Message(channel, channel.single.data_frame(frame.raw)))
                self._is_idle.clear()
                self._has_work.set()

    async def run(self) -> None:
        task = asyncio.create_task(self._keep_publishing())
        try:
            await asyncio.shield(task)
        finally:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._is_idle.wait(), 0 if self._problem else _FAREWELL_S)
            task.cancel()
            await asyncio.wait([task])
            if unsent := self.lost_frames + len(self._waiting) + len(self._in_flight):
                self._note(f"{unsent} frames could not be published")

    async def _keep_publishing(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            try:
                async with connect(self._address) as broker:
                    await self._forget_what_arrived(broker)
                    await self._publish(broker)
            except UserError as error:
                if self._problem is None:
                    self._note(f"{error}. Frames wait in memory meanwhile")
                    retry_s = _FIRST_RETRY_S
                self._problem = str(error)
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, _LAST_RETRY_S)

    async def _forget_what_arrived(self, broker: Broker) -> None:
        """The broker drops a repeated message ID only for two minutes, and may have been away longer."""
        for pmu in {message.channel.single.pmu for message in self._in_flight}:
            with suppress(nats.js.errors.NotFoundError, ValueError):
                last = await broker.jetstream.get_last_msg(broker.stream, f"{broker.stream}.{pmu}")
                end = [message.frame for message in self._in_flight].index(last.data or b"") + 1
                self._in_flight[:end] = [m for m in self._in_flight[:end] if m.channel.single.pmu != pmu]

    async def _publish(self, broker: Broker) -> None:
        replies: asyncio.Queue[Any] = asyncio.Queue()
        inbox = broker.client.new_inbox()
        await broker.client.subscribe(inbox, cb=replies.put)
        stored: set[str] = set()
        while True:
            while not (self._in_flight or self._waiting):
                self._is_idle.set()
                self._has_work.clear()
                await self._has_work.wait()
            while self._waiting and len(self._in_flight) < _BATCH_FRAMES:
                self._in_flight.append(self._waiting.popleft())
            for (single, key), frame in self._in_flight:
                if key not in stored:
                    await broker.state.put(key, single.configuration_frame)
                    if single.details_frame:
                        await broker.state.put(key + DETAILS_SUFFIX, single.details_frame)
                    stored.add(key)
                # The ID code, timestamp and checksum name a frame, also when two gateways hear it.
                headers = {"Nats-Msg-Id": (frame[4:14] + frame[-2:]).hex(), CONFIGURATION_HEADER: key}
                await broker.client.publish(f"{broker.stream}.{single.pmu}", frame, inbox, headers)
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                for _ in self._in_flight:
                    reply = await replies.get()
                    if not reply.data or b'"error"' in reply.data:
                        raise nats.errors.NoRespondersError
            self._in_flight.clear()
            if self._problem:
                lost = f"{self.lost_frames} frames" if self.lost_frames else "nothing"
                self._note(f"publishing to {self._address.name} again; {lost} lost")
                self._problem = None


def _key(single: SinglePmu) -> str:
    return f"cfg.{hashlib.sha256(single.configuration_frame + single.details_frame).hexdigest()[:16]}"
