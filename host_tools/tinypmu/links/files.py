"""Recorded streams: a raw .c37 file, a capture, or a folder of them."""

import gzip
import heapq
import math
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from operator import itemgetter
from pathlib import Path

from tinypmu.c37118 import DataFrame, Discarded, Event, UnreadFrame
from tinypmu.c37118.frames import VERSION_2024_REASON, VERSION_2024_REMEDY
from tinypmu.c37118.receiver import Receiver
from tinypmu.errors import UserError
from tinypmu.links.address import STREAM_SUFFIXES, is_capture
from tinypmu.tables.foreign import refuse_foreign
from tinypmu.tables.text import open_input

_CHUNK_BYTES = 1 << 13
_SNIFFED_BYTES = 1 << 18
_MAX_UNDATED = 1000
_SYNC = re.compile(rb"\xaa[\x00-\x5f\x63\x73\x83-\xf3]")
_SUFFIXES = (*STREAM_SUFFIXES, *(f"{suffix}.gz" for suffix in STREAM_SUFFIXES))
HOUR_AND_PART = re.compile(r"(\d{8}T\d\d)Z(?:_\d+)?(?=\.\w+(?:\.gz)?$)")
"""In the name of a file that `serve --record` wrote."""


def read_files(path: Path) -> Iterator[Event]:
    """Raise a UserError at the end if there was no data to read."""
    has_data, unread = False, None
    for event in _read_folder(path) if path.is_dir() else read_file(path):
        if type(event) is DataFrame:
            has_data = True
        elif type(event) is UnreadFrame:
            unread = event.reason if unread is None or not event.is_data else unread
        yield event
    if not has_data:
        raise no_data_error(path, unread)


def no_data_error(path: Path, unread: str | None) -> UserError:
    """`unread` is the reason that some frames gave."""
    if unread == VERSION_2024_REASON:
        return UserError(f"{path} holds {unread}; {VERSION_2024_REMEDY}")
    if unread:
        return UserError(f"{path} holds {unread}; record again from before the client connects")
    refuse_foreign(path)
    return UserError(f"{path} holds no C37.118 data; give a raw .c37 file, a pcap or a pcapng of a stream")


def is_gzipped(path: Path) -> bool:
    """A recording that was compressed to save room."""
    return path.name.lower().endswith(".c37.gz")


def holds_frames(path: Path) -> bool:
    """Whether a file of any name has a sound frame near its start, as the dump of a serial port does."""
    with open_input(path) as file:
        head = file.read(_SNIFFED_BYTES)
    if not _SYNC.search(head):
        return False
    receiver = Receiver()
    return any(type(event) is not Discarded for event in (*receiver.feed(head), *receiver.finish()))


def merge_by_time(streams: Iterable[Iterator[Event]]) -> Iterator[Event]:
    """Interleave streams by the dates of their data, keeping each in its own order."""
    return map(itemgetter(1), heapq.merge(*map(_dated, streams), key=itemgetter(0)))


def _dated(events: Iterator[Event]) -> Iterator[tuple[float, Event]]:
    """Date an event by its own frame or the next, whichever is earlier: one leap must not stall the rest."""
    waiting: list[Event] = []  # a data frame, and the undated events after it
    waiting_s = -math.inf
    for event in events:
        if type(event) is DataFrame and event.reports:
            time_s = event.reports[0].time_s
            yield from zip(repeat(min(waiting_s, time_s)), waiting)
            waiting, waiting_s = [], time_s
        elif len(waiting) > _MAX_UNDATED:
            yield from zip(repeat(-math.inf), waiting)
            waiting = []
        waiting.append(event)
    yield from zip(repeat(waiting_s), waiting)


def series_in(folder: Path) -> list[list[str]]:
    """The paths of a folder's recordings. Those that differ only in their hour are one series, in order."""
    series = defaultdict(list)
    for place, _, names in sorted(os.walk(folder)):
        for name in sorted(names):
            if name.lower().endswith(_SUFFIXES) and not name.startswith("."):
                series[place, HOUR_AND_PART.sub("", name).removesuffix(".gz")].append(
                    f"{place}{os.sep}{name}"
                )
    if not series:
        raise UserError(f"{folder} holds no .c37 files; give a folder written by `tinypmu serve --record`")
    return list(series.values())


def _read_folder(folder: Path) -> Iterator[Event]:
    series = (filter(Path.is_file, map(Path, paths)) for paths in series_in(folder))
    return merge_by_time(chain.from_iterable(map(read_file, paths)) for paths in series)


def read_file(path: Path) -> Iterator[Event]:
    try:
        if path.is_file() and is_capture(path):
            from tinypmu.links.capture import read_capture

            yield from read_capture(path)
            return
        receiver = Receiver()
        with gzip.open(path) if is_gzipped(path) else path.open("rb", buffering=0) as file:
            try:
                while chunk := file.read(_CHUNK_BYTES):
                    yield from receiver.feed(chunk)
            except (EOFError, zlib.error, gzip.BadGzipFile):
                yield Discarded(1, "damaged or cut-off gzip data")
        yield from receiver.finish()
    except OSError as error:
        raise UserError(
            f"cannot read {path}: {error.strerror}; check the file and its permissions"
        ) from error
