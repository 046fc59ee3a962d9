"""The shipped firmware loop on this computer, with arrays for its samples and pulses."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from tinypmu.c37118 import DataFrame, Decoder
from tinypmu.report import Report
from tinypmu_edge import status
from tinypmu_edge.hardware import Kernels, Link
from tinypmu_edge.kernels.track import CLIPPED
from tinypmu_edge.pmu import Pmu
from tinypmu_edge.settings import Settings
from tinypmu_edge.timekeeper import SAMPLE_MASK, Pulse, Second

from .compiled import compiled_kernels

__all__ = ["Block", "TimedPulse", "measure"]

Block = tuple[np.ndarray, np.ndarray | None]
"""Values and their gamma, a row per sample and a column per channel: `Settings.phases` per group.

NaN is a lost value. An infinite one, or one whose gamma is `CLIPPED`, was beyond the converter's range.
"""

TimedPulse = tuple[float, int | None]
"""A position in samples from the first, and the Unix second that it marks if that is known."""

CAUSES = {
    status.STARTING: "start-up",
    status.GAP: "a long gap",
    status.CLIPPED: "clipping",
    status.NO_SIGNAL: "no signal",
    status.REVERSED: "reversed phase order",
    status.JUMP: "a jump",
    status.DOUBTFUL_FILL: "too many lost samples",
    status.OFF_FREQUENCY: "frequency out of range",
    status.CLOCK_STEP: "a step of the clock",
}
"""Why a report can be invalid, in words."""

_ROWS = 2048
_DATA_FRAME = 0x01
_LARGEST_VALUE = 1e12  # its square must leave room in float32


def sample_rows(block: Block, phases: int = 3) -> np.ndarray:
    """Lay a block out as the kernels take it: for each group, rows of three values and three gammas."""
    values, gamma = block
    gamma = np.ones_like(values) if gamma is None else gamma
    arrived = (np.abs(values) < _LARGEST_VALUE) & (gamma > 0)
    gamma = np.where(arrived, np.minimum(gamma, 1), CLIPPED * (np.isinf(values) | (gamma < 0)))
    groups = values.shape[1] // phases
    rows = np.zeros((groups, len(values), 6), np.float32)
    for at, part in (0, np.where(arrived, values, 0)), (3, gamma):
        rows[:, :, at : at + phases] = part.reshape(len(values), groups, phases).swapaxes(0, 1)
    return rows


def describe_pulse(timed: TimedPulse, pulse: Pulse) -> None:
    position, second = timed
    sample, pulse.fraction_q16 = divmod(math.floor(position * 65536 + 0.5), 65536)
    pulse.sample, pulse.named, pulse.second = sample & SAMPLE_MASK, second is not None, Second(second or 0)


class ArraySamples:
    def __init__(self, kernels: Kernels, groups: int) -> None:
        self._rows = kernels.floats(groups * _ROWS * 6).reshape(groups, _ROWS, 6)
        self.groups = [rows.reshape(-1) for rows in self._rows]
        self._waiting = self._rows[:, :0]
        self._phases, self.delivered = kernels.PHASES, 0

    def put(self, block: Block) -> None:
        if block[0].shape[1] != (columns := self._phases * len(self.groups)):
            raise ValueError(f"a block needs {columns} columns, not {block[0].shape[1]}")
        self._waiting = sample_rows(block, self._phases)

    def read(self) -> int:
        rows, self._waiting = self._waiting[:, :_ROWS], self._waiting[:, _ROWS:]
        count = rows.shape[1]
        self._rows[:, :count] = rows
        self.delivered += count
        return count


class TimedPulses:
    """Holds each pulse back until the samples reach it, as hardware does."""

    def __init__(self, pulses: Iterable[TimedPulse], samples: ArraySamples) -> None:
        self._pulses, self._samples = iter(pulses), samples
        self._next = next(self._pulses, None)

    def read(self, pulse: Pulse) -> bool:
        if self._next is None or self._next[0] >= self._samples.delivered:
            return False
        describe_pulse(self._next, pulse)
        self._next = next(self._pulses, None)
        return True


class MemoryLink:
    def __init__(self) -> None:
        self.commands, self.sent = bytearray(), bytearray()

    def read(self, buffer: bytearray) -> int:
        count = min(len(buffer), len(self.commands))
        buffer[:count] = self.commands[:count]
        del self.commands[:count]
        return count

    def write(self, buffer: bytearray, start: int, count: int) -> int:
        self.sent += buffer[start : start + count]
        return count


class HostedPmu:
    """Blocks in, C37.118 bytes out: from `feed`, or on a link of the caller's."""

    def __init__(
        self,
        settings: Settings,
        start: tuple[int, float] = (0, 0.0),
        pulses: Iterable[TimedPulse] | None = None,
        kernels: Kernels | None = None,
        link: Link | None = None,
    ) -> None:
        kernels = kernels or compiled_kernels(settings.phases)
        self._samples, self.link = ArraySamples(kernels, settings.groups), MemoryLink()
        timed = None if pulses is None else TimedPulses(pulses, self._samples)
        self.pmu = Pmu(settings, kernels, self._samples, timed, link or self.link, start)

    def take(self, block: Block) -> None:
        self._samples.put(block)
        while self.pmu.step() == _ROWS:
            pass

    def feed(self, block: Block) -> bytes:
        self.take(block)
        sent, self.link.sent = self.link.sent, bytearray()
        return bytes(sent)


def decode_reports(chunks: Iterable[bytes]) -> Iterator[Report]:
    decoder = Decoder()
    for chunk in chunks:
        for event in decoder.feed(chunk):
            if isinstance(event, DataFrame):
                yield from event.reports


def measure(
    settings: Settings,
    blocks: Iterable[Block],
    start: tuple[int, float] = (0, 0.0),
    pulses: Iterable[TimedPulse] | None = None,
) -> Iterator[Report]:
    """Run samples through the firmware, and decode its frames.

    `start` is the Unix second and its fraction at the first sample. Without pulses it is taken as true.
    """
    return decode_reports(map(HostedPmu(settings, start, pulses).feed, blocks))


def measure_with_causes(
    settings: Settings,
    blocks: Iterable[Block],
    start: tuple[int, float] = (0, 0.0),
    pulses: Iterable[TimedPulse] | None = None,
) -> Iterator[tuple[Report, str | None]]:
    """As `measure`, with one of the `CAUSES` beside each invalid report and None beside a valid one."""
    causes: deque[int] = deque()

    class NotingLink(MemoryLink):
        def write(self, buffer: bytearray, start: int, count: int) -> int:
            if buffer[start + 1] == _DATA_FRAME:  # each write is a whole frame, as this link takes all
                causes.append(hosted.pmu.meter.cause)
            return super().write(buffer, start, count)

    link = NotingLink()
    hosted = HostedPmu(settings, start, pulses, link=link)
    hosted.link = link
    for report in decode_reports(map(hosted.feed, blocks)):
        cause = causes.popleft()
        yield report, None if report.valid else CAUSES[cause]
