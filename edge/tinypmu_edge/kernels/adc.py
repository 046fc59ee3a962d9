"""What lowers the gamma of a board's samples."""

from .language import Record, kernel
from .maths import clamp
from .track import Sample


class Fading(Record):
    gamma_per_count: float


@kernel
def fade(fading: Fading, reference: Sample, sample: Sample) -> None:
    """The reference is a known level that reaches the converter by the same path as the phases."""
    gamma = clamp(reference.a * fading.gamma_per_count * reference.gamma_a, 0.0, 1.0)
    for name in sample.wired:
        setattr(sample, "gamma_" + name, gamma * getattr(sample, "gamma_" + name))


@kernel
def lose(sample: Sample) -> None:
    sample.gamma_a = sample.gamma_b = sample.gamma_c = 0.0
