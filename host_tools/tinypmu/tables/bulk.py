"""The fast way through lines of plain numbers. Anything unusual is left to a careful parser."""

from collections.abc import Sequence

import numpy as np


def parse_plain(lines: list[str], delimiter: str, columns: Sequence[int], width: int) -> np.ndarray | None:
    """These columns of every line, NaN for an empty cell; None unless all are whole rows of numbers."""
    counts = {line.count(delimiter) for line in lines}
    if len(counts) != 1 or not width - 1 <= (count := counts.pop()) <= width or not count:
        return None
    text = "".join(lines)
    if '"' in text or (count == width and text.count(delimiter + "\n") != len(lines)):
        return None
    empty = delimiter * 2
    if empty in text or delimiter + "\n" in text:
        filled = f"{delimiter}nan{delimiter}"
        text = text.replace(empty, filled).replace(empty, filled)
        lines = text.replace(delimiter + "\n", delimiter + "nan\n").removesuffix("\n").split("\n")
    try:
        numbers = np.loadtxt(lines, delimiter=delimiter, usecols=list(columns), comments=None, ndmin=2)
    except ValueError:
        return None
    return numbers if len(numbers) == len(lines) and not np.isinf(numbers).any() else None
