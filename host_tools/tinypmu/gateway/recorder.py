"""Frames as received, in hourly .c37 files. A thread does the writing, so no disk delays the stream."""

import asyncio
import os
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path

from tinypmu.c37118 import ConfigurationFrame, DataFrame
from tinypmu.c37118.frames import second_of
from tinypmu.c37118.splitter import Splitter
from tinypmu.errors import UserError

FLUSH_S = 0.25
_MAX_WAITING_FRAMES = 200_000
_REPLAYED_FRAMES = 4096  # more than a broker sends again to a reader that resumes
_LOCK_NAME = ".lock"

_Frame = tuple[bytes, bytes]  # the configuration in force, and a data frame


class _Series:
    """The files of one stream."""

    def __init__(self, folder: Path, pmu: int, note: Callable[[str], None]) -> None:
        self._folder, self._pmu, self._note = folder, pmu, note
        self._hour, self._path = "", folder
        self._in_force: bytes | None = None  # the last configuration in the file
        self._earlier: bytes | None = None  # the end of what an earlier run recorded
        self._earlier_second: int | None = None

    def append(self, frames: list[_Frame], hour: str) -> None:
        """Write all of the frames or, raising OSError, none."""
        frames = self._without_replays(frames)
        if not frames:
            return
        if hour != self._hour:
            self._hour, self._path = hour, self._unused_path(hour)
        with open(self._path, "ab", buffering=0) as file:
            size = file.tell()
            in_force = self._in_force if size else None
            parts = []
            for configuration, data in frames:
                parts += [data] if configuration is in_force else [configuration, data]
                in_force = configuration
            rest = memoryview(b"".join(parts))
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                with suppress(OSError):
                    file.truncate(size)
                raise
        self._in_force = in_force

    def _unused_path(self, hour: str) -> Path:
        """An earlier run's file may end within a frame, so it is never added to."""
        names = (f"pmu{self._pmu}_{hour}{f'_{part:04}' if part > 1 else ''}.c37" for part in count(1))
        return next(self._folder / name for name in names if not (self._folder / name).exists())

    def _without_replays(self, frames: list[_Frame]) -> list[_Frame]:
        if self._earlier is None:
            self._earlier = self._read_earlier(_REPLAYED_FRAMES * len(frames[0][1]))
        if not self._earlier:
            return frames
        position = 0
        for index, (_, data) in enumerate(frames):
            position = self._earlier.find(data, position)
            if position < 0:
                if self._earlier_second is not None and (gap_s := second_of(data) - self._earlier_second) > 1:
                    self._note(f"PMU {self._pmu}: the recording resumes after a gap of {gap_s} s")
                self._earlier = b""
                return frames[index:]
        self._earlier = self._earlier[position:]
        return []

    def _read_earlier(self, byte_count: int) -> bytes:
        earlier = b""
        for path in sorted(self._folder.glob(f"pmu{self._pmu}_*.c37"), reverse=True):
            with open(path, "rb") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - byte_count + len(earlier), 0))
                tail = file.read()
            if not earlier:
                frames = [piece for piece in Splitter().feed(tail, final=True) if isinstance(piece, bytes)]
                self._earlier_second = second_of(frames[-1]) if frames else None
            earlier = tail + earlier
            if len(earlier) >= byte_count:
                break
        return earlier


class Recorder:
    """Files go by the computer's clock, so a PMU with a wrong date cannot scatter or overwrite them."""

    def __init__(
        self, folder: Path, note: Callable[[str], None], clock: Callable[[], float] = time.time
    ) -> None:
        self._folder, self._note, self._clock = folder, note, clock
        self._lock = _claim(folder)
        self._configurations: dict[int, bytes] = {}
        self._waiting: dict[int, list[_Frame]] = defaultdict(list)
        self._waiting_count = 0
        self._series: dict[int, _Series] = {}
        self._thread = ThreadPoolExecutor(1, "tinypmu recorder")
        self._failing: set[int] = set()
        self.lost_frames = 0

    def add(self, pmu: int, frame: DataFrame | ConfigurationFrame) -> None:
        if isinstance(frame, ConfigurationFrame):
            self._configurations[pmu] = frame.raw
        elif self._waiting_count < _MAX_WAITING_FRAMES:
            self._waiting[pmu].append((self._configurations[pmu], frame.raw))
            self._waiting_count += 1
        else:
            self._fail(pmu, 1, "the disk is too slow")

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(FLUSH_S)
                await self.flush()
        finally:
            await self.flush()
            self._thread.shutdown()
            os.close(self._lock)
            if self._failing:
                self._note(f"{self.lost_frames} frames could not be recorded")

    async def flush(self) -> None:
        """Return when all that was added is with the operating system, or counted as lost."""
        batch, self._waiting, self._waiting_count = self._waiting, defaultdict(list), 0
        errors = await asyncio.shield(asyncio.wrap_future(self._thread.submit(self._write, batch)))
        for pmu, error in errors.items():
            self._fail(pmu, len(batch[pmu]), error.strerror or str(error))
        if self._failing and not errors and self._failing & batch.keys():
            self._failing.clear()
            self._note(f"recording again; {self.lost_frames} frames could not be recorded")

    def _write(self, batch: dict[int, list[_Frame]]) -> dict[int, OSError]:
        hour = time.strftime("%Y%m%dT%HZ", time.gmtime(self._clock()))
        errors = {}
        for pmu, frames in batch.items():
            if pmu not in self._series:
                self._series[pmu] = _Series(self._folder, pmu, self._note)
            try:
                self._series[pmu].append(frames, hour)
            except OSError as error:
                errors[pmu] = error
        return errors

    def _fail(self, pmu: int, frame_count: int, cause: str) -> None:
        if not self._failing:
            self._note(f"cannot record in {self._folder}: {cause}; free some space there. The stream goes on")
        self._failing.add(pmu)
        self.lost_frames += frame_count


def _claim(folder: Path) -> int:
    """Two gateways in one folder would record every frame twice."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder / _LOCK_NAME, os.O_WRONLY | os.O_CREAT, 0o666)
    except OSError as error:
        raise UserError(f"cannot record in {folder}: {error.strerror}; choose another --record") from error
    if os.name == "posix":
        import fcntl

        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise UserError(
                f"another gateway records in {folder}; stop it, or choose another --record"
            ) from None
    return lock
