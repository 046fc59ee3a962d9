"""What the loop needs from a board, a recording or a simulator. For type checking only; never shipped.

None of these calls may wait or, on a board, allocate.
"""

from typing import Any, Protocol

Kernels = Any  # the translated module
Buffer = Any  # from its `floats` or `ints`


class Samples(Protocol):
    groups: list[Buffer]
    """For each group, rows of `kernels.track.Sample`. A single phase fills only a. All values are finite."""

    def read(self) -> int:
        """Refill `groups` from the top, and return how many rows are new. A lost sample still has a row.

        A gap of 150 ms or more may be given instead as minus its length, without rows.
        """


class Pulses(Protocol):
    def read(self, pulse: Any) -> bool:
        """If a pulse has been captured, describe it in the `timekeeper.Pulse` and return True."""


class Link(Protocol):
    def read(self, buffer: bytearray) -> int:
        """Fetch the bytes that have arrived, and return how many."""

    def write(self, buffer: bytearray, start: int, count: int) -> int:
        """Send as many of these bytes as fit right now, and return how many."""


class Converter(Protocol):
    """What a Pico's ring asks of a converter, which it sets off and then leaves to DMA."""

    address: int
    dreq: int
    """The register that DMA reads halfwords from, and the request that paces it."""
    inputs: int
    rounds: int
    """A sample is this many rounds of the inputs, added up."""
    low: int
    zero: int
    high: int
    error_bit: int
    """A code is sound from `low` to `high`, and `zero` without a signal. A failed one has this bit set."""
    reference_input: int
    period_ticks: int
    first_ticks: int
    """The pulse counter's ticks per sample, and from the end of the first round to sample zero."""

    def start(self) -> None: ...

    def stop(self) -> None:
        """And empty the FIFO."""

    def slipped(self) -> bool:
        """Whether a conversion was dropped or held up since the start."""
