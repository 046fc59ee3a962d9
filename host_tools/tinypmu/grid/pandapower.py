"""pandapower's JSON. pandapower itself builds the admittances, so every element means what it does there."""

import json
import logging
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
from pandapower.converter.pypower import to_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch as column
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse

from tinypmu.errors import UserError
from tinypmu.grid.branches import Branches
from tinypmu.grid.case import grid_from_case, pi_sections
from tinypmu.grid.model import Busbar, Grid
from tinypmu.tables.text import guess_encoding

_CONTROLLED = ("svc", "tcsc", "ssc", "vsc")
_INJECTING = (
    *("load", "motor", "sgen", "gen", "storage", "ward", "xward", "ext_grid"),
    *("asymmetric_load", "asymmetric_sgen"),
)
_TWO_ENDED = {"line": ["from_bus", "to_bus"], "trafo": ["hv_bus", "lv_bus"]}
_AS_IN_THE_TABLES = (
    "name",
    "buses",
    "base_mva",
    "base_kv",
    "load_pu",
    "generation_pu",
    "slack",
    "pv",
    "start_pu",
)


def read_grid(path: Path) -> Grid:
    content = path.read_bytes()
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            text = content.decode(guess_encoding(content), "replace").lstrip("\ufeff")
            net = _network(path, text)
            # This sets the options; the case that it returns lacks the transformers' iron losses.
            to_ppc(net, init="flat", mode="pf", check_connectivity=False)
            whole, case = _pd2ppc(net)
            ybus = sparse.csr_array(makeYbus(case["baseMVA"], case["bus"], case["branch"])[0])
    except UserError:
        raise
    except Exception as error:  # it raises many kinds, warnings among them
        cause = " ".join(str(error).split())[:200]
        raise UserError(f"pandapower cannot read {path}: {cause}; save it with pandapower.to_json") from error
    for kind in _CONTROLLED:
        if kind in net and net[kind].in_service.any():
            raise UserError(f"{path} has a {kind}, whose admittance varies; replace it with a fixed element")
    position = {index: int(net._pd2ppc_lookups["bus"][index]) for index in net.bus.index[net.bus.in_service]}
    position = {index: at for index, at in position.items() if at < len(case["bus"])}
    first_index = {at: index for index, at in reversed(position.items())}
    names = [str(first_index.get(at, f"aux{at}")) for at in range(len(case["bus"]))]
    tables = {key: case[key].real for key in ("bus", "gen", "branch")}
    plain = grid_from_case(path.name, tables | {"baseMVA": case["baseMVA"]}, names)

    rows, equipped = whole["branch"].real, _equipped(net) & position.keys()
    bus_names, sharing = _names(net, position), Counter(position.values())
    open_ends = _open_ends(net, rows, position)
    grid = Grid.of_branches(
        _branches(net, rows, plain.base_kv),
        **{key: getattr(plain, key) for key in _AS_IN_THE_TABLES},
        ybus=ybus,
        nominal_hz=float(net.f_hz),
        aliases={name: position[index] for name, index in bus_names.items()},
        equipped=tuple(sorted({position[index] for index in equipped})),
        added={at: open_ends.get(at) for at in range(len(names)) if at not in first_index},
        busbars={
            name.lower(): Busbar(str(index), position[index], index in equipped)
            for name, index in bus_names.items()
            if sharing[position[index]] > 1
        },
    )
    return replace(grid, start_pu=abs(grid.start_pu) * np.exp(1j * _shifted_angles_rad(grid)))


def _network(path: Path, text: str) -> Any:
    remedy = "save the network with pandapower.to_json"
    try:
        tables = json.loads(text)
    except json.JSONDecodeError as error:
        raise UserError(f"{path} is cut short or is not JSON, at line {error.lineno}; {remedy}") from error
    if not isinstance(tables, dict) or not {"_object", "bus"} & tables.keys():
        raise UserError(f"{path} is JSON, but not a pandapower network; {remedy}")
    return pandapower.from_json_string(text, convert=True)


def _names(net: Any, position: dict[int, int]) -> dict[str, int]:
    """Each bus's index by every name for it. A bare number is an index, as many have name 1 at index 0."""
    own = {index: str(name) for index, name in net.bus.name.dropna().items()}
    counts, names = Counter(own.values()), {}
    for index in position:
        if (name := own.get(index)) and counts[name] == 1:
            names[f"name:{name.strip()}"] = index
            if not name.strip().isdigit():
                names[name] = index
    return names | {f"{prefix}{index}": index for index in position for prefix in ("", "index:")}


def _equipped(net: Any) -> set[int]:
    ends = [*net.dcline.from_bus, *net.dcline.to_bus]
    return {*ends, *(bus for kind in _INJECTING if kind in net for bus in net[kind].bus)}


def _rows_of(net: Any, kind: str) -> slice:
    return slice(*net._pd2ppc_lookups["branch"].get(kind, (0, 0)))


def _open_ends(net: Any, rows: np.ndarray, position: dict[int, int]) -> dict[int, int]:
    """pandapower ends a branch whose switch is open at a bus of its own. Give the real bus for each."""
    ends: dict[int, int] = {}
    for kind, columns in _TWO_ENDED.items():
        drawn = net[kind][columns].to_numpy().ravel().tolist()
        solved = rows[_rows_of(net, kind), :2].astype(int).ravel().tolist()
        ends |= {at: position[bus] for at, bus in zip(solved, drawn, strict=True) if bus in position}
    return ends


def _branches(net: Any, rows: np.ndarray, base_kv: np.ndarray) -> Branches:
    """A row with `parallel = 2` gives two circuits, since each may have its own breaker and CT."""
    circuits, is_transformer = np.ones(len(rows), int), np.zeros(len(rows), bool)
    for kind in _TWO_ENDED:
        circuits[_rows_of(net, kind)] = net[kind].parallel
    for kind in ("trafo", "trafo3w"):
        is_transformer[_rows_of(net, kind)] = True
    impedance = rows[:, column.BR_R] + 1j * rows[:, column.BR_X]
    usable = (rows[:, :2] < len(base_kv)).all(axis=1) & (impedance != 0)
    bundle = np.repeat(np.arange(len(rows)), circuits * usable)
    rows, impedance, circuits = rows[bundle], impedance[bundle], circuits[bundle]
    at_to_end = impedance + rows[:, column.BR_R_ASYM] + 1j * rows[:, column.BR_X_ASYM]
    shunt = rows[:, column.BR_G] + 1j * rows[:, column.BR_B]
    shunt_at_to_end = shunt + rows[:, column.BR_G_ASYM] + 1j * rows[:, column.BR_B_ASYM]
    sections = pi_sections(
        rows,
        rows[:, column.F_BUS].astype(int),
        rows[:, column.T_BUS].astype(int),
        rows[:, column.BR_STATUS] != 0,
        base_kv,
        series=(1 / (impedance * circuits), 1 / (at_to_end * circuits)),
        shunt=(shunt / 2 / circuits, shunt_at_to_end / 2 / circuits),
    )
    return replace(sections, bundle=bundle, is_transformer=is_transformer[bundle])


def _shifted_angles_rad(grid: Grid) -> np.ndarray:
    """A first guess that follows the transformers' vector groups, without which no power flow converges."""
    angle_rad = np.angle(grid.start_pu)
    reached, queue = set(grid.slack.tolist()), grid.slack.tolist()
    for near in queue:
        for far, (row, *_) in grid.ends[near].items():
            if far not in reached:
                reached.add(far)
                queue.append(far)
                angle_rad[far] = angle_rad[near] + np.angle(-grid.y_ends[row, near] / grid.y_ends[row, far])
    return angle_rad
