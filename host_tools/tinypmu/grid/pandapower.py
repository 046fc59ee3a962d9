"""pandapower's JSON. pandapower itself builds the admittances, so every element means what it does there."""

import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
from pandapower.converter.pypower import to_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse

from tinypmu.errors import UserError
from tinypmu.grid.case import grid_from_case
from tinypmu.grid.model import Grid
from tinypmu.tables.text import guess_encoding

_CONTROLLED = ("svc", "tcsc", "ssc", "vsc")


def read_grid(path: Path) -> Grid:
    content = path.read_bytes()
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            text = content.decode(guess_encoding(content), "replace").lstrip("\ufeff")
            net = pandapower.from_json_string(text, convert=True)
            # This sets the options; the case that it returns lacks the transformers' iron losses.
            to_ppc(net, init="flat", mode="pf", check_connectivity=False)
            case = _pd2ppc(net)[1]
            ybus, y_from, y_to = map(sparse.csr_array, makeYbus(case["baseMVA"], case["bus"], case["branch"]))
    except Exception as error:  # it raises many kinds, warnings among them
        cause = " ".join(str(error).split())[:200]
        raise UserError(f"pandapower cannot read {path}: {cause}; save it with pandapower.to_json") from error
    for kind in _CONTROLLED:
        if kind in net and net[kind].in_service.any():
            raise UserError(f"{path} has a {kind}, whose admittance varies; replace it with a fixed element")
    names, aliases = _names(net, len(case["bus"]))
    tables = {key: case[key].real for key in ("bus", "gen", "branch")}
    grid = grid_from_case(path.name, tables | {"baseMVA": case["baseMVA"]}, names)
    grid = replace(grid, ybus=ybus, y_from=y_from, y_to=y_to, aliases=aliases)
    return replace(grid, start_pu=abs(grid.start_pu) * np.exp(1j * _shifted_angles_rad(grid)))


def _names(net: Any, count: int) -> tuple[list[str], dict[str, int]]:
    """A bus goes by its index. Buses joined by closed switches are one, and pandapower adds some."""
    aliases: dict[str, int] = {}
    numbers: dict[int, str] = {}
    for index, name in net.bus.name[net.bus.in_service].items():
        if (position := int(net._pd2ppc_lookups["bus"][index])) < count:
            numbers.setdefault(position, str(index))
            aliases[str(index)] = position
            # Many networks have names such as 1 at index 0.
            if isinstance(name, str) and not name.strip().isdigit() and (net.bus.name == name).sum() == 1:
                aliases[name] = position
    return [numbers.get(position, f"aux{position}") for position in range(count)], aliases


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
