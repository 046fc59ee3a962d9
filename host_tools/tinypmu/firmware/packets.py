"""The computer's end of `tinypmu_edge.boards.feed`."""

import struct
from collections import deque
from collections.abc import Iterable, Iterator

from tinypmu_edge.boards import feed
from tinypmu_edge.timekeeper import Pulse

from .hosted import Block, TimedPulse, describe_pulse, sample_rows

_HEADER = struct.Struct("<IHHHBB")


def packets(blocks: Iterable[Block], pulses: Iterable[TimedPulse] | None, phases: int = 3) -> Iterator[bytes]:
    """One packet for each block, unless the block is too long for one."""
    waiting, sent = deque(pulses or []), 0
    for block in blocks:
        rows = sample_rows(block, phases)
        for first in range(0, rows.shape[1], feed.MAX_ROWS):
            part = rows[:, first : first + feed.MAX_ROWS]
            count, pulse, flags = part.shape[1], Pulse(), 0
            sent += count
            if waiting and waiting[0][0] < sent:
                describe_pulse(waiting.popleft(), pulse)
                flags = feed.HAS_PULSE | feed.IS_NAMED * pulse.named
            header = (pulse.sample, pulse.fraction_q16, pulse.second.low, pulse.second.high, count, flags)
            yield _HEADER.pack(*header) + part.astype("<f4").tobytes()
