"""MATPOWER's tables (bus, gen, branch) as a Grid. PYPOWER and pandapower use the same tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen
from scipy import sparse

from tinypmu.errors import UserError
from tinypmu.grid.branches import Branches
from tinypmu.grid.model import Grid

_LEAST_COLUMNS = {"bus": idx_bus.BASE_KV + 1, "gen": idx_gen.GEN_STATUS + 1, "branch": idx_brch.BR_STATUS + 1}


def grid_from_case(name: str, case: Mapping[str, Any], bus_names: Sequence[str] | None = None) -> Grid:
    bus, gen, branch = (_table(name, case, key) for key in _LEAST_COLUMNS)
    base_mva = float(case.get("baseMVA", 0))
    if not base_mva > 0:
        raise UserError(f"{name} gives no baseMVA; add a line such as mpc.baseMVA = 100;")
    position = {number: row for row, number in enumerate(bus[:, idx_bus.BUS_I].tolist())}
    if len(position) < len(bus):
        raise UserError(f"{name} uses a bus number twice; give each bus its own")

    def positions(numbers: np.ndarray, table: str) -> np.ndarray:
        try:
            return np.array([position[number] for number in numbers.tolist()], int)
        except KeyError as error:
            raise UserError(f"{name}: a {table} is at bus {error.args[0]:g}; add it to mpc.bus") from error

    kind = bus[:, idx_bus.BUS_TYPE]
    start, end = (positions(branch[:, column], "branch") for column in (idx_brch.F_BUS, idx_brch.T_BUS))
    isolated = kind == idx_bus.NONE
    closed = (branch[:, idx_brch.BR_STATUS] != 0) & ~isolated[start] & ~isolated[end]
    is_switch = (branch[:, idx_brch.BR_R] == 0) & (branch[:, idx_brch.BR_X] == 0)
    for first, second in branch[closed & is_switch, :2]:
        raise UserError(
            f"{name}: branch {first:g}-{second:g} has no impedance; give it one or merge its buses"
        )
    base_kv = np.where(bus[:, idx_bus.BASE_KV] > 0, bus[:, idx_bus.BASE_KV], np.nan)
    branches = pi_sections(
        branch[~is_switch], start[~is_switch], end[~is_switch], closed[~is_switch], base_kv
    )
    shunt = (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base_mva * ~isolated

    dc_ends = np.atleast_2d(case.get("dcline", ()))[:, :2].ravel()
    equipped = [position[n] for n in {*gen[:, idx_gen.GEN_BUS].tolist(), *dc_ends.tolist()} if n in position]
    gen = gen[gen[:, idx_gen.GEN_STATUS] > 0]
    gen_bus = positions(gen[:, idx_gen.GEN_BUS], "generator")
    generation = np.zeros(len(bus), complex)
    np.add.at(generation, gen_bus, gen[:, idx_gen.PG] + 1j * gen[:, idx_gen.QG])
    magnitude = np.where(bus[:, idx_bus.VM] > 0, bus[:, idx_bus.VM], 1.0)
    regulating = kind[gen_bus] != idx_bus.PQ
    magnitude[gen_bus[regulating]] = gen[regulating, idx_gen.VG]
    return Grid.of_branches(
        branches,
        name=name,
        buses=tuple(bus_names or (f"{number:.0f}" for number in position)),
        ybus=sparse.csr_array(branches.ybus() + sparse.diags_array(shunt)),
        base_mva=base_mva,
        base_kv=base_kv,
        load_pu=(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / base_mva,
        generation_pu=generation / base_mva,
        slack=np.flatnonzero(kind == idx_bus.REF),
        pv=np.intersect1d(np.flatnonzero(kind == idx_bus.PV), gen_bus),
        start_pu=magnitude * np.exp(1j * np.radians(bus[:, idx_bus.VA])),
        equipped=tuple(sorted(equipped)),
    )


def _table(name: str, case: Mapping[str, Any], key: str) -> np.ndarray:
    columns = _LEAST_COLUMNS[key]
    table = np.asarray(case.get(key, ()), float)
    if table.size == 0 and key == "gen":
        return np.zeros((0, columns))
    if table.ndim != 2 or table.shape[1] < columns:
        raise UserError(f"{name} has no mpc.{key} table of {columns} columns or more; give a MATPOWER case")
    if np.isnan(table[:, :columns]).any() and key != "gen":
        raise UserError(f"{name}: mpc.{key} holds NaN; give every value")
    return table


def pi_sections(
    branch: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    closed: np.ndarray,
    base_kv: np.ndarray,
    series: tuple[np.ndarray, np.ndarray] | None = None,
    shunt: tuple[np.ndarray, np.ndarray] | None = None,
) -> Branches:
    """Each is behind an ideal transformer at the from end.

    `series` and `shunt` are admittances at the from and to ends that replace the table's own.
    """
    series = series or (1 / (branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]),) * 2
    shunt = shunt or (0.5j * branch[:, idx_brch.BR_B],) * 2
    ratio = np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP])
    tap = ratio * np.exp(1j * np.radians(branch[:, idx_brch.SHIFT]))

    def at(buses: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (np.arange(len(branch)), buses)), shape=(len(branch), len(base_kv)))

    shunt_from, shunt_to = at(start, shunt[0] / ratio**2), at(end, shunt[1])
    return Branches.plain(
        start,
        end,
        y_from=shunt_from + at(start, series[0] / ratio**2) - at(end, series[0] / tap.conj()),
        y_to=shunt_to + at(end, series[1]) - at(start, series[1] / tap),
        shunt_from=shunt_from,
        shunt_to=shunt_to,
        closed=closed,
        is_transformer=(branch[:, idx_brch.TAP] != 0) | (tap != 1) | (abs(base_kv[start] - base_kv[end]) > 0),
        tap=tap,
    )
