"""Time-aligned snapshots of live sources, for a plain `for` loop."""

import time
from collections.abc import Iterator, Mapping
from typing import Self

from tinypmu.align import DEFAULT_WAIT_S
from tinypmu.links.background import Background
from tinypmu.links.collector import Collector
from tinypmu.links.statistics import PmuStatistics
from tinypmu.report import Snapshot

_QUEUED_SNAPSHOTS = 600
_QUEUED_FROM_STORE = 16


class LiveSnapshots:
    """Made by `live_snapshots`. The sources open with the `with` block or the first iteration."""

    def __init__(self, sources: Mapping[int, str], wait_s: float | None) -> None:
        # Time that the links spend held up by the reader is not part of any wait.
        self._collector = Collector(
            sources, wait_s, lambda: time.monotonic() - self._background.blocked_s, relays=False
        )
        self.is_stored = is_stored = all(
            address.kind in ("nats", "file") for address in self._collector.addresses
        )
        capacity = _QUEUED_FROM_STORE if is_stored else _QUEUED_SNAPSHOTS
        self._background: Background[Snapshot] = Background(capacity, lossless=is_stored)
        self._collector.on_snapshot.append(self._background.put)
        self._collector.before_checkpoint.append(self._background.drained)

    def __enter__(self) -> Self:
        self._background.start(self._collector.run)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Snapshot]:
        return (snapshot for snapshot in self.or_idle(None) if snapshot)

    def or_idle(self, idle_s: float | None) -> Iterator[Snapshot | None]:
        """The snapshots, and None whenever none has come for `idle_s`."""
        self._background.start(self._collector.run)
        return self._background.items(idle_s)

    def statistics(self) -> dict[int, PmuStatistics]:
        """By ID code. Safe to call from any thread."""
        return self._collector.statistics()

    @property
    def skipped(self) -> int:
        """Snapshots that were dropped, oldest first, because the reader fell far behind."""
        return self._background.dropped

    def close(self) -> None:
        """Close the sources and end the iteration. Safe to call from any thread."""
        self._background.close()


def live_snapshots(sources: Mapping[int, str], wait_s: float | None = DEFAULT_WAIT_S) -> LiveSnapshots:
    """Collect {ID code: source} and align by timestamp. Several PMUs may share a source.

    A snapshot leaves when it is complete, or `wait_s` after its first report; with None, after the
    delay that the slowest PMU has shown. A source that fails is retried for ever, and `statistics()` says
    why it is down.

        with live_snapshots({7: "/dev/ttyACM0", 9: "tcp://192.168.1.20"}) as live:
            for snapshot in live: ...
    """
    return LiveSnapshots(sources, wait_s)
