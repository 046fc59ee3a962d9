"""One live source: open it, talk to it, notice when it fails, and try again."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Literal

from tinypmu.c37118 import Event
from tinypmu.errors import UserError
from tinypmu.links import transports
from tinypmu.links.address import Address
from tinypmu.links.conversation import Conversation

State = Literal["connecting", "streaming", "silent", "down", "ended"]

_TICK_S = 0.25
_FIRST_RETRY_S = 0.1
_LAST_RETRY_S = 5.0


class _Connection:
    """The peer of one transport. What an old transport still says does not reach the next."""

    def __init__(self, conversation: Conversation, deliver: Callable[[list[Event]], None]) -> None:
        self._conversation, self._deliver = conversation, deliver
        self.ending: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()

    def received(self, chunk: bytes) -> None:
        try:
            if events := self._conversation.receive(chunk, time.monotonic()):
                self._deliver(events)
        except Exception as error:  # asyncio would log it and go on
            self.lost(error)

    def lost(self, error: Exception) -> None:
        if not self.ending.done():
            self.ending.set_result(error)


class Link:
    def __init__(
        self,
        address: Address,
        deliver: Callable[[list[Event]], None],
        pmus: Sequence[int] = (),
        hold_s: float = 120.0,
        before_checkpoint: Sequence[Callable[[], Awaitable[None]]] = (),
        wants_details: bool = False,
    ) -> None:
        self.address, self.pmus = address, pmus
        self.name = address.name
        self.problem: str | None = None
        """Cause and remedy, while no data comes."""
        self.has_streamed = self._is_stopped = False
        self._deliver, self._hold_s, self._wants_details = deliver, hold_s, wants_details
        self._conversation: Conversation | None = None
        self._open: Callable[..., AbstractAsyncContextManager[transports.Send]]
        if address.kind == "nats":
            from tinypmu.links.subscription import Subscription

            self._open = Subscription(address, pmus, before_checkpoint, wants_details).open
        else:
            self._open = getattr(transports, f"open_{address.kind}")

    @property
    def state(self) -> State:
        conversation = self._conversation
        if self._is_stopped:
            return "ended"
        if conversation and conversation.has_data:
            return "silent" if conversation.is_overdue(time.monotonic()) else "streaming"
        return "down" if self.problem else "connecting"

    async def run(self) -> None:
        """Keep the link up for ever."""
        retry_s = _FIRST_RETRY_S
        while True:
            started_s = time.monotonic()
            try:
                # Only a connection can be dead without a sign; the others lose frames by being reopened.
                await self.run_once(patient=self.address.listens or self.address.kind == "nats")
            except UserError as error:
                self.problem = str(error)
            except asyncio.CancelledError:
                self._is_stopped = self.has_streamed and not self.problem
                raise
            if self.has_streamed and time.monotonic() - started_s > _LAST_RETRY_S:
                retry_s = _FIRST_RETRY_S
            await asyncio.sleep(retry_s * random.uniform(0.7, 1.0))
            retry_s = min(2 * retry_s, _LAST_RETRY_S)

    async def run_once(self, patient: bool | None = None) -> None:
        """End with a UserError. Silence is one unless `patient`; by default, only before the first data."""
        conversation = Conversation(
            self.address, self.pmus, self._hold_s, time.monotonic(), self._wants_details
        )
        connection = _Connection(conversation, self._deliver)
        self.has_streamed = False
        async with self._open(self.address, connection) as conversation.send:
            self._conversation, conversation.heard_s = conversation, time.monotonic()
            try:
                while not connection.ending.done():
                    self._watch(conversation, conversation.has_data if patient is None else patient)
                    await asyncio.wait([connection.ending], timeout=_TICK_S)
                raise connection.ending.result()
            finally:
                self._conversation, self.has_streamed = None, conversation.has_data
                if conversation.may_have_choked():
                    self._wants_details = False
                self._deliver(conversation.finish())

    def _watch(self, conversation: Conversation, patient: bool) -> None:
        now_s = time.monotonic()
        conversation.tick(now_s)
        if conversation.is_overdue(now_s):
            self.problem = conversation.diagnosis()
            if not patient:
                raise UserError(self.problem)
        elif conversation.has_data:
            self.problem = None
