"""The subset of Python that kernels are written in.

A kernel is straight-line arithmetic (+ - * /, `** 0.5`, `// 1`, `select`) on the slots of its arguments,
which must be distinct buffers. It may take `int` arguments and return one, truncated. Anything that does
not depend on a slot's value (helpers, loops over phases) runs once, when the kernel is translated.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    Function = TypeVar("Function", bound=Callable)

ptr8 = bytearray  # viper's name for a byte buffer


class Record:
    """A preallocated array of 32-bit slots. The annotations name them, in order; records nest."""

    wired = "abc"
    """The phases in use. Kernels are translated for one wiring; a single phase uses only the slots of a."""


class Row(Record):
    """One row of a longer array. A kernel that takes rows is repeated over a run of them.

    Its translation takes a last argument, the span: (row count > 0, first row of each such array).
    """

    row_slots = 0
    """Set where the record is a window on several rows: the slots of one of them."""


def kernel(function: "Function") -> "Function":
    function.translated_by = "tracing"  # type: ignore[attr-defined]
    return function


def integer_kernel(function: "Function") -> "Function":
    """A function of bytes and small integers, in the subset that both viper and numba compile."""
    function.translated_by = "copying"  # type: ignore[attr-defined]
    return function


def select(condition: bool, if_true: float, if_false: float) -> float:
    """A branch-free choice on `a < b` or `a > b`. Both are false for NaN."""
    if hasattr(condition, "select"):
        return condition.select(if_true, if_false)
    return if_true if condition else if_false


def stop_if(condition: bool) -> None:
    """Opens a kernel over rows. It then stops before a row where this holds, and returns the rows left."""
    condition.stop()  # type: ignore[attr-defined]
