"""OpenDSS feeders, node by node. OpenDSS itself runs the script, and its solution fixes taps and loads."""

import math
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import opendssdirect
from scipy import sparse

from tinypmu.errors import UserError
from tinypmu.grid.balanced import balanced_equivalent
from tinypmu.grid.branches import Branches, scaled_rows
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


class _Element(NamedTuple):
    """A part of the network. Its wires are the rows and columns of its admittance matrix."""

    wire_node: np.ndarray
    siemens: np.ndarray
    shunt_siemens: np.ndarray
    conductors: list[tuple[int, int]]
    """The two wires at the ends of each closed path."""
    tap: float | None
    """A transformer's."""
    closed: bool = True


def _element(dss: Any, kind: str, terminals: np.ndarray) -> _Element:
    """The active one."""
    width = terminals.shape[1]
    siemens = _complex(dss.CktElement.YPrim()).reshape(terminals.size, -1, order="F")
    shunt = np.zeros_like(siemens)
    if kind == "line":  # what flows in when both ends have the same voltage
        for end in (slice(width), slice(width, None)):
            shunt[end, end] = siemens[end, :width] + siemens[end, width:]
    tap = None
    if kind in ("transformer", "autotrans"):
        taps = [float(each) for each in re.findall(r"[\d.]+", dss.Properties.Value("taps"))]
        tap = taps[0] / taps[1]
    return _Element(terminals.ravel(), siemens, shunt, list(_conductors(dss, kind, terminals)), tap)


def _conductors(dss: Any, kind: str, terminals: np.ndarray) -> Iterator[tuple[int, int]]:
    width = terminals.shape[1]
    for far in range(1, len(terminals)):
        near_wires, far_wires = np.flatnonzero(terminals[0] >= 0), np.flatnonzero(terminals[far] >= 0)
        if kind != "transformer":  # only a winding may have its grounded end on either side
            near_wires = far_wires = np.intersect1d(near_wires, far_wires)
        if not (len(near_wires) and len(far_wires)):
            continue
        # Where one side has fewer wires, as between two phases and one, its wires serve again.
        for path in range(max(len(near_wires), len(far_wires))):
            near_wire, far_wire = (
                int(near_wires[path % len(near_wires)]),
                int(far_wires[path % len(far_wires)]),
            )
            if not (dss.CktElement.IsOpen(1, near_wire + 1) or dss.CktElement.IsOpen(far + 1, far_wire + 1)):
                yield near_wire, far * width + far_wire


def _open_lines(dss: Any, nodes: tuple[str, ...]) -> Iterator[_Element]:
    """The lines that are disabled or wholly open, as if closed. This spoils the solution."""
    names = []
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        wires = range(1, dss.CktElement.NumPhases() + 1)
        if name.lower().startswith("line.") and (
            not dss.CktElement.Enabled()
            or all(dss.CktElement.IsOpen(1, wire) or dss.CktElement.IsOpen(2, wire) for wire in wires)
        ):
            names.append(name)
            dss.CktElement.Enabled(True)
            for terminal in (1, 2):
                dss.CktElement.Close(terminal, 0)
    if not names:
        return
    try:
        dss.Solution.BuildYMatrix(1, 1)
    except opendssdirect.DSSException:
        return  # a line that was disabled for being faulty
    # Enabling a line may add nodes, and renumber the others.
    position = {node: at for at, node in enumerate(nodes)}
    before = np.array([*(position.get(node.lower(), -1) for node in dss.Circuit.YNodeOrder()), -1])
    for name in names:
        dss.Circuit.SetActiveElement(name)
        terminals = before[np.reshape(dss.CktElement.NodeRef(), (2, -1)) - 1]
        yield _element(dss, "line", terminals)._replace(closed=False)


def _grid(dss: Any, name: str) -> Grid:
    nodes = tuple(node.lower() for node in dss.Circuit.YNodeOrder())
    base_volts = _base_volts(dss, name, nodes)
    solved_pu = _complex(dss.Circuit.YNodeVArray()) / base_volts
    live = np.append(abs(solved_pu) > _DEAD_PU, False)  # ground comes last, as index -1

    load_va, generation_va = np.zeros((2, len(live)), complex)
    slack: list[int] = []
    equipped: set[int] = set()
    network = []
    for kind, terminals in _elements(dss):
        own = terminals.ravel()
        if kind in _NETWORK:
            network.append(_element(dss, kind, terminals))
            continue
        equipped.update(own[own >= 0].tolist())
        if kind == "vsource":
            slack += own[live[own]].tolist()
        elif kind == "load":
            np.add.at(load_va, own, 1e3 * _complex(dss.CktElement.Powers()))
        else:
            np.add.at(generation_va, own, -1e3 * _complex(dss.CktElement.Powers()))
    if not network:
        raise UserError(f"{name} has no lines or transformers; give the feeder's master file")

    # A power of ten above the feeder's load makes 1 pu about the range of its current sensors.
    size_va = max(abs(load_va.sum()), abs(generation_va.sum())) or 1e6
    base_va = 10.0 ** math.ceil(math.log10(size_va))
    ybus, branches = _admittances([*network, *_open_lines(dss, nodes)], live, base_volts, base_va)
    return Grid.of_branches(
        branches,
        name=name,
        buses=nodes,
        ybus=ybus,
        base_mva=base_va / 1e6,
        base_kv=base_volts * math.sqrt(3) / 1e3,
        load_pu=load_va[:-1] * 3 / base_va,
        generation_pu=generation_va[:-1] * 3 / base_va,
        slack=np.unique(slack),
        pv=np.array([], int),
        start_pu=np.where(live[:-1], solved_pu, 1),
        has_phases=True,
        nominal_hz=dss.Solution.Frequency(),
        equipped=tuple(sorted(equipped)),
    )


def _admittances(
    network: list[_Element], live: np.ndarray, base_volts: np.ndarray, base_va: float
) -> tuple[sparse.csr_array, Branches]:
    """In per unit, between the live nodes."""
    wire_node = np.concatenate([each.wire_node for each in network])
    widths = [len(each.wire_node) for each in network]
    owner = np.repeat(np.arange(len(network)), widths)
    used = np.flatnonzero(live[wire_node])
    wire_volts = sparse.csr_array(
        (base_volts[wire_node[used]], (used, wire_node[used])), shape=(len(wire_node), len(base_volts))
    )
    whole, shunt = (
        scaled_rows(
            sparse.csr_array(sparse.block_diag(blocks)) @ wire_volts, base_volts[wire_node] * 3 / base_va
        )
        for blocks in ([each.siemens for each in network], [each.shunt_siemens for each in network])
    )
    closed = np.array([each.closed for each in network])[owner]
    firsts = np.cumsum([0, *widths[:-1]])
    ends = [
        (first + a, first + b)
        for first, each in zip(firsts, network, strict=True)
        for a, b in each.conductors
    ]
    wires = np.array(ends, int).reshape(-1, 2)
    start, end = wires[live[wire_node[wires]].all(axis=1)].T

    def repeats(wires: np.ndarray) -> np.ndarray:
        return ~np.isin(np.arange(len(wires)), np.unique(wires, return_index=True)[1])

    branches = Branches.plain(
        wire_node[start],
        wire_node[end],
        whole[start],
        whole[end],
        shunt_from=shunt[start],
        shunt_to=shunt[end],
        closed=closed[start],
        element=owner[start],
        is_transformer=np.array([each.tap is not None for each in network])[owner[start]],
        tap=np.array([each.tap or 1 for each in network], complex)[owner[start]],
        repeats_from=repeats(start),
        repeats_to=repeats(end),
    )
    return sparse.csr_array((wire_volts != 0).T @ scaled_rows(whole, closed)), branches
