"""Finds a stretch of time in recordings by looking into them. There is no index.

A shortcut is taken only where the recording bears it out. Where dates run backwards, disagree with a file's
name, or have a gap at the edge of the stretch, more is read.
"""

import math
import os
import re
from binascii import crc_hqx
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise
from typing import BinaryIO, NamedTuple

from tinypmu.c37118.frames import CHECKSUM_START, MAX_FRAME_BYTES, MIN_FRAME_BYTES, second_of
from tinypmu.c37118.splitter import Splitter
from tinypmu.history.window import Window
from tinypmu.links.files import HOUR_AND_PART

_PROBE_BYTES = (1 << 10, 1 << 14, 1 << 18)  # the first that holds three frames
_SHARES = (0.0, *sorted(k * (5**0.5 - 1) / 2 % 1 for k in range(1, 13)), 1.0)  # uneven, to meet no pattern
_SMALL_BYTES = 1 << 16
_MARGIN_S = 4  # for frames out of order, and for the receiver's doubts
_NAME_SLACK_S = 600
_HOUR_S = 3600
_SCANNED_BYTES = 1 << 20
_CONFIGURATION_START = re.compile(rb"\xaa[\x21\x22\x31\x32\x51\x52]")


class Probe(NamedTuple):
    offset: int
    """Of a frame."""
    second: float
    """NaN if there are no frames there, or if their streams disagree."""
    stream_ids: frozenset[int] = frozenset()


def probe(file: BinaryIO, offset: int, size: int) -> Probe:
    for count in _PROBE_BYTES:
        first = max(min(offset, size - count), 0)
        file.seek(first)
        data = file.read(count)
        frames = [p for p in Splitter().feed(data, final=True) if isinstance(p, bytes) and p[1] < 0x10]
        if len(frames) >= 3 or count >= size:
            break
    if not frames:
        return Probe(offset, math.nan)
    seconds = defaultdict(list)
    for frame in frames:
        seconds[int.from_bytes(frame[4:6])].append(second_of(frame))
    medians = [sorted(each)[len(each) // 2] for each in seconds.values()]
    second = medians[0] if max(medians) - min(medians) < _MARGIN_S else math.nan
    # A slow PMU's frames in one probe span many seconds, so the place is that of the frame with the date.
    dated = next((frame for frame in frames if second_of(frame) == second), frames[0])
    return Probe(first + data.find(dated), second, frozenset(seconds))


def span_s(path: str) -> tuple[float, float]:
    """About the first and last second of a file; NaN if it cannot be told."""
    try:
        with open(path, "rb", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            return probe(file, 0, size).second, probe(file, size, size).second
    except OSError:
        return math.nan, math.nan


def files_near(series: list[str], window: Window) -> slice:
    """Names go by the computer's clock, so they count only if those files and their neighbours agree."""
    if window.is_whole or len(series) < 2 or not HOUR_AND_PART.search(series[0]):
        return slice(0, len(series))
    try:
        first = bisect_left(series, window.start_s - _HOUR_S - _NAME_SLACK_S, key=_named_hour_s)
        end = bisect_left(series, window.end_s + _NAME_SLACK_S, key=_named_hour_s)
        checked = {first - 1, first, end - 1, end} & set(range(len(series)))
        for path in (series[index] for index in checked):
            if not all(
                -_NAME_SLACK_S < s - _named_hour_s(path) < _HOUR_S + _NAME_SLACK_S for s in span_s(path)
            ):
                return slice(0, len(series))
    except ValueError:
        return slice(0, len(series))
    return slice(first, end)


def _named_hour_s(path: str) -> float:
    match = HOUR_AND_PART.search(path)
    return datetime.fromisoformat(f"{match[1] if match else ''}Z").timestamp()


def byte_range(file: BinaryIO, window: Window) -> tuple[int, int, frozenset[int]]:
    """Where the stretch starts and ends at the most, and the streams that were met on the way."""
    size = os.fstat(file.fileno()).st_size
    if window.is_whole or size < _SMALL_BYTES:
        return 0, size, frozenset()
    probes = [probe(file, round(share * size), size) for share in _SHARES]
    if not all(a.second <= b.second for a, b in pairwise(probes)):
        return 0, size, frozenset()
    # The outermost probes tell the dates of frames a little inside the file.
    slack_s = _MARGIN_S + 60 * (len(probes[0].stream_ids) + 1)
    if not window.touches(probes[0].second - slack_s, probes[-1].second + slack_s):
        return 0, 0, frozenset()
    before = _around(file, size, probes, window.start_s - _MARGIN_S)
    after = _around(file, size, probes, window.end_s + _MARGIN_S)
    stream_ids = frozenset().union(*(each.stream_ids for each in probes))
    return before[0].offset if before else 0, after[1].offset if after else size, stream_ids


def _around(file: BinaryIO, size: int, probes: list[Probe], second: float) -> tuple[Probe, Probe] | None:
    """Two places close together, between which the recording runs steadily through that second."""
    index = bisect_left(probes, second, key=lambda each: each.second)
    if not 0 < index < len(probes):
        return None
    low, high = probes[index - 1], probes[index]
    while high.second - low.second > 2 * _MARGIN_S:
        middle = probe(file, (low.offset + high.offset) // 2, size)
        if not (low.second <= middle.second <= high.second and low.offset < middle.offset < high.offset):
            return None
        low, high = (middle, high) if middle.second < second else (low, middle)
    return low, high


def configurations_before(file: BinaryIO, end: int, stream_ids: frozenset[int]) -> Iterator[bytes]:
    """Each configuration frame up to there, but for repeats. Any of them may be the one in force."""
    last_body: dict[int, bytes] = {}
    for start in range(0, end, _SCANNED_BYTES):
        file.seek(start)
        data = file.read(min(_SCANNED_BYTES, end - start) + MAX_FRAME_BYTES + 1)
        for match in _CONFIGURATION_START.finditer(data, 0, min(_SCANNED_BYTES, end - start) + 1):
            at = match.start()
            size, stream_id = int.from_bytes(data[at + 2 : at + 4]), int.from_bytes(data[at + 4 : at + 6])
            is_likely = stream_id in stream_ids or data[at + size : at + size + 1] == b"\xaa"
            if (
                is_likely
                and size >= MIN_FRAME_BYTES
                and not crc_hqx(frame := data[at : at + size], CHECKSUM_START)
            ):
                body = frame[:2] + frame[MIN_FRAME_BYTES - 2 : -2]
                if last_body.get(stream_id) != body:
                    last_body[stream_id] = body
                    yield frame
