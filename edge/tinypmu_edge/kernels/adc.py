"""From the conversions in a board's ring to samples with their gamma."""

from .language import Record, Row, kernel
from .maths import clamp
from .track import Sample


class Counts(Row):
    a: int  # the sum of a sample's conversions, less that of no input
    b: int
    c: int
    gamma_a: float  # 0 after a conversion error, `track.CLIPPED` beyond the range, else 1
    gamma_b: float
    gamma_c: float


@kernel
def convert(counts: Counts, sample: Sample) -> None:
    for name in sample.wired:
        setattr(sample, name, getattr(counts, name))
        setattr(sample, "gamma_" + name, getattr(counts, "gamma_" + name))


class Fading(Record):
    gamma_per_count: float


@kernel
def fade(fading: Fading, reference: Counts, sample: Sample) -> None:
    """The reference is a known level that reaches the converter by the same path as the phases."""
    gamma = clamp(reference.a * fading.gamma_per_count * reference.gamma_a, 0.0, 1.0)
    for name in sample.wired:
        setattr(sample, "gamma_" + name, gamma * getattr(sample, "gamma_" + name))


@kernel
def lose(sample: Sample) -> None:
    sample.gamma_a = sample.gamma_b = sample.gamma_c = 0.0
