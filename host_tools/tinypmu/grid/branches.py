"""What a grid file says of its branches beyond their admittances, and the branches that it leaves open."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Branches:
    """Arrays by branch, each as if it were closed. An end is a row of `y_ends`."""

    from_bus: np.ndarray
    to_bus: np.ndarray
    closed: np.ndarray
    y_from: sparse.csr_array
    y_to: sparse.csr_array
    shunt_from: sparse.csr_array
    shunt_to: sparse.csr_array
    """The part of `y_from` and `y_to` that is charging or magnetising. The rest is in series."""
    element: np.ndarray
    """The conductors of one three-phase line or transformer share a number."""
    is_transformer: np.ndarray
    tap: np.ndarray
    """The complex ratio at the from end, in per unit."""
    bundle: np.ndarray
    """Circuits that the file lists as one line with `parallel = 2` share a number."""
    repeats_from: np.ndarray
    repeats_to: np.ndarray
    """Whether an earlier branch ends in the same wire, as both halves of a split phase do on the primary."""

    @classmethod
    def plain(
        cls,
        from_bus: np.ndarray,
        to_bus: np.ndarray,
        y_from: sparse.csr_array,
        y_to: sparse.csr_array,
        **known: np.ndarray | sparse.csr_array,
    ) -> "Branches":
        """Closed lines of one conductor without charging, but for what is `known`."""
        count, nothing = len(from_bus), sparse.csr_array(y_from.shape, dtype=complex)
        usual = {
            **dict.fromkeys(("is_transformer", "repeats_from", "repeats_to"), np.zeros(count, bool)),
            **dict.fromkeys(("shunt_from", "shunt_to"), nothing),
            **dict.fromkeys(("element", "bundle"), np.arange(count)),
            "closed": np.ones(count, bool),
            "tap": np.ones(count, complex),
        }
        return cls(from_bus=from_bus, to_bus=to_bus, y_from=y_from, y_to=y_to, **usual | known)

    def __len__(self) -> int:
        return len(self.from_bus)

    @cached_property
    def y_ends(self) -> sparse.csr_array:
        """`y_from` above `y_to`."""
        return sparse.csr_array(sparse.vstack([self.y_from, self.y_to]))

    @cached_property
    def end_bus(self) -> np.ndarray:
        return np.concatenate([self.from_bus, self.to_bus]).astype(int)

    @cached_property
    def far_bus(self) -> np.ndarray:
        return np.concatenate([self.to_bus, self.from_bus]).astype(int)

    @cached_property
    def repeats(self) -> np.ndarray:
        """By end."""
        return np.concatenate([self.repeats_from, self.repeats_to])

    @cached_property
    def y_present(self) -> sparse.csr_array:
        """`y_ends`, with no current in the open branches."""
        return scaled_rows(self.y_ends, np.tile(self.closed, 2))

    @cached_property
    def gather(self) -> sparse.csr_array:
        """Sums the currents into the ends at each bus."""
        ends = np.flatnonzero(~self.repeats)
        return sparse.csr_array((np.ones(len(ends)), (self.end_bus[ends], ends)), self.y_ends.shape[::-1])

    def ybus(self) -> sparse.csr_array:
        """What the closed branches add to the grid's admittance matrix."""
        return sparse.csr_array(self.gather @ self.y_present)

    def take(self, chosen: np.ndarray) -> "Branches":
        return Branches(**{each.name: getattr(self, each.name)[chosen] for each in fields(self)})

    def closed_first(self) -> "Branches":
        return self.take(np.argsort(~self.closed, kind="stable"))

    def changed(self, closed: np.ndarray | None, impedance: np.ndarray | None) -> "Branches":
        """With other branches closed, and each series impedance multiplied by a factor."""
        changed = self if closed is None else replace(self, closed=np.asarray(closed, bool))
        if impedance is None:
            return changed
        y_from, y_to = (
            sparse.csr_array(shunt + scaled_rows(whole - shunt, 1 / impedance))
            for whole, shunt in [(self.y_from, self.shunt_from), (self.y_to, self.shunt_to)]
        )
        return replace(changed, y_from=y_from, y_to=y_to)


def scaled_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    scaled = sparse.csr_array(matrix, dtype=complex, copy=True)
    scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
    scaled.eliminate_zeros()
    return scaled
