"""What a command sees of the page. The stream only appends to a bounded queue; a thread does the rest."""

import asyncio
import threading
from collections.abc import Callable, Generator, Iterable, Mapping
from typing import TYPE_CHECKING

from tinypmu.links.statistics import PmuStatistics
from tinypmu.report import Snapshot
from tinypmu.views.web.feed import Feed
from tinypmu.views.web.server import bind, serving

if TYPE_CHECKING:
    from tinypmu.estimators import Estimate
    from tinypmu.estimators.measurements import MeasurementModel
    from tinypmu.gateway.events import EventWatch

_TICK_S = 0.1
_CLOSING_S = 3.0


class LivePage:
    def __init__(self, host: str, port: int) -> None:
        self._socket = bind(host, port)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}/"
        self._host = host
        self._watched: Snapshot | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._run()), name="tinypmu page", daemon=True
        )

    def start(
        self,
        title: str,
        statistics: Callable[[], Mapping[int, PmuStatistics]],
        model: "MeasurementModel | None" = None,
        *,
        units: Callable[[int], Mapping[str, str]] = lambda pmu: {},
        is_recording: bool = False,
        events: "EventWatch | None" = None,
    ) -> str:
        """Show these PMUs, in place of any before, and return the line that tells the user where.

        Without a model, the page shows the PMUs alone. `units` gives V or A by phasor, for a PMU that
        the model does not describe. Both functions are called from the page's thread.
        A caller that has `events` of its own passes every snapshot to `hear`, and need `add` only some.
        """
        self._feed = Feed(title, statistics, model, units, is_recording, events)
        if self._thread.ident is None:
            self._thread.start()
        return f"live page at {self.url}"

    def add(self, snapshot: Snapshot, estimate: "Estimate | None" = None) -> None:
        """Never blocks. Safe to call from any thread."""
        feed = self._feed
        if feed.finds_events:
            feed.heard.append(snapshot)
        feed.pending.append((snapshot, estimate))

    def hear(self, snapshot: Snapshot) -> None:
        self._feed.heard.append(snapshot)

    def watch(self, snapshots: Iterable[Snapshot]) -> Generator[Snapshot, None, None]:
        """Pass snapshots on to an estimator, whose estimates then go to `show`."""
        for self._watched in snapshots:
            yield self._watched

    def show(self, estimate: "Estimate") -> None:
        if self._watched and self._watched.time_s == estimate.time_s:
            self.add(self._watched, estimate)

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(_CLOSING_S)
        self._socket.close()

    async def _run(self) -> None:
        async with serving(self._socket, self._host, lambda: self._feed):
            while not self._closing.is_set():
                self._feed.digest()
                await asyncio.sleep(_TICK_S)
