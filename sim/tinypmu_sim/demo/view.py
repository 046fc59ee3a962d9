"""The demo in a terminal, or as a plain line every second."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.views.state import state_table
from tinypmu_edge import status
from tinypmu_sim.demo.score import Score

_REDRAW_S = 0.25
_OTHER_LINES = 14


def _pmu_table(score: Score, runtimes: dict[int, str]) -> Table:
    table = Table(box=None, header_style="bold")
    for heading in ("PMU", "runs on", "Hz", "lost", "skew ppm", "GPS", "true µs", "estimated"):
        table.add_column(heading, justify="right", no_wrap=True)
    estimated_us = score.estimate.clock_error_us if score.estimate else {}
    for bus, report in sorted(score.reports.items()):
        table.add_row(
            str(bus),
            runtimes[bus],
            f"{report.freq_hz:.3f}",
            f"{report.analogs[status.SAMPLES_MISSING]:.0%}",
            f"{report.analogs[status.CLOCK_SKEW_PPM]:+.1f}",
            "locked" if report.synchronised else Text("unlocked", "yellow"),
            f"{score.true_clock_error_us[bus]:+.1f}",
            f"{estimated_us[bus]:+.1f}" if bus in estimated_us else "",
        )
    return table


@contextmanager
def demo_view(
    score: Score, model: MeasurementModel, runtimes: dict[int, str]
) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each estimate."""
    shown_s, in_terminal = -math.inf, sys.stdout.isatty()
    live = Live(Text("waiting for the PMUs to lock to GPS", "dim"), auto_refresh=False)

    def show() -> None:
        nonlocal shown_s
        if not (score.frames and score.estimate) or score.time_s - shown_s < (
            _REDRAW_S if in_terminal else 0.999
        ):
            return
        shown_s = score.time_s
        if in_terminal:
            states = state_table(model, score.estimate, max(live.console.height - _OTHER_LINES, 1))
            live.update(Group(states, "", _pmu_table(score, runtimes), "", Text(score.line())), refresh=True)
        else:
            print(score.line(), flush=True)

    if in_terminal:
        live.start(refresh=True)
    try:
        yield show
    finally:
        live.stop()
