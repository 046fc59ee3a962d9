"""A stretch of a stored source: a .c37 file, a folder of them, a capture or a table."""

import math
import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tinypmu.c37118.data import DEVIATION_REMARK
from tinypmu.errors import Note, UserError, listing, print_note
from tinypmu.history.bulk import BulkReceiver, Gatherer, Losses
from tinypmu.history.layout import Frames
from tinypmu.history.seek import byte_range, configurations_before, files_near, span_s
from tinypmu.history.window import Window
from tinypmu.links.address import is_capture, is_recording
from tinypmu.links.files import is_gzipped, no_data_error, read_file, series_in
from tinypmu.links.reading import is_framed
from tinypmu.phasors.block import Block
from tinypmu.report import utc
from tinypmu.site import Site

_CHUNK_BYTES = 1 << 20
_HEAD_BYTES = 1 << 12
_CAPTURED_EVENTS = 4096
_OF_ONE_PMU = re.compile(r"pmu(\d+)_\d{8}T\d\dZ")


class NothingThere(UserError):
    """The source is sound, but holds nothing of the time or the PMUs that were asked for."""


class Recording:
    """Read it once, as `blocks` or as `frames`. Each stream comes in the order recorded."""

    def __init__(
        self,
        source: str | Path,
        window: Window,
        pmus: Collection[int] | None = None,
        site: Site | None = None,
        note: Note = print_note,
        margins_s: tuple[float, float] = (0, 0),
    ) -> None:
        """`margins_s` are read before and after the window."""
        if not is_recording(str(source)):
            raise UserError(
                "this takes a recording, not a live source; make one with `tinypmu serve --record`"
            )
        self.path, self.window, self.pmus = Path(source).expanduser(), window.widened(*margins_s), pmus
        self._asked = window
        if not str(source) or not self.path.exists():
            raise UserError(f"there is no file or folder {source}; check the path")
        self._site, self.note = site, note
        self.is_framed = is_framed(self.path, pipe_holds_frames=False)
        self._losses = Losses()
        self._met: set[int] = set()
        self._deviating: set[int] = set()
        self._first_s, self._last_s = math.inf, -math.inf
        self._has_found = False
        self.beyond_s: dict[int, tuple[float, float]] = {}
        """By PMU, the nearest times before and after the window that were met. They may be infinite."""

    def blocks(self) -> Iterator[Block]:
        if self.is_framed:
            for frames in self._stored_frames():
                # A frequency's meaning is learnt from earlier frames, so all are decoded.
                yield from self._within(frames.blocks(self.pmus))
                self._deviating.update(each.pmu.pmu for each in frames.layout.pmus if each.had_deviation)
        else:
            from tinypmu.phasors.table_files import table_blocks

            yield from self._within(table_blocks(self.path, self._site, self.note))
        self._conclude()

    def frames(self) -> Iterator[Frames]:
        """Of the streams that carry any of the PMUs."""
        for frames in self._stored_frames():
            carried = {each.pmu for each in frames.layout.configuration.pmus}
            is_inside = self.window.holds(frames.time_s)
            if is_inside.any() and (self.pmus is None or not carried.isdisjoint(self.pmus)):
                self._has_found = True
                yield Frames(frames.layout, frames.octets[is_inside])
        self._conclude()

    def _within(self, blocks: Iterator[Block]) -> Iterator[Block]:
        for block in filter(len, blocks):
            self._met.add(block.pmu)
            self._saw(block.time_s[0], block.time_s[-1])
            is_inside = self.window.holds(block.time_s)
            if not is_inside.all():
                self._saw_beyond(block.pmu, block.time_s)
            if is_inside.any() and (self.pmus is None or block.pmu in self.pmus):
                self._has_found = True
                yield block if is_inside.all() else block[is_inside]

    def _passed_over(self, path: str) -> None:
        times_s = span_s(path)
        self._saw(*times_s)
        if (pmu := _owner(path)) is not None:
            self._saw_beyond(pmu, np.array(times_s, float))

    def _saw_beyond(self, pmu: int, time_s: np.ndarray) -> None:
        before_s, after_s = self.beyond_s.get(pmu, (-math.inf, math.inf))
        self.beyond_s[pmu] = (
            time_s[time_s < self.window.start_s].max(initial=before_s),
            time_s[time_s >= self.window.end_s].min(initial=after_s),
        )

    def _saw(self, *times_s: float) -> None:
        known = [time_s for time_s in times_s if math.isfinite(time_s)]
        self._first_s, self._last_s = (
            min(self._first_s, *known, math.inf),
            max(self._last_s, *known, -math.inf),
        )

    def _stored_frames(self) -> Iterator[Frames]:
        series = series_in(self.path) if self.path.is_dir() else [[str(self.path)]]
        # `serve` names a series after its PMU, and so a wanted PMU's own series is all that there is of it.
        if self.pmus is not None and set(self.pmus) <= {_owner(paths[0]) for paths in series}:
            series = [paths for paths in series if _owner(paths[0]) in (None, *self.pmus)]
        near = []
        for paths in series:
            part = files_near(paths, self.window)
            near += [paths[part]] if paths[part] else []
            for path in paths[max(part.start - 1, 0) : part.start] + paths[part.stop : part.stop + 1]:
                self._passed_over(path)
        if len(near) > 1:
            near.sort(key=lambda paths: max(0.0, span_s(paths[0])[0]))
        yield from self._read([path for paths in near for path in paths])
        if not self._has_found:
            done = {path for paths in near for path in paths}
            yield from self._read([path for paths in series for path in paths if path not in done])

    def _read(self, paths: list[str]) -> Iterator[Frames]:
        for path in map(Path, paths):
            if path != self.path and not path.is_file():
                continue
            is_packed = is_gzipped(path) or (path.is_file() and is_capture(path))
            for frames in self._unpacked(path) if is_packed else self._raw(path):
                self._met.update(each.pmu for each in frames.layout.configuration.pmus)
                self._saw(*Frames(frames.layout, frames.octets[[0, -1]]).time_s)
                yield frames

    def _unpacked(self, path: Path) -> Iterator[Frames]:
        gatherer, events = Gatherer(self._losses), read_file(path)
        while some := list(islice(events, _CAPTURED_EVENTS)):
            gatherer.take(some)
            yield from gatherer.drain()

    def _raw(self, path: Path) -> Iterator[Frames]:
        receiver = BulkReceiver(self._losses)
        try:
            with path.open("rb", buffering=0) as file:
                if file.seekable():
                    yield from self._seek(file, receiver, path)
                else:
                    yield from _fed(receiver, file, math.inf)
        except OSError as error:
            raise UserError(
                f"cannot read {path}: {error.strerror}; check the file and its permissions"
            ) from error
        yield from receiver.finish()

    def _seek(self, file: BinaryIO, receiver: BulkReceiver, path: Path) -> Iterator[Frames]:
        start, end, stream_ids = byte_range(file, self.window)
        if start == end:
            self._passed_over(str(path))
            return
        if start:
            # The first frames go in too, as they show whether a float frequency is a deviation.
            file.seek(0)
            head = file.read(min(_HEAD_BYTES, start))
            if head[1:2] >= b"\x20":  # a configuration, without which they would only wait
                yield from receiver.feed(head)
                receiver.cut()
            for frame in configurations_before(file, start, stream_ids):
                yield from receiver.feed(frame)
        file.seek(start)
        yield from _fed(receiver, file, end - start)
        while receiver.is_waiting and (chunk := file.read(_CHUNK_BYTES)):
            yield from receiver.feed(chunk)
        if end < file.seek(0, 2):
            receiver.cut()

    def _conclude(self) -> None:
        losses = self._losses
        if self.is_framed and self._first_s > self._last_s or (not self._met and losses.unread):
            reasons = sorted(losses.unread, key=lambda reason: reason.startswith("data"))
            raise no_data_error(self.path, next(iter(reasons), None))
        if not self._has_found:
            raise NothingThere(self._what_is_there())
        for pmu in sorted(self._deviating):
            self.note(f"PMU {pmu}: {DEVIATION_REMARK}")
        if absent := sorted(set(self.pmus or ()) - self._met):
            self.note(f"{self.path} holds nothing of PMU {listing(absent)} there")
        skipped = [f"{count:,} frames of {reason}" for reason, count in losses.unread.most_common(2)]
        if skipped := [f"{losses.damaged_bytes:,} damaged bytes"] * bool(losses.damaged_bytes) + skipped:
            self.note(f"{self.path}: left out {', '.join(skipped)}")

    def _what_is_there(self) -> str:
        if self.pmus is not None and self._met and self._met.isdisjoint(self.pmus):
            return f"{self.path} holds no PMU {listing(self.pmus)}; choose from {listing(sorted(self._met))}"
        if self._first_s > self._last_s or self.window.is_whole:
            return f"{self.path} holds no reports; check the path"
        return (
            f"{self.path} holds nothing {self._asked}; "
            f"it runs from about {utc(self._first_s)[:19]} to {utc(self._last_s)[:19]} UTC"
        )


def _owner(path: str) -> int | None:
    match = _OF_ONE_PMU.match(Path(path).name)
    return int(match[1]) if match else None


def _fed(receiver: BulkReceiver, file: BinaryIO, byte_count: float) -> Iterator[Frames]:
    while byte_count > 0 and (chunk := file.read(int(min(byte_count, _CHUNK_BYTES)))):
        byte_count -= len(chunk)
        yield from receiver.feed(chunk)
