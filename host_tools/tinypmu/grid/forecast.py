"""The forecast file: what each bus is expected to consume, from a given time on."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tinypmu.errors import UserError
from tinypmu.grid import Grid
from tinypmu.grid.timeline import (
    VARS,
    WATTS,
    Repeats,
    Timeline,
    bus_at,
    column_with_unit,
    refuse_other_columns,
)
from tinypmu.tables.cells import SECONDS
from tinypmu.tables.table import open_table


class LoadForecast(NamedTuple):
    bus: int
    """The position in `Grid.buses`."""
    load_pu: complex
    sigma_percent: float | None


def read_forecast(path: Path, grid: Grid) -> Timeline[LoadForecast]:
    return Timeline(path, lambda: _rows(path, grid))


def _rows(path: Path, grid: Grid) -> Iterator[tuple[float, int, LoadForecast]]:
    with open_table(path, ["time", "bus", "p_load", "q_load", "sigma"]) as table:
        time, name = table.find("time", "timestamp", units=SECONDS), table.column("bus")
        active, reactive = column_with_unit(table, "p_load", WATTS), column_with_unit(table, "q_load", VARS)
        if active is None or reactive is None:
            raise UserError(
                f"{path} needs the columns p_load_kw and q_load_kvar (or _mw and _mvar); add them"
            )
        sigma, _ = column_with_unit(table, "sigma", {"percent": 1.0, "%": 1.0}) or (None, "")
        used = [time, name, active[0], reactive[0], sigma]
        refuse_other_columns(table, used, "time, bus, p_load_kw, q_load_kvar and sigma_percent")
        repeats = Repeats(table)
        for row in table:
            time_s = time.seconds(row) if time else -math.inf
            bus = bus_at(name, row, grid)
            load_pu = complex(active[0].number(row), reactive[0].number(row)) / grid.base_va
            percent = sigma.number(row) if sigma and sigma.text(row) else None
            if sigma and (percent or 0) < 0:
                raise sigma.error(row, "is negative; give a standard deviation in percent")
            forecast = LoadForecast(bus, load_pu, percent)
            repeats.check(time_s, bus, forecast, f"load for bus {grid.buses[bus]}")
            yield time_s, bus, forecast
