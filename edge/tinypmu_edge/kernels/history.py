"""The completed samples of the last cycle, and how to read them one true cycle back."""

from .language import Row, kernel, select
from .maths import PI
from .state import Common, Group, phases_of

# Lagrange interpolation weakens high harmonics. Overweighting its last term gives up 3 % at a fifth of the
# sample rate to stay within 10 % up to a third of it.
SHARPENING = 2.0


class Completed(Row):
    a: float
    b: float
    c: float
    unseen_cycles: float  # for how many in a row this point of the cycle has been lost


class Latest(Row):
    row_slots = 4
    previous: Completed
    now: Completed


class Six(Row):
    row_slots = 4
    r0: Completed
    r1: Completed
    r2: Completed
    r3: Completed
    r4: Completed
    r5: Completed


@kernel
def measure_cycle(common: Common) -> int:
    """Set the weights for `recall`, and return how many rows back the first of its six lies."""
    cycle = common.tick_samples / (0.5 + common.slip * (0.5 / PI))
    whole = cycle // 1
    weights = [0.0] * 6
    # Everett's form of Lagrange interpolation: the two nearest rows and their even differences.
    for at, share in (2, cycle - whole), (3, 1 - (cycle - whole)):
        second = share * (share * share - 1) * (1 / 6)
        fourth = second * (share * share - 4) * (SHARPENING / 20)
        near = second - 4 * fourth
        for index, weight in enumerate([fourth, near, share - 2 * second + 6 * fourth, near, fourth], at - 2):
            weights[index] += weight
    for index, weight in enumerate(weights):
        setattr(common.cycle_back, "w%d" % index, weight)
    return whole + 3  # type: ignore[return-value]


@kernel
def recall(common: Common, past: Six, recalled: Completed) -> None:
    """A cycle is no whole number of samples, and rounding it would misplace the high harmonics."""
    for name in past.wired:
        terms = [
            getattr(common.cycle_back, "w%d" % i) * getattr(getattr(past, "r%d" % i), name) for i in range(6)
        ]
        setattr(recalled, name, sum(terms))
    is_older_nearer = common.cycle_back.w2 > common.cycle_back.w3
    recalled.unseen_cycles = select(is_older_nearer, past.r2.unseen_cycles, past.r3.unseen_cycles)


@kernel
def find_surprise(group: Group, recalled: Completed, last: Completed) -> None:
    """For the last sample before a loss, of which `track` kept only the innovation."""
    for name, phase in zip(group.wired, phases_of(group)):
        phase.recalled = getattr(recalled, name) - (getattr(last, name) - phase.innovation)
        phase.surprise = phase.innovation - group.carry * phase.recalled


@kernel
def copy_rows(source: Completed, target: Completed) -> None:
    for name in [*source.wired, "unseen_cycles"]:
        setattr(target, name, getattr(source, name))


@kernel
def forget(row: Completed) -> None:
    row.a = row.b = row.c = 0.0
    row.unseen_cycles = 100.0
