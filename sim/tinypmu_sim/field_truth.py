"""A grid as it is in the field, solved by PYPOWER or OpenDSS: truth that owes nothing to our model."""

import copy
import importlib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen
from pypower.api import ppoption, runpf
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tinypmu.grid import BUILT_IN, Grid, load_grid
from tinypmu.grid.case import grid_from_case


class Flow(NamedTuple):
    voltage_pu: np.ndarray
    current_pu: np.ndarray
    """By end of `Grid.branches`."""


class Truth(Protocol):
    """Elements are numbered as in `Branches.element`."""

    grid: Grid
    """As the file has it."""

    def flow(self, impedance: np.ndarray, load: float = 1, switched: Iterable[int] = ()) -> Flow | None:
        """With each impedance multiplied, and some elements opened or closed. None if it diverges."""


class PypowerTruth:
    def __init__(self, name: str) -> None:
        if name in BUILT_IN:
            self._case = getattr(importlib.import_module(f"pypower.{name}"), name)()
        else:
            self._case = _from_pandapower(name)
        self.grid = grid_from_case(name, self._case)

    def flow(
        self,
        impedance: np.ndarray,
        load: float = 1,
        switched: Iterable[int] = (),
        ratios: Mapping[int, complex] | None = None,
    ) -> Flow | None:
        case = copy.deepcopy(self._case)
        bus, gen, branch = (
            case.setdefault(key, case.pop(key).astype(float)) for key in ("bus", "gen", "branch")
        )
        branch[:, [idx_brch.BR_R, idx_brch.BR_X]] *= impedance[:, None]
        branch[list(switched), idx_brch.BR_STATUS] = 1 - branch[list(switched), idx_brch.BR_STATUS]
        for element, ratio in (ratios or {}).items():
            branch[element, idx_brch.TAP] = (branch[element, idx_brch.TAP] or 1) * abs(ratio)
            branch[element, idx_brch.SHIFT] += np.angle(ratio, deg=True)
        bus[:, [idx_bus.PD, idx_bus.QD]] *= load
        gen[:, idx_gen.PG] *= load
        order = self.grid.branches.element
        live = self._give_islands_slacks(bus, gen, branch[order, idx_brch.BR_STATUS] > 0)
        with warnings.catch_warnings(action="ignore"):
            solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_MAX_IT=20))
        if not converged:
            return None
        voltage_pu = (
            live * solved["bus"][:, idx_bus.VM] * np.exp(1j * np.radians(solved["bus"][:, idx_bus.VA]))
        )
        powers = solved["branch"][order, idx_brch.PF : idx_brch.QT + 1].copy().view(complex).T.ravel()
        at_ends_pu = voltage_pu[self.grid.branches.end_bus]
        return Flow(voltage_pu, np.conj(powers / case["baseMVA"] / np.where(at_ends_pu, at_ends_pu, np.inf)))

    def _give_islands_slacks(self, bus: np.ndarray, gen: np.ndarray, closed: np.ndarray) -> np.ndarray:
        """An island without a generator is dead. Returns which buses are live."""
        branches = self.grid.branches
        ends = branches.from_bus[closed], branches.to_bus[closed]
        island = connected_components(sparse.coo_array((np.ones(closed.sum()), ends), (len(bus),) * 2))[1]
        generates = np.isin(bus[:, idx_bus.BUS_I], gen[gen[:, idx_gen.GEN_STATUS] > 0, idx_gen.GEN_BUS])
        for label in np.setdiff1d(island, island[bus[:, idx_bus.BUS_TYPE] == idx_bus.REF]):
            if len(own := np.flatnonzero((island == label) & generates)):
                bus[own[0], idx_bus.BUS_TYPE] = idx_bus.REF
            else:
                bus[island == label, idx_bus.BUS_TYPE] = idx_bus.NONE
        return bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE


def _from_pandapower(name: str) -> dict[str, Any]:
    from pandapower import networks
    from pandapower.converter.pypower import to_ppc

    net = getattr(networks, name)()
    in_service, net.line.in_service = net.line.in_service.to_numpy(), True
    with warnings.catch_warnings(action="ignore"):
        case = to_ppc(net, init="flat", mode="pf")
    bus, gen, branch = (
        case[key].real[:, :width].copy() for key, width in [("bus", 13), ("gen", 21), ("branch", 13)]
    )
    branch[: len(in_service), idx_brch.BR_STATUS] = in_service
    branch[: len(in_service), idx_brch.TAP] = 0
    bus[:, idx_bus.BUS_I] += 1
    gen[:, idx_gen.GEN_BUS] += 1
    branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]] += 1
    return {"version": "2", "baseMVA": case["baseMVA"], "bus": bus, "gen": gen, "branch": branch}


class OpendssTruth:
    """Lines may differ from the file and may open. The regulators' taps are held."""

    def __init__(self, path: Path) -> None:
        import opendssdirect

        self._path, self.grid, self._dss = path, load_grid(path), opendssdirect.NewContext()
        self._dss.Basic.AllowChangeDir(False)

    def flow(self, impedance: np.ndarray, load: float = 1, switched: Iterable[int] = ()) -> Flow | None:
        dss, grid, branches = self._dss, self.grid, self.grid.branches
        for command in ("clear", f'redirect "{self._path}"', "solve tolerance=1e-10 maxiterations=200"):
            dss.Text.Command(command)
        dss.Text.Command(f"set controlmode=off loadmult={load}")
        names = self._element_names()
        for element, name in names.items():
            dss.Circuit.SetActiveElement(name)
            if name.lower().startswith("line."):
                dss.Lines.Name(name.partition(".")[2])
                dss.Lines.Length(dss.Lines.Length() * impedance[element])
            for terminal in (1, 2) * (element in switched):
                dss.Text.Command(f"open {name} {terminal}")
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            return None
        nodes = np.array([grid.index(node) for node in dss.Circuit.YNodeOrder()] + [-1])
        base_volts, voltage_pu = grid.base_kv * 1e3 / 3**0.5, np.zeros(len(grid.buses), complex)
        voltage_pu[nodes[:-1]] = np.array(dss.Circuit.YNodeVArray()).view(complex)
        amperes = {}
        for element, name in names.items():
            dss.Circuit.SetActiveElement(name)
            own = nodes[np.array(dss.CktElement.NodeRef()) - 1].tolist()
            for node, current in zip(own, np.array(dss.CktElement.Currents()).view(complex), strict=True):
                amperes[element, node] = current
        ends = zip(np.tile(branches.element, 2).tolist(), branches.end_bus.tolist(), strict=True)
        current_pu = (
            np.array([amperes.get(end, 0) for end in ends]) * base_volts[branches.end_bus] / grid.base_va
        )
        return Flow(voltage_pu / base_volts, current_pu)

    def _element_names(self) -> dict[int, str]:
        """Matched by the nodes of a conductor."""
        dss, grid, branches = self._dss, self.grid, self.grid.branches
        nodes, names = [grid.index(node) for node in dss.Circuit.YNodeOrder()] + [-1], {}
        for name in dss.Circuit.AllElementNames():
            dss.Circuit.SetActiveElement(name)
            if name.lower().startswith(("line.", "transformer.")) and dss.CktElement.Enabled():
                own = [nodes[each - 1] for each in dss.CktElement.NodeRef()]
                for element in branches.element[
                    np.isin(branches.from_bus, own) & np.isin(branches.to_bus, own)
                ][:1]:
                    names[int(element)] = name
        return names
