"""What a user is told: an error that ends a command, or a note while the work goes on."""

import difflib
import sys
from collections.abc import Callable, Iterable

_LISTED = 12


class UserError(Exception):
    """Bad input or a missing resource. The message is one line: the cause, then the remedy."""


Note = Callable[[str], None]
"""Takes one line that the user should see, though the work goes on."""


def print_note(message: str) -> None:
    print("tinypmu:", message, file=sys.stderr)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The remedy for a name that is not among the choices."""
    choices = list(choices)
    folded = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), folded, n=1)
    return f"did you mean {folded[close[0]]}?" if close else f"choose from {', '.join(choices) or 'none'}"


def listing(items: Iterable[object]) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
