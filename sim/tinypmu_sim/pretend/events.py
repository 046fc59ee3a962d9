"""What can be made to happen, and when."""

import math
from dataclasses import dataclass

from tinypmu.errors import UserError, did_you_mean

LENGTHS_S = {"sag": 0.2, "frequency": 10.0, "oscillation": 30.0, "gps-loss": 30.0, "trip": math.inf}


@dataclass(frozen=True)
class Event:
    kind: str
    start_s: float
    """From the first report."""
    length_s: float

    @property
    def end_s(self) -> float:
        return self.start_s + self.length_s


def parse_event(text: str) -> Event:
    """From KIND@SECONDS."""
    kind, _, when = (part.strip() for part in text.lower().partition("@"))
    if kind not in LENGTHS_S:
        raise UserError(f"--event {text}: there is no kind {kind!r}; {did_you_mean(kind, LENGTHS_S)}")
    try:
        start_s = float(when.removesuffix("s"))
    except ValueError:
        start_s = math.nan
    if not 0 <= start_s < math.inf:
        raise UserError(f"--event {text}: give the seconds from the start after an @, as in {kind}@5")
    return Event(kind, start_s, LENGTHS_S[kind])
