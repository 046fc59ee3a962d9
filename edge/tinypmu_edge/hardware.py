"""What the loop needs from a board, a recording or a simulator. For type checking only; never shipped.

None of these calls may wait or, on a board, allocate.
"""

from typing import Any, Protocol

Kernels = Any  # the translated module
Buffer = Any  # from its `floats` or `ints`


class Samples(Protocol):
    groups: list[Buffer]
    """For each three-phase group, rows of `kernels.track.Sample`. All values are finite."""

    def read(self) -> int:
        """Refill `groups` from the top, and return how many rows are new. A lost sample still has a row."""


class Pulses(Protocol):
    def read(self, pulse: Any) -> bool:
        """If a pulse has been captured, describe it in the `timekeeper.Pulse` and return True."""


class Link(Protocol):
    def read(self, buffer: bytearray) -> int:
        """Fetch the bytes that have arrived, and return how many."""

    def write(self, buffer: bytearray, start: int, count: int) -> int:
        """Send as many of these bytes as fit right now, and return how many."""
