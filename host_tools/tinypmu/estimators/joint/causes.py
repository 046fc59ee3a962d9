"""What may differ from the site file and the grid file, and what each difference does to the model."""

import cmath
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tinypmu.estimators.tolerant.kernels import ANGLE, SHIFT, SIZE, TAP
from tinypmu.estimators.tolerant.layout import Layout

FREE = 3.0
"""The deviation of a state that the data alone decide."""
WIRING = ("reversed", "rotated", "swapped")
OF_ROWS = ("bad", *WIRING)
SWITCHING = ("open", "closed", "idle")
OF_ELEMENTS = (*SWITCHING, "tap", "shift", "impedance", "unfit")


class Cause(NamedTuple):
    """
    | kind | place | value |
    |---|---|---|
    | bad, reversed | row | |
    | rotated | row | Thirds of a turn by which it leads |
    | swapped | row | The row that holds its phasor |
    | drifting | PMU | |
    | open | element | 1 or 2 if it is still energised from its from or its to end |
    | closed, tap, impedance | element | |
    | idle: it carries nothing, and may be open | element | |
    | shift | element | Degrees; 0 if the data are to decide |
    | unfit: no model fits it | element | 1 if a conductor carries nothing |
    """

    kind: str
    place: int
    value: int = 0

    @property
    def subject(self) -> tuple[str, int]:
        """Causes with the same subject exclude each other."""
        return (
            "row" if self.kind in OF_ROWS else "switch" if self.kind in SWITCHING else self.kind,
            self.place,
        )

    @property
    def is_fixed(self) -> bool:
        """It leaves nothing to estimate, so the data test it as sharply as they tested the files."""
        return self.kind in (*WIRING, *SWITCHING) or (self.kind == "shift" and self.value != 0)

    def state(self, layout: Layout) -> int | None:
        """The state that it sets free."""
        if self.kind == "drifting":
            return layout.offsets.start + self.place
        which = {"tap": TAP, "shift": SHIFT, "impedance": SIZE}.get(self.kind)
        return None if which is None or self.is_fixed else layout.state_of(self.place, which)

    def dropped_rows(self, layout: Layout) -> np.ndarray:
        if self.kind == "unfit":
            return layout.network.element_rows[self.place]
        return np.array([self.place] * (self.kind == "bad"), int)


class Hypothesis(NamedTuple):
    """A change to the causes that stand."""

    adds: frozenset[Cause]
    penalty: float
    """In chi-square: twice the logarithm of the odds against it, and what its free values gain from noise."""
    removes: frozenset[Cause] = frozenset()

    def applied(self, causes: frozenset[Cause]) -> frozenset[Cause]:
        subjects = {cause.subject for cause in self.adds}
        return self.adds.union(cause for cause in causes - self.removes if cause.subject not in subjects)


class Assumptions:
    """The model under a set of causes."""

    def __init__(self, layout: Layout, causes: Iterable[Cause]) -> None:
        network = layout.network
        self.source, self.gain = np.arange(network.rows), np.ones(network.rows, complex)
        self.kept, self.joined = np.ones(network.rows, bool), network.joined.copy()
        self.centre, self.sigma = np.zeros(layout.size), layout.sigma.copy()
        for cause in causes:
            kind, place, value = cause
            self.kept[cause.dropped_rows(layout)] = False
            if (state := cause.state(layout)) is not None:
                self.sigma[state] = FREE
            match kind:
                case "reversed":
                    self.gain[place] = -1
                case "rotated":
                    self.gain[place] = cmath.exp(-2j * math.pi / 3 * value)
                case "swapped":
                    self.source[place] = value
                case "open":
                    self.joined[place] = value == 1, value == 2
                case "closed":
                    self.joined[place] = True
                case "shift":
                    self.centre[layout.state_of(place, SHIFT)] = math.radians(value)
                case "impedance":
                    self.sigma[layout.state_of(place, ANGLE)] += network.lossiness[place]
        self.terms_pu = network.terms(self.joined)
