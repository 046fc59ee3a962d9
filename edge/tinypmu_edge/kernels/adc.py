"""From the conversions in a board's ring to samples with their gamma."""

from .language import Record, Row, integer_kernel, kernel, ptr16, ptr32
from .maths import clamp
from .track import Sample


class Counts(Row):
    a: int  # the sum of a sample's conversions, less that of no input
    b: int
    c: int
    a_intact: int  # 0 if one of them was clipped or in error, else 1
    b_intact: int
    c_intact: int


@integer_kernel
def add_up(ring: ptr16, at: int, rows: int, plan: ptr32, counts: ptr32) -> int:
    """Fill rows of `Counts` from the conversions that start at `at`. `boards.pico.ring` makes the plan."""
    mask, inputs, span = plan[0], plan[1], plan[2]
    flip, low, high = plan[3], plan[4], plan[5]
    for channel in range(plan[8]):
        index, slot = at + plan[7] + channel, channel
        while slot < 6 * rows:
            total, outside, end = plan[6], 0, index + span
            while index < end:
                code = ring[index & mask] ^ flip
                total += code
                outside |= (code - low) | (high - code)  # negative once a code is out of range
                index += inputs
            counts[slot] = total
            counts[slot + 3] = 1 + (outside >> 31)
            slot += 6
    return rows


@kernel
def convert(counts: Counts, sample: Sample) -> None:
    sample.a, sample.b, sample.c = counts.a, counts.b, counts.c
    sample.gamma_a, sample.gamma_b, sample.gamma_c = counts.a_intact, counts.b_intact, counts.c_intact


class Fading(Record):
    gamma_per_count: float


@kernel
def fade(fading: Fading, reference: Counts, sample: Sample) -> None:
    """The reference is a known level that reaches the converter by the same path as the phases."""
    gamma = clamp(reference.a * fading.gamma_per_count, 0.0, 1.0) * reference.a_intact
    sample.gamma_a *= gamma
    sample.gamma_b *= gamma
    sample.gamma_c *= gamma


@kernel
def lose(sample: Sample) -> None:
    sample.gamma_a = sample.gamma_b = sample.gamma_c = 0.0
