"""Runs links on a thread of their own, so that a plain `for` loop can read them."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterator
from contextlib import suppress
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")

_CLOSING_S = 3.0


class Background(Generic[Item]):
    """When the reader falls behind, a lossless queue holds up the links; any other drops its oldest."""

    def __init__(self, capacity: int, lossless: bool) -> None:
        self.dropped = 0
        self.blocked_s = 0.0
        self._items: deque[Item] = deque()
        self._capacity, self._lossless = capacity, lossless
        self._changed = threading.Condition()
        self._over = False
        self._error: Exception | None = None
        self._thread: threading.Thread | None = None

    def start(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        if self._thread is None:
            self._loop = asyncio.new_event_loop()
            self._task = self._loop.create_task(work())
            self._thread = threading.Thread(target=self._run, name="tinypmu links", daemon=True)
            self._thread.start()

    def _run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop), suppress(asyncio.CancelledError):
                self._loop.run_until_complete(self._task)
        except Exception as error:
            self._error = error
        finally:
            self._end()

    def _end(self) -> None:
        with self._changed:
            self._over = True
            self._changed.notify_all()

    def put(self, item: Item) -> None:
        with self._changed:
            if len(self._items) >= self._capacity:
                if self._lossless:
                    self._wait_for_reader(self._capacity // 2)
                else:
                    self._items.popleft()
                    self.dropped += 1
            self._items.append(item)
            self._changed.notify_all()

    async def drained(self) -> None:
        """Return when the reader has taken everything, if it is one that must see everything."""
        if self._lossless:
            self._wait_for_reader(0)

    def _wait_for_reader(self, items_left: int) -> None:
        since_s = time.monotonic()
        with self._changed:
            self._changed.wait_for(lambda: self._over or len(self._items) <= items_left)
        self.blocked_s += time.monotonic() - since_s

    def items(self, idle_s: float | None) -> Iterator[Item | None]:
        """Yield None whenever nothing has come for `idle_s`. Raise what the work raised."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._over, idle_s)
                if self._over and not self._items:
                    break
                item = self._items.popleft() if self._items else None
                self._changed.notify_all()
            yield item
        if self._error:
            raise self._error

    def close(self) -> None:
        self._end()
        if self._thread:
            with suppress(RuntimeError):  # the loop has closed by itself
                self._loop.call_soon_threadsafe(self._task.cancel)
            self._thread.join(_CLOSING_S)
