"""The shipped firmware loop on this computer, with arrays for its samples and pulses."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from tinypmu.c37118 import DataFrame, Decoder
from tinypmu.report import Report
from tinypmu_edge.hardware import Kernels, Link
from tinypmu_edge.kernels.track import CLIPPED
from tinypmu_edge.pmu import Pmu
from tinypmu_edge.settings import Settings
from tinypmu_edge.timekeeper import SAMPLE_MASK, Pulse, Second

from .compiled import compiled_kernels

__all__ = ["Block", "TimedPulse", "measure"]

Block = tuple[np.ndarray, np.ndarray | None]
"""Values and their gamma, a row per sample and three columns per group.

NaN is a lost value. An infinite one, or one whose gamma is `CLIPPED`, was beyond the converter's range.
"""

TimedPulse = tuple[float, int | None]
"""A position in samples from the first, and the Unix second that it marks if that is known."""

_ROWS = 2048
_LARGEST_VALUE = 1e12  # its square must leave room in float32


def sample_rows(block: Block) -> np.ndarray:
    """Lay a block out as the kernels take it: for each group, rows of three values and three gammas."""
    values, gamma = block
    gamma = np.ones_like(values) if gamma is None else gamma
    arrived = (np.abs(values) < _LARGEST_VALUE) & (gamma > 0)
    gamma = np.where(arrived, np.minimum(gamma, 1), CLIPPED * (np.isinf(values) | (gamma < 0)))
    parts = [np.where(arrived, values, 0), gamma]
    by_group = [part.reshape(len(values), values.shape[1] // 3, 3).swapaxes(0, 1) for part in parts]
    return np.concatenate(by_group, axis=2, dtype=np.float32)


def describe_pulse(timed: TimedPulse, pulse: Pulse) -> None:
    position, second = timed
    sample, pulse.fraction_q16 = divmod(math.floor(position * 65536 + 0.5), 65536)
    pulse.sample, pulse.named, pulse.second = sample & SAMPLE_MASK, second is not None, Second(second or 0)


class ArraySamples:
    def __init__(self, kernels: Kernels, groups: int) -> None:
        self._rows = kernels.floats(groups * _ROWS * 6).reshape(groups, _ROWS, 6)
        self.groups = [rows.reshape(-1) for rows in self._rows]
        self._waiting = self._rows[:, :0]
        self.delivered = 0

    def put(self, block: Block) -> None:
        if block[0].shape[1] != 3 * len(self.groups):
            raise ValueError(f"a block needs {3 * len(self.groups)} columns, not {block[0].shape[1]}")
        self._waiting = sample_rows(block)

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
        kernels = kernels or compiled_kernels()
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
