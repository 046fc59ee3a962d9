"""A broker as a source: its frames in order, from where this reader left off."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from tinypmu.links.address import Address
from tinypmu.links.broker import CONFIGURATION_HEADER, DETAILS_SUFFIX, Broker, connect, nats, tls_context
from tinypmu.links.transports import Peer, Send

BATCH_FRAMES = 1024
_BATCH_S = 0.5
_LULL_S = 0.005  # lets the socket be read, so that a slow reader does not pull more than it takes
_UNANSWERED_PULLS = 10  # not seconds, since a slow reader may hold up the whole loop
_CONSUMER_LIFE_S = 60


class Subscription:
    """Frames are pulled a batch at a time, so a slow reader leaves its backlog with the broker.

    With `resume`, the position is stored there too, one batch behind. A reader that is killed therefore
    misses nothing and sees at most three batches again.
    """

    def __init__(
        self,
        address: Address,
        pmus: Sequence[int],
        before_checkpoint: Sequence[Callable[[], Awaitable[None]]],
        wants_details: bool,
    ) -> None:
        tls_context(address)  # a faulty file is an error now, and not a reason to retry
        self._pmus = {str(pmu) for pmu in pmus}
        self._before_checkpoint = before_checkpoint
        self._suffixes = ("", DETAILS_SUFFIX) if wants_details else ("",)
        self._key = f"position.{name}" if (name := address.option("resume")) else None
        since_s = address.number("since")
        self._start_s = None if since_s is None else time.time() - since_s
        self._identity = ""  # of the stream that `_sequence` counts in
        self._sequence: int | None = None  # of the last message read

    @asynccontextmanager
    async def open(self, address: Address, peer: Peer) -> AsyncIterator[Send]:
        async def follow() -> None:
            try:
                await self._follow(broker, peer)
            except Exception as error:
                peer.lost(error)

        async with connect(address) as broker:
            task = asyncio.create_task(follow())
            try:
                yield lambda command: None
            finally:
                task.cancel()

    async def _follow(self, broker: Broker, peer: Peer) -> None:
        (subject,) = self._pmus if len(self._pmus) == 1 else ("*",)
        consumer = await broker.jetstream.add_consumer(
            broker.stream,
            filter_subject=f"{broker.stream}.{subject}",
            ack_policy="none",
            inactive_threshold=_CONSUMER_LIFE_S,
            mem_storage=True,
            **await self._starting_point(broker),
        )
        puller = _Puller(broker, consumer.name)
        configurations: dict[str, str] = {}
        stored, behind = None, self._sequence
        while True:
            if self._key and behind != stored:
                for wait_for_reader in self._before_checkpoint:
                    await wait_for_reader()
                await broker.state.put(self._key, json.dumps([self._identity, behind]).encode())
            stored, behind = behind, self._sequence
            async for sequence, message in puller.batch():
                pmu = message.subject.rpartition(".")[2]
                if pmu in self._pmus or not self._pmus:
                    key = (message.headers or {}).get(CONFIGURATION_HEADER)
                    if key and configurations.get(pmu) != key:
                        with suppress(nats.js.errors.KeyNotFoundError):
                            for suffix in self._suffixes:
                                peer.received((await broker.state.get(key + suffix)).value or b"")
                        configurations[pmu] = key
                    peer.received(message.data)
                self._sequence = sequence

    async def _starting_point(self, broker: Broker) -> dict[str, Any]:
        info = await broker.jetstream.stream_info(broker.stream)
        if self._sequence is None and self._key:
            with suppress(nats.js.errors.KeyNotFoundError):
                self._identity, self._sequence = json.loads((await broker.state.get(self._key)).value or b"")
        was, self._identity = self._identity, info.config.description or ""
        if self._sequence is None and self._start_s is not None:
            start = datetime.fromtimestamp(self._start_s, UTC)
            return {"deliver_policy": "by_start_time", "opt_start_time": start}
        if self._sequence is None:
            self._sequence = info.state.last_seq
        elif was != self._identity or self._sequence > info.state.last_seq:
            self._sequence = 0
        return {"deliver_policy": "by_start_sequence", "opt_start_seq": self._sequence + 1}


class _Puller:
    """nats-py's `fetch` holds a batch back until it is full; this hands each message on at once.

    A pull that expires should end with status 408, but nats-server 2.9 drops some without a word. So we
    renew a pull halfway through its life, and only a run of them without any answer is a dead link.
    """

    def __init__(self, broker: Broker, consumer: str) -> None:
        self._client = broker.client
        self._subject = f"$JS.API.CONSUMER.MSG.NEXT.{broker.stream}.{consumer}"
        self._inbox = ""
        self._messages: asyncio.Queue[Any] = asyncio.Queue()
        self._unanswered = self._delivered = 0

    async def batch(self) -> AsyncIterator[tuple[int, Any]]:
        if not self._inbox:
            self._inbox = self._client.new_inbox()
            await self._client.subscribe(self._inbox, cb=self._messages.put)
        if self._unanswered >= _UNANSWERED_PULLS:
            raise nats.errors.TimeoutError
        self._unanswered += 1
        request = {"batch": BATCH_FRAMES, "expires": int(2 * _BATCH_S * 1e9)}
        await self._client.publish(self._subject, json.dumps(request).encode(), self._inbox)
        last, renew_s = self._delivered + BATCH_FRAMES, time.monotonic() + _BATCH_S
        while self._delivered < last and (message := await self._next(renew_s)):
            self._unanswered = 0
            if message.reply:
                sequence = message.metadata.sequence
                self._delivered += 1
                if sequence.consumer != self._delivered:
                    raise nats.errors.StaleConnectionError
                yield sequence.stream, message
            elif (message.headers or {}).get("Status") != "408":
                raise nats.errors.ConnectionClosedError

    async def _next(self, renew_s: float) -> Any:
        if not self._messages.empty():
            return self._messages.get_nowait()
        with suppress(TimeoutError):
            async with asyncio.timeout(max(renew_s - time.monotonic(), _LULL_S)):
                return await self._messages.get()
        return None
