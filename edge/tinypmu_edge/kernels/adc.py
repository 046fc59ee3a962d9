"""From a converter's counts to samples with their gamma."""

from .language import Record, Row, kernel, select
from .track import Sample


class Converter(Record):
    zero: float  # the count at no input
    low: float  # counts at or beyond these two are clipped; a driver marks a lost sample the same way
    high: float
    gamma_per_reference: float


class Counts(Row):
    a: int
    b: int
    c: int
    reference: int  # a known level that fades with the three phases


@kernel
def convert(converter: Converter, counts: Counts, sample: Sample) -> None:
    gamma = counts.reference * converter.gamma_per_reference
    for name in "abc":
        count = getattr(counts, name)
        setattr(sample, name, count - converter.zero)
        setattr(
            sample,
            "gamma_" + name,
            select(count > converter.low, select(count < converter.high, gamma, 0), 0),
        )
