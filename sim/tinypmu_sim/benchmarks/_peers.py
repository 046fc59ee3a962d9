"""Other programs' state estimators, set up on a tinypmu grid and frame. Each returns the call to time."""

import logging
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tinypmu.estimators.measurements import Frame, MeasurementModel

_VOLTS = 1e5  # at every bus; results are compared in per unit


def _branches(model: MeasurementModel) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each branch's impedance, total shunt and tap, recovered from its four admittances; and the branch of
    each current row, which the benchmark names I0, I1 and so on.
    """
    grid, every = model.grid, np.arange(len(model.grid.from_bus))
    own_from, across_from = grid.y_from[every, grid.from_bus], grid.y_from[every, grid.to_bus]
    across_to, own_to = grid.y_to[every, grid.from_bus], grid.y_to[every, grid.to_bus]
    tap = np.sqrt(abs(own_to / own_from) * across_from / across_to)
    series = -across_to * tap
    metered = np.array([int(channel.name[1:]) for channel in model.channels if channel.kind == "current"])
    return 1 / series, 2 * (own_to - series), tap, metered


def power_grid_model(model: MeasurementModel, frame: Frame) -> Callable[[], np.ndarray]:
    import power_grid_model as pgm

    grid, sigma_pu = model.grid, model.sigma_pu[0]
    impedance, shunt, tap, metered = _branches(model)
    ohms, amperes = _VOLTS**2 / grid.base_va, grid.base_va / _VOLTS / math.sqrt(3)
    voltage_pu, current_pu = frame.phasors_pu[model.is_voltage], frame.phasors_pu[~model.is_voltage]
    tables: dict[Any, Any] = {}

    def add(kind: str, count: int, **columns: Any) -> np.ndarray:
        first = sum(map(len, tables.values()))
        table = tables[kind] = pgm.initialize_array("input", kind, count)
        for name, values in {"id": first + np.arange(count), **columns}.items():
            table[name] = values
        return table["id"]

    nodes = add("node", len(grid.buses), u_rated=_VOLTS)
    branches = add(
        "generic_branch",
        len(tap),
        **{"from_node": grid.from_bus, "to_node": grid.to_bus, "from_status": 1, "to_status": 1},
        **{
            "r1": impedance.real * ohms,
            "x1": impedance.imag * ohms,
            "g1": shunt.real / ohms,
            "b1": shunt.imag / ohms,
        },
        **{"k": abs(tap), "theta": np.angle(tap)},
    )
    add("source", len(grid.slack), node=grid.slack, status=1, u_ref=1)
    # A node without an appliance would count as injecting nothing.
    add("sym_load", len(nodes), node=nodes, status=1, type=0, p_specified=0, q_specified=0)
    add(
        "sym_voltage_sensor",
        len(voltage_pu),
        **{"measured_object": model.row_bus[model.is_voltage], "u_sigma": sigma_pu * _VOLTS},
        **{"u_measured": abs(voltage_pu) * _VOLTS, "u_angle_measured": np.angle(voltage_pu)},
    )
    add(
        "sym_current_sensor",
        len(current_pu),
        measured_object=branches[metered],
        measured_terminal_type=pgm.MeasuredTerminalType.branch_from,
        angle_measurement_type=pgm.AngleMeasurementType.global_angle,
        **{"i_measured": abs(current_pu) * amperes, "i_sigma": sigma_pu * amperes},
        **{"i_angle_measured": np.angle(current_pu), "i_angle_sigma": sigma_pu / abs(current_pu)},
    )
    peer = pgm.PowerGridModel(tables)

    def solve() -> np.ndarray:
        wanted: Any = {pgm.ComponentType.node: ["u_pu", "u_angle"]}
        result = peer.calculate_state_estimation(
            calculation_method="iterative_linear", output_component_types=wanted
        )
        return result[pgm.ComponentType.node]["u_pu"] * np.exp(1j * result[pgm.ComponentType.node]["u_angle"])

    return solve


def pandapower_wls(model: MeasurementModel, frame: Frame, true_pu: np.ndarray) -> Callable[[], np.ndarray]:
    """It ignores the angle of a current, so each goes in as the power that it makes with its voltage."""
    import pandapower
    import pandas
    from pandapower.estimation import estimate

    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    grid, sigma_pu = model.grid, model.sigma_pu[0]
    impedance, shunt, tap, metered = _branches(model)
    net = pandapower.create_empty_network(sn_mva=grid.base_mva)
    pandapower.create_buses(net, len(grid.buses), vn_kv=_VOLTS / 1e3)
    pandapower.create_ext_grid(net, grid.slack[0], va_degree=np.angle(true_pu[grid.slack[0]], deg=True))
    pandapower.create_loads(net, net.bus.index, p_mw=1.0)
    kilovolts, is_line = _VOLTS / 1e3, abs(tap - 1) < 1e-9
    ohms, element = kilovolts**2 / grid.base_mva, np.zeros(len(tap), int)
    element[is_line] = pandapower.create_lines_from_parameters(
        net,
        grid.from_bus[is_line],
        grid.to_bus[is_line],
        length_km=1.0,
        r_ohm_per_km=impedance.real[is_line] * ohms,
        x_ohm_per_km=impedance.imag[is_line] * ohms,
        c_nf_per_km=shunt.imag[is_line] / ohms / (2e-9 * np.pi * net.f_hz),
        max_i_ka=1.0,
    )
    element[~is_line] = pandapower.create_transformers_from_parameters(
        net,
        grid.from_bus[~is_line],
        grid.to_bus[~is_line],
        sn_mva=grid.base_mva,
        vn_hv_kv=kilovolts * abs(tap[~is_line]),
        vn_lv_kv=kilovolts,
        vkr_percent=100 * impedance.real[~is_line],
        vk_percent=100 * abs(impedance[~is_line]),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.angle(tap[~is_line], deg=True),
    )
    voltage_pu, current_pu = frame.phasors_pu[model.is_voltage], frame.phasors_pu[~model.is_voltage]
    power_mva = voltage_pu[grid.from_bus[metered]] * current_pu.conj() * grid.base_mva
    at_buses = {"element_type": "bus", "element": net.bus.index, "side": None}
    at_branches = {
        "element_type": np.where(is_line[metered], "line", "trafo"),
        "element": element[metered],
        "side": np.where(is_line[metered], "from", "hv"),
        "std_dev": sigma_pu * np.hypot(1, abs(current_pu)) * grid.base_mva,
    }
    tables = {
        "v": at_buses | {"value": abs(voltage_pu), "std_dev": sigma_pu},
        "va": at_buses | {"value": np.angle(voltage_pu, deg=True), "std_dev": np.degrees(sigma_pu)},
        "p": at_branches | {"value": power_mva.real},
        "q": at_branches | {"value": power_mva.imag},
    }
    frames = [
        pandas.DataFrame({"name": None, "measurement_type": kind, **table}) for kind, table in tables.items()
    ]
    net.measurement = pandas.concat(frames, ignore_index=True)

    def solve() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            estimate(net, init="flat")
        return (net.res_bus_est.vm_pu * np.exp(1j * np.radians(net.res_bus_est.va_degree))).to_numpy()

    return solve
