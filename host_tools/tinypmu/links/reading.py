"""One source of any kind, as an iterator."""

from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from tinypmu.c37118 import DataFrame, Event
from tinypmu.links.address import parse_address
from tinypmu.links.background import Background
from tinypmu.links.files import read_files
from tinypmu.links.link import Link
from tinypmu.links.transports import Ended
from tinypmu.report import Report

_QUEUED_READS = 256


def read_events(
    source: str | Path, *, baud: int | None = None, id_code: int | None = None, idle_s: float | None = None
) -> Generator[Event | None, None, None]:
    """Every frame of a source and all damage between them; None whenever it is quiet for `idle_s`.

    A live source is opened once. The events end when it closes the connection; a UserError says why
    it gave no data or why it was lost.
    """
    address = parse_address(str(source), baud=baud, id=id_code)
    if address.kind == "file":
        yield from read_files(Path(address.path))
        return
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


def read_reports(
    source: str | Path, *, baud: int | None = None, id_code: int | None = None
) -> Iterator[Report]:
    """The reports of a serial port, tcp://, udp://, nats://, a .c37 file, a folder of them, or a capture.

    They come in the order of arrival; `tinypmu.align.align` makes snapshots of them. `id_code` is the
    one to address commands to.
    """
    with closing(read_events(source, baud=baud, id_code=id_code)) as events:
        for event in events:
            if type(event) is DataFrame:
                yield from event.reports
