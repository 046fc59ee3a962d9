"""The fourth case study of Wang et al. (2024): how long each filter takes over the other three."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from tinypmu_edge.matrix_form import METHODS
from tinypmu_sim.papers import Options, print_table

if TYPE_CHECKING:
    from tinypmu_sim.papers.wang import Case


def run(options: Options, cases: Sequence["Case"], track: Callable[["Case", str, int], object]) -> None:
    """The paper draws these times in its Fig. 22, and prints none."""

    def cpu_s(case: "Case", method: str) -> float:
        start_s = time.process_time()
        track(case, method, 0)
        return time.process_time() - start_s

    rows, repeats = [], 2 if options.quick else 9
    for number, case in enumerate(cases, start=1):
        # The filters take turns, so that a busy moment does not fall on one of them.
        times_s = [[cpu_s(case, method) for method in METHODS] for _ in range(repeats)]
        samples = case.rate_hz * case.seconds
        rows.append(
            [number, 1e6 / case.rate_hz, *(1e6 * min(each) / samples for each in zip(*times_s, strict=True))]
        )
    print_table(
        f"Case study 4: CPU µs a sample in matrix form, measured here, best of {repeats}",
        ["case study", "sample period", *METHODS],
        rows,
    )
