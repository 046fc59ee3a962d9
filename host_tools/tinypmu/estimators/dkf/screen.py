"""The DKF's verdicts: whether the grid moved or a PMU is wrong, and when that PMU is right again."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import shortest_path

from tinypmu.estimators.measurements import MeasurementModel

RAISED_FRAMES = 3
"""For which an event raises the process noise."""
_NEIGHBOURS = 4
_WITNESSES = 2
_RELEASE_FRAMES = 5
_LEAST_QUARANTINE_S = 1.0
_SMOOTHING = 0.2


class Neighbours:
    """An event in the grid moves the voltages around it; bad data moves only one PMU's."""

    def __init__(self, model: MeasurementModel, gate_sigmas: float) -> None:
        grid = model.grid
        self._model, self._gate_sigmas = model, gate_sigmas
        voltages = np.flatnonzero(model.is_voltage)
        hops = shortest_path(abs(grid.ybus), unweighted=True, indices=model.row_bus)[:, model.row_bus]
        phase = np.array([grid.buses[bus].rpartition(".")[2] * grid.has_phases for bus in model.row_bus])
        self._hops, self._nearest = hops, []
        """By row: the other PMUs' voltages on the same phase, nearest first."""
        for row, pmu in enumerate(model.row_pmu):
            others = voltages[(model.row_pmu[voltages] != pmu) & (phase[voltages] == phase[row])]
            self._nearest.append(others[np.argsort(hops[row, others], kind="stable")])

    def closest(self, row: int) -> np.ndarray:
        """The voltages on this row's phase at the PMUs that are fewest branches away."""
        hops = self._hops[row, self._nearest[row]]
        return self._nearest[row][hops == hops.min(initial=np.inf)]

    def _witnesses(self, row: int, trusted: np.ndarray) -> np.ndarray:
        nearest = self._nearest[row]
        return nearest[trusted[nearest]][:_NEIGHBOURS]

    def confirm(self, row: int, sigmas: float, movement: np.ndarray, trusted: np.ndarray) -> bool:
        """Whether neighbours saw the anomaly in this row too. `movement` is complex, by row, in sigmas."""
        moved = movement[self._witnesses(row, trusted)]
        if not len(moved):
            return True
        along = (moved * np.exp(-1j * np.angle(moved[abs(moved).argmax()]))).real
        # Half the gate for an anomaly at the gate, and more for a larger one, though a smaller share of it.
        least = np.sqrt(sigmas * self._gate_sigmas) / 2
        return (along > least).sum() >= min(_WITNESSES, len(moved))

    def confirm_currents(self, pmu: int, innovation_pu: np.ndarray, trusted: np.ndarray) -> bool:
        """Whether a PMU's voltage has parted from its neighbours' by half of what its currents imply.

        Loads switch all day, and one may move the voltages too little for any neighbour to notice alone.
        """
        model = self._model
        own = trusted & (model.row_pmu == pmu)
        currents, voltages = np.flatnonzero(own & ~model.is_voltage), np.flatnonzero(own & model.is_voltage)
        admittance = model.h[currents].toarray()[:, model.row_bus[voltages]]
        implied_pu = np.linalg.lstsq(admittance, innovation_pu[currents])[0]
        around = [innovation_pu[self._witnesses(row, trusted)] for row in voltages.tolist()]
        parted_pu = innovation_pu[voltages] - [each.sum() / max(len(each), 1) for each in around]
        return bool(np.vdot(implied_pu, parted_pu - implied_pu / 2).real > 0)


@dataclass
class Quarantine:
    """Keeps one PMU out until there is evidence that its error is gone.

    Passing the gate is not enough: where no other PMU sees its buses, the gate widens until it holds
    any error. All values are those of the channel that was worst.
    """

    since_s: float
    row: int
    error_pu: complex
    """The innovation that led here."""
    gate_pu: float
    """As it was then."""
    level_pu: complex
    """The innovation of late."""
    _good_frames: int = 0

    def is_over(self, time_s: float, innovation_pu: complex, prediction_sigma_pu: float, fits: bool) -> bool:
        """`fits` says that all the PMU's channels pass today's gates."""
        step_pu = innovation_pu - self.level_pu
        undoes_error = abs(step_pu + self.error_pu) < self.gate_pu
        steps_back = abs(step_pu) > self.gate_pu and (undoes_error or abs(innovation_pu) < abs(step_pu) / 2)
        if not steps_back:
            self.level_pu += _SMOOTHING * step_pu
        size_pu = max(abs(self.error_pu), self.gate_pu)
        is_verified = (
            abs(self.level_pu) < size_pu / 5
            and prediction_sigma_pu < size_pu / 3
            and abs(time_s - self.since_s) >= _LEAST_QUARANTINE_S
        )
        self._good_frames = self._good_frames + 1 if fits and (steps_back or is_verified) else 0
        return self._good_frames >= _RELEASE_FRAMES
