"""OpenDSS feeders, node by node. OpenDSS itself runs the script, and its solution fixes taps and loads."""

import math
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
from scipy import sparse

from tinypmu.errors import UserError
from tinypmu.grid.balanced import balanced_equivalent
from tinypmu.grid.model import Grid

_ASKS_FOR_BALANCED = re.compile(rb"^\W*tinypmu:\s*balanced\b", re.IGNORECASE | re.MULTILINE)
_NETWORK = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
_GENERATION = ("generator", "pvsystem", "storage", "isource", "vccs", "indmach012", "windgen")
_UNMODELLED = ("upfc", "vsconverter", "gicline", "gictransformer")
_DEAD_PU = 1e-6


def read_grid(path: Path) -> Grid:
    """The feeder; or its balanced equivalent if the script has the comment `! tinypmu: balanced`."""
    dss = opendssdirect.NewContext()
    with tempfile.TemporaryDirectory() as scratch:
        _solve(dss, path, scratch)
        grid = _grid(dss, path.name)
        dss.Text.Command("clear")
    # Dropping zero bytes lets the pattern match UTF-16 too.
    wants_balanced = _ASKS_FOR_BALANCED.search(path.read_bytes().replace(b"\0", b""))
    return balanced_equivalent(grid) if wants_balanced else grid


def _solve(dss: Any, path: Path, scratch: str) -> None:
    for permission in (dss.Basic.AllowChangeDir, dss.Basic.AllowEditor, dss.Basic.AllowDOScmd):
        permission(False)
    dss.Basic.DataPath(scratch)  # where the script's Show and Export commands write
    try:
        dss.Text.Command(f'redirect "{path.resolve()}"')
        if not dss.Basic.NumCircuits():
            raise UserError(f"{path} defines no circuit; give the master file, which has New Circuit")
        dss.Text.Command("set mode=snapshot tolerance=1e-10 maxiterations=200")
        dss.Solution.Solve()
    except opendssdirect.DSSException as error:
        cause = " ".join(str(error).split())
        raise UserError(f"OpenDSS cannot run {path}: {cause}; correct the script") from error
    if not dss.Solution.Converged():
        raise UserError(f"the power flow of {path} does not converge in OpenDSS; check its loads and units")


def _elements(dss: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Make each enabled element active; give its class and its nodes by terminal, with -1 for ground."""
    for name in dss.Circuit.AllElementNames():
        kind = name.partition(".")[0].lower()
        dss.Circuit.SetActiveElement(name)
        if not dss.CktElement.Enabled():
            continue
        if kind in _UNMODELLED:
            raise UserError(f"{name} is not a linear network element or a load; disable or replace it")
        if kind in (*_NETWORK, *_GENERATION, "load", "vsource"):
            yield kind, np.reshape(dss.CktElement.NodeRef(), (dss.CktElement.NumTerminals(), -1)) - 1


def _complex(pairs: list[float]) -> np.ndarray:
    return np.array(pairs, float).view(complex)


def _base_volts(dss: Any, name: str, nodes: tuple[str, ...]) -> np.ndarray:
    volts = []
    for node in nodes:
        dss.Circuit.SetActiveBus(node.rpartition(".")[0])
        if not dss.Bus.kVBase() > 0:
            raise UserError(
                f"{name} gives node {node} no base voltage; "
                "end the script with Set VoltageBases=[...] and CalcVoltageBases"
            )
        volts.append(dss.Bus.kVBase() * 1e3)
    return np.array(volts)


def _conductors(dss: Any, kind: str, terminals: np.ndarray) -> Iterator[tuple[int, int]]:
    """The ends of each closed path through the active element, as rows of its admittance matrix."""
    width = terminals.shape[1]
    for far in range(1, len(terminals)):
        near_wires, far_wires = np.flatnonzero(terminals[0] >= 0), np.flatnonzero(terminals[far] >= 0)
        if kind != "transformer":  # only a winding may have its grounded end on either side
            near_wires = far_wires = np.intersect1d(near_wires, far_wires)
        for near_wire, far_wire in zip(near_wires.tolist(), far_wires.tolist(), strict=False):
            if not (dss.CktElement.IsOpen(1, near_wire + 1) or dss.CktElement.IsOpen(far + 1, far_wire + 1)):
                yield near_wire, far * width + far_wire


def _grid(dss: Any, name: str) -> Grid:
    nodes = tuple(node.lower() for node in dss.Circuit.YNodeOrder())
    base_volts = _base_volts(dss, name, nodes)
    solved_pu = _complex(dss.Circuit.YNodeVArray()) / base_volts
    live = np.append(abs(solved_pu) > _DEAD_PU, False)  # ground comes last, as index -1

    load_va, generation_va = np.zeros((2, len(live)), complex)
    slack: list[int] = []
    blocks, wires, branches = [], [], []
    wire_count = 0
    for kind, terminals in _elements(dss):
        own = terminals.ravel()
        if kind == "vsource":
            slack += own[live[own]].tolist()
        elif kind == "load":
            np.add.at(load_va, own, 1e3 * _complex(dss.CktElement.Powers()))
        elif kind in _GENERATION:
            np.add.at(generation_va, own, -1e3 * _complex(dss.CktElement.Powers()))
        else:
            blocks.append(_complex(dss.CktElement.YPrim()).reshape(len(own), -1, order="F"))
            wires.append(own)
            ends = np.array(list(_conductors(dss, kind, terminals)), int).reshape(-1, 2)
            branches.append(wire_count + ends[live[own[ends]].all(axis=1)])
            wire_count += len(own)
    if not blocks:
        raise UserError(f"{name} has no lines or transformers; give the feeder's master file")

    # A power of ten above the feeder's load makes 1 pu about the range of its current sensors.
    size_va = max(abs(load_va.sum()), abs(generation_va.sum())) or 1e6
    base_va = 10.0 ** math.ceil(math.log10(size_va))
    wire_node = np.concatenate(wires)
    used = np.flatnonzero(live[wire_node])
    wire_volts = sparse.csr_array(
        (base_volts[wire_node[used]], (used, wire_node[used])), shape=(wire_count, len(nodes))
    )
    wire_amperes = sparse.csr_array(sparse.block_diag(blocks)) @ wire_volts
    wire_pu = sparse.csr_array(sparse.diags_array(base_volts[wire_node] * 3 / base_va) @ wire_amperes)
    start, end = np.concatenate(branches).T
    return Grid(
        name=name,
        buses=nodes,
        ybus=sparse.csr_array(wire_volts.T @ wire_amperes * (3 / base_va)),
        from_bus=wire_node[start],
        to_bus=wire_node[end],
        y_from=wire_pu[start],
        y_to=wire_pu[end],
        base_mva=base_va / 1e6,
        base_kv=base_volts * math.sqrt(3) / 1e3,
        load_pu=load_va[:-1] * 3 / base_va,
        generation_pu=generation_va[:-1] * 3 / base_va,
        slack=np.unique(slack),
        pv=np.array([], int),
        start_pu=np.where(live[:-1], solved_pu, 1),
        has_phases=True,
    )
