"""C37.118 streams from ports, sockets, a broker and files. See docs/streams.md."""

from tinypmu.links.address import is_stream_file
from tinypmu.links.live import LiveSnapshots, live_snapshots
from tinypmu.links.reading import read_events, read_reports
from tinypmu.links.statistics import PmuStatistics

__all__ = [
    "LiveSnapshots",
    "PmuStatistics",
    "is_stream_file",
    "live_snapshots",
    "read_events",
    "read_reports",
]
