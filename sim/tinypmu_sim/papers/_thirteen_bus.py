"""Pignati's variant of the IEEE 13-node feeder: 15 kV, and every line three-phase in configuration 602."""

import math

import numpy as np
from scipy import sparse

from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid import Grid
from tinypmu.site import Channel, Pmu, Site

RATE = 50
PMU_BUSES = (1, 3, 5, 8, 10, 12, 13)
_SENSOR_SIGMA_PU = math.sqrt(1e-7)
_BASE_KV, _BASE_MVA = 15.0, 10.0
_BASE_OHM = _BASE_KV**2 / _BASE_MVA
_SOURCE_OHM = _BASE_KV**2 / 300 * (0.1 + 1j) / abs(0.1 + 1j)
_SOURCE_PU = np.exp(-2j * np.pi / 3 * np.arange(3))
_OHM_PER_MILE = np.array(
    [
        [0.7526 + 1.1814j, 0.1580 + 0.4236j, 0.1560 + 0.5017j],
        [0.1580 + 0.4236j, 0.7475 + 1.1983j, 0.1535 + 0.3849j],
        [0.1560 + 0.5017j, 0.1535 + 0.3849j, 0.7436 + 1.2112j],
    ]
)
# By bus: the bus that feeds it, and the feet between them. The transformer and the switch become 300 ft.
_LINES = {
    **{2: (1, 2000), 3: (2, 500), 4: (3, 300), 5: (2, 500), 6: (5, 300), 7: (2, 2000)},
    **{8: (7, 300), 9: (8, 500), 10: (7, 300), 11: (10, 300), 12: (10, 800), 13: (7, 1000)},
}
_LOADS_KVA = {
    4: (160 + 110j, 120 + 90j, 120 + 90j),
    5: (0, 170 + 125j, 0),
    6: (0, 230 + 132j, 0),
    7: (402 + 230j, 451 + 258j, 502 + 288j),
    8: (0, 0, 170 + 151j),
    9: (485 + 190j, 68 + 60j, 290 + 212j),
    11: (0, 0, 170 + 80j),
    12: (128 + 86j, 0, 0),
}


def nodes(bus: int) -> slice:
    return slice(3 * bus - 3, 3 * bus)


def feeder() -> Grid:
    far = np.arange(3, 39)
    near = np.array([3 * _LINES[node // 3 + 1][0] - 3 + node % 3 for node in far.tolist()])
    across = sparse.csr_array(np.eye(39)[near] - np.eye(39)[far])
    series = [np.linalg.inv(_OHM_PER_MILE * feet / 5280 / _BASE_OHM) for _, feet in _LINES.values()]
    y_from = sparse.csr_array(sparse.block_diag(series) @ across)
    load_kva = np.array([_LOADS_KVA.get(bus, (0, 0, 0)) for bus in range(1, 14)], complex).ravel()
    return Grid(
        name="the 13-bus feeder",
        buses=tuple(f"{bus}.{phase}" for bus in range(1, 14) for phase in (1, 2, 3)),
        ybus=sparse.csr_array(across.T @ y_from),
        from_bus=near,
        to_bus=far,
        y_from=y_from,
        y_to=-y_from,
        base_mva=_BASE_MVA,
        base_kv=np.full(39, _BASE_KV),
        load_pu=load_kva * 3 / (_BASE_MVA * 1e3),
        generation_pu=np.zeros(39, complex),
        slack=np.arange(3),
        pv=np.array([], int),
        start_pu=np.tile(_SOURCE_PU, 13),
        has_phases=True,
    )


def feeder_model() -> MeasurementModel:
    """Each PMU has its bus's number as its ID code, and measures VA to VC and the injections IA to IC."""

    def pmu(bus: int) -> Pmu:
        phases = [(letter, f"{bus}.{phase}") for phase, letter in enumerate("ABC", 1)]
        voltages = [Channel(f"V{letter}", "voltage", node) for letter, node in phases]
        currents = [Channel(f"I{letter}", "injection", node) for letter, node in phases]
        return Pmu(bus, str(bus), (*voltages, *currents), _SENSOR_SIGMA_PU)

    return MeasurementModel(Site(tuple(map(pmu, PMU_BUSES)), nominal_hz=50, units="pu").exact(), feeder())


def solve(
    grid: Grid, loads_pu: np.ndarray, fault_bus: int | None = None, fault_ohm: float = 1.0
) -> np.ndarray:
    """The voltages for each row of loads, which are impedances so that a fault does not stall them."""
    shunts = loads_pu.conj()
    shunts[:, nodes(1)] += _BASE_OHM / _SOURCE_OHM
    if fault_bus:
        shunts[:, nodes(fault_bus)] += _BASE_OHM / fault_ohm
    source_current = np.pad(_SOURCE_PU * _BASE_OHM / _SOURCE_OHM, (0, 36))
    return np.linalg.solve(grid.ybus.toarray() + shunts[:, None] * np.eye(39), source_current)
