"""The demo in a terminal, where all of it fits 80 by 24, or as a plain line every second."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from tinypmu.estimators import Estimate
from tinypmu_edge import status
from tinypmu_sim.demo.score import METHODS, Score

_REDRAW_S = 0.25
_ROOMY_COLUMNS = 110
_BUS_HEADINGS = ("bus", "V\npu", "angle\n°", *(f"{method}\nerr °" for method in METHODS))
_PMU_HEADINGS = ("PMU\nruns on", "Hz", "lost", "GPS", "clock µs\ntrue", "found")


def _pmu_cells(score: Score, estimate: Estimate, pmu: int, runtime: str) -> list[str]:
    report = score.reports[pmu]
    return [
        runtime,
        f"{report.freq_hz:.3f}",
        f"{report.analogs[status.SAMPLES_MISSING]:.0%}",
        "locked" if report.synchronised else "LOST",
        f"{score.true_clock_error_us[pmu]:+z.1f}",
        f"{estimate.clock_error_us[pmu]:+z.1f}" if pmu in estimate.clock_error_us else "",
        f"{report.analogs[status.CLOCK_SKEW_PPM]:+z.1f}",
    ]


def _screen(score: Score, estimate: Estimate, runtimes: dict[int, str], is_roomy: bool) -> Group:
    """A row for each bus, with its PMU beside it."""
    table = Table(box=None, header_style="bold", pad_edge=False, padding=(0, 3 if is_roomy else 1, 0, 0))
    for heading in (*_BUS_HEADINGS, *_PMU_HEADINGS, *["skew\nppm"] * is_roomy):
        table.add_column(heading, justify="right", no_wrap=True)
    for position, voltage_pu in enumerate(estimate.voltage_pu):
        bus = position + 1
        cells = [
            str(bus),
            f"{abs(voltage_pu):.4f}",
            f"{np.angle(voltage_pu * estimate.voltage_pu[0].conjugate(), deg=True):z.3f}",
            *(f"{score.angle_errors_deg[method][position]:.3f}" for method in METHODS),
            *(_pmu_cells(score, estimate, bus, runtimes[bus]) if bus in score.reports else ()),
        ]
        table.add_row(*cells[: len(table.columns)], style="yellow" if bus in estimate.pmu_flags else None)
    title = Text(f"{score.time_s:.1f} s  ", "bold", no_wrap=True, overflow="ellipsis")
    title.append(score.trouble() or "all is well", "yellow" if score.trouble() else "green")
    footing = "err: angle against the truth. joint follows clocks and trips; wls does not."
    return Group(title, table, Text(footing, "dim"))


@contextmanager
def demo_view(score: Score, runtimes: dict[int, str]) -> Iterator[Callable[[], None]]:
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
            is_roomy = live.console.width >= _ROOMY_COLUMNS
            live.update(_screen(score, score.estimate, runtimes, is_roomy), refresh=True)
        else:
            print(score.line(), flush=True)

    if in_terminal:
        live.start(refresh=True)
    try:
        yield show
    finally:
        live.stop()
