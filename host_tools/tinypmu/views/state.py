"""The grid's state, live in a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from tinypmu.estimation.state_csv import bus_remarks
from tinypmu.estimators.interface import Estimate
from tinypmu.estimators.measurements import MeasurementModel

_REDRAW_S = 0.25
_FRAME_LINES = 6
_EPOCH = datetime.fromtimestamp(0, UTC)


def state_table(model: MeasurementModel, estimate: Estimate, max_rows: int) -> Group:
    """Angles are relative to the slack bus, so that they stand still off nominal frequency."""
    grid, voltage_pu = model.grid, estimate.voltage_pu
    clocks_us, flags = bus_remarks(model, estimate)
    known = np.isfinite(voltage_pu)
    reference = next((int(bus) for bus in [*grid.slack, known.argmax()] if known[bus]), 0)
    angle_deg = np.angle(voltage_pu * voltage_pu[reference].conj(), deg=True)
    # If not all fit: the buses of troubled PMUs, then other flagged ones, then the furthest from 1 pu.
    urgency = np.nan_to_num(abs(abs(voltage_pu) - 1))
    urgency[np.array(list(flags), int)] += [1 if words == "unchecked" else 10 for words in flags.values()]
    urgency[[bus for pmu in estimate.pmu_flags for bus in model.pmu_buses[pmu]]] += 10
    shown = np.sort(np.argsort(-urgency, kind="stable")[:max_rows])

    table = Table(box=None, header_style="bold")
    for heading in ("bus", "V pu", "±", "angle °", "±", "clock µs"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("flag", no_wrap=True)
    for bus in shown.tolist():
        values = (
            f"{abs(voltage_pu[bus]):.4f}",
            f"{estimate.vm_sigma_pu[bus]:.4f}",
            f"{angle_deg[bus]:.3f}",
            f"{np.degrees(estimate.va_sigma_rad[bus]):.3f}",
        )
        table.add_row(
            Text(grid.buses[bus]),
            *(values if known[bus] else [""] * len(values)),
            f"{clocks_us[bus]:+.1f}" if bus in clocks_us else "",
            Text(flags.get(bus, ""), "yellow"),
        )
    moment = f"{_EPOCH + timedelta(seconds=min(max(estimate.time_s, 0), 2**32)):%Y-%m-%d %H:%M:%S.%f}"[:-4]
    heading = (
        f"{grid.name}  {moment} UTC  {known.sum()}/{len(known)} buses  "
        f"{len(model.pmu_ids) - len(estimate.pmu_flags)}/{len(model.pmu_ids)} PMUs good"
    )
    hidden = f"; {len(known) - len(shown)} buses not shown" if len(shown) < len(known) else ""
    footing = f"angles from bus {grid.buses[reference]}; ± is one standard deviation{hidden}"
    return Group(Text(heading, "bold"), table, Text(footing, "dim"))


@contextmanager
def state_view(model: MeasurementModel) -> Iterator[Callable[[Estimate], None]]:
    """Yields the function to give every estimate to. The last one stays on the screen."""
    latest: Estimate | None = None
    drawn_s = -np.inf

    def draw() -> None:
        if latest is not None:
            live.update(state_table(model, latest, max(live.console.height - _FRAME_LINES, 1)), refresh=True)

    def show(estimate: Estimate) -> None:
        nonlocal latest, drawn_s
        latest = estimate
        if time.monotonic() - drawn_s >= _REDRAW_S:
            draw()
            drawn_s = time.monotonic()

    with Live(
        Text("waiting for the PMUs", "dim"), auto_refresh=False, redirect_stderr=sys.stderr.isatty()
    ) as live:
        live.refresh()
        try:
            yield show
        finally:
            draw()
