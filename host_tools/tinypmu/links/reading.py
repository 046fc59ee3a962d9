"""The one place where a source of phasors is opened: a port, an address, frames on disk or a phasor CSV."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from tinypmu.c37118 import DataFrame, Event
from tinypmu.links.address import Address, is_stream_file, parse_address
from tinypmu.links.background import Background
from tinypmu.links.files import holds_frames, is_gzipped, merge_by_time, read_files
from tinypmu.links.link import Link
from tinypmu.links.transports import Ended
from tinypmu.report import Report
from tinypmu.site import Site

_QUEUED_READS = 256


def read_events(
    source: str | Path, *, baud: int | None = None, id_code: int | None = None, idle_s: float | None = None
) -> Generator[Event | None, None, None]:
    """Every frame of a source and all damage between them; None whenever it is quiet for `idle_s`.

    A live source is opened once. The events end when it closes the connection; a UserError says why
    it gave no data or why it was lost. A phasor CSV gives data frames without bytes or configuration.
    """
    address = parse_address(str(source), baud=baud, id=id_code)
    if address.kind == "file":
        yield from _stored_events(Path(address.path), pipe_holds_frames=True)
    else:
        yield from _live_events(address, id_code, idle_s)


def read_reports(
    source: str | Path, *, baud: int | None = None, id_code: int | None = None
) -> Iterator[Report]:
    """The reports of a serial port, tcp://, udp://, nats://, a .c37 file or folder, a capture or a CSV.

    They come in the order of arrival; `tinypmu.align.align` makes snapshots of them. `id_code` is the
    one to address commands to.
    """
    with closing(read_events(source, baud=baud, id_code=id_code)) as events:
        yield from _reports_in(events)


def read_recordings(paths: Iterable[Path], site: Site | None = None) -> Iterator[Report]:
    """The reports of several files or folders, merged by time. The site names a wide table's columns."""
    paths = list(paths)
    if len(paths) == 1 and not is_framed(paths[0], pipe_holds_frames=False):
        return _table_reports(paths[0], site)
    return _reports_in(merge_by_time(_stored_events(path, False, site) for path in paths))


def is_framed(path: Path, pipe_holds_frames: bool) -> bool:
    """A pipe cannot be looked into and then read again, so the caller says what it expects of one."""
    if is_stream_file(path) or is_gzipped(path):
        return True
    return holds_frames(path) if path.is_file() else pipe_holds_frames


def _reports_in(events: Iterable[Event | None]) -> Iterator[Report]:
    for event in events:
        if type(event) is DataFrame:
            yield from event.reports


def _table_reports(path: Path, site: Site | None) -> Iterator[Report]:
    from tinypmu.phasors.table_files import table_reports

    return table_reports(path, site)


def _stored_events(path: Path, pipe_holds_frames: bool, site: Site | None = None) -> Iterator[Event]:
    if is_framed(path, pipe_holds_frames):
        return read_files(path)
    instants = (list(reports) for _, reports in groupby(_table_reports(path, site), attrgetter("time_s")))
    return (DataFrame(reports[0].pmu, b"", reports) for reports in instants)


def _live_events(address: Address, id_code: int | None, idle_s: float | None) -> Iterator[Event | None]:
    background: Background[list[Event]] = Background(_QUEUED_READS, lossless=True)
    pmus = () if id_code is None else (id_code,)
    link = Link(address, background.put, pmus, before_checkpoint=[background.drained])
    with closing(background):
        background.start(link.run_once)
        try:
            for events in background.items(idle_s):
                yield from [None] if events is None else events
        except Ended:
            if not link.has_streamed:
                raise
