"""The SCADA file: voltage magnitudes, injections and branch flows, each with the time it was read."""

import math
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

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
from tinypmu.tables.table import Column, Row, open_table

Kind = Literal["vm", "p", "q"]
_UNITS: dict[Kind, dict[str, float]] = {"vm": {"pu": 1.0, "kV": 1.0}, "p": WATTS, "q": VARS}
_HIGHEST_VOLTAGE_PU = 2


class Reading(NamedTuple):
    kind: Kind
    bus: int
    """The position in `Grid.buses`."""
    end: int | None
    """A flow's row of `Grid.y_ends`; None for a voltage or an injection."""
    value_pu: float
    """Power is positive from the bus into the network, so a load is negative."""
    time_s: float


def read_scada(path: Path, grid: Grid) -> Timeline[Reading]:
    return Timeline(path, lambda: _rows(path, grid))


def _rows(path: Path, grid: Grid) -> Iterator[tuple[float, Hashable, Reading]]:
    with open_table(path, ["time", "bus", "to_bus", "circuit", *_UNITS]) as table:
        time, name = table.column("time", "timestamp", units=SECONDS), table.column("bus", "from_bus")
        far, circuit = table.find("to_bus", "to"), table.find("circuit")
        found = {kind: column_with_unit(table, kind, units) for kind, units in _UNITS.items()}
        columns = {kind: column for kind, column in found.items() if column}
        if not columns:
            raise UserError(f"{path} has none of the columns vm_pu, p_mw and q_mvar; add or rename one")
        used = [time, name, far, circuit, *(column for column, _ in columns.values())]
        refuse_other_columns(table, used, "time, bus, to_bus, circuit, vm_pu, p_mw and q_mvar")
        repeats = Repeats(table)
        for row in table:
            time_s, bus = time.seconds(row), bus_at(name, row, grid)
            end, share = _end(grid, bus, far, circuit, row) if far and far.text(row) else (None, 1.0)
            for kind, (column, unit) in columns.items():
                if math.isnan(value := column.number(row, math.nan)):
                    continue
                if kind == "vm":
                    reading = Reading(kind, bus, None, _voltage_pu(grid, bus, column, unit, row), time_s)
                else:
                    reading = Reading(kind, bus, end, value * share / grid.base_va, time_s)
                repeats.check(time_s, reading[:3], reading, f"{kind} at bus {grid.buses[bus]}")
                yield time_s, reading[:3], reading


def _end(grid: Grid, bus: int, far: Column, circuit: Column | None, row: Row) -> tuple[int, float]:
    """A row of `y_ends`, and its share of the flow: a part, if one line stands for several circuits."""
    circuits = grid.ends[bus].get(bus_at(far, row, grid))
    if not circuits:
        raise far.error(row, f"has no branch in service to bus {grid.buses[bus]}; correct the row")
    if circuit and circuit.text(row):
        if not 1 <= circuit.integer(row) <= len(circuits):
            raise circuit.error(row, f"is not among the {len(circuits)} in service; count from 1")
        return circuits[circuit.integer(row) - 1], 1.0
    bundles = grid.branches.bundle[grid.branches.closed]
    if len({bundles[end % len(bundles)] for end in circuits}) > 1:
        raise far.error(row, f"is reached by {len(circuits)} branches; say which in a column named circuit")
    return circuits[0], 1 / len(circuits)


def _voltage_pu(grid: Grid, bus: int, column: Column, unit: str, row: Row) -> float:
    base = 1.0 if unit == "pu" else grid.base_kv[bus] / (math.sqrt(3) if grid.has_phases else 1)
    if math.isnan(base):
        raise column.error(row, f"is in kV, but {grid.name} gives that bus no base voltage; use vm_pu")
    if not 0 <= (voltage_pu := column.number(row) / base) < _HIGHEST_VOLTAGE_PU:
        raise column.error(row, f"is {voltage_pu:.3g} pu; check the column's unit")
    return float(voltage_pu)
