"""What the site's tolerances do to a method that takes its sensors and its grid file as exact.

Those errors are constant, so a filter cannot average them out: it settles where least squares would.
Least squares is therefore given each error in turn, and how far it moves is added to the deviations.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tinypmu.estimators.interface import Estimate
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.estimators.tolerant.network import Network
from tinypmu.grid import Grid

_MOST_PROBES = 160  # beyond so many errors, random mixtures of them give a deviation to about 6 %
_VAGUE_PU = 1e3
_FINEST_CLOCK_RAD = 1e-4
_MOVED_SHARE, _MOVED_SIGMAS = 0.1, 8
_LEVERAGE = 100
_REMEMBERED = 32


def sensor_sigmas(model: MeasurementModel) -> np.ndarray:
    """By row: the deviation of its sensor's ratio, and of its phase in radians."""
    return Network(model).gain_sigma[: len(model.channels)]


def impedance_errors(grid: Grid, voltage_pu: np.ndarray, tolerance: float) -> sparse.csr_array:
    """A row for each end of `grid.branches`, a column for each line or transformer: how its current errs."""
    branches = grid.branches
    shunts = sparse.vstack([branches.shunt_from, branches.shunt_to])
    series_pu = (branches.y_ends - shunts) @ voltage_pu * np.tile(branches.closed, 2)
    numbers, element = np.unique(branches.element, return_inverse=True)
    where = np.arange(len(series_pu)), np.tile(element, 2)
    return sparse.csr_array((tolerance * series_pu, where), (len(series_pu), len(numbers)))


@dataclass(frozen=True)
class Spread:
    """For one set of rows, at the flows of `phasors_pu`."""

    phasors_pu: np.ndarray
    voltage_pu: np.ndarray
    moves_pu: np.ndarray
    """A column for each independent error: how it moves `voltage_pu`."""
    along_pu: np.ndarray
    across_pu: np.ndarray
    """By bus: the deviation that all of them give its voltage."""
    row_pu: np.ndarray
    misfit_pu: np.ndarray
    """By row: the deviation that they give its phasor, and the part of it that no voltages can explain."""
    unforeseen_pu: np.ndarray
    """By row: at most how far they part it from what other rows would predict."""
    fit: "_Fit"

    def misfit_of(self, phasors_pu: np.ndarray) -> np.ndarray:
        return self.fit(phasors_pu[:, None])[1][:, 0]


class Allowance:
    """If `is_weighted`, the method weighs each row by `Spread.row_pu` as well as by its noise."""

    def __init__(self, model: MeasurementModel, is_weighted: bool = False) -> None:
        self._model, self._is_weighted, self._sensors = model, is_weighted, sensor_sigmas(model)
        self.is_needed = bool(self._sensors.any() or model.site.impedance_tolerance)
        self._from_ends = model.binding.ends + model.binding.injections @ model.grid.branches.gather
        self._spreads: dict[bytes, Spread] = {}
        self._fullest: tuple[int, np.ndarray] = 0, np.zeros((2, len(model.grid.buses)))

    def widen(
        self,
        estimate: Estimate,
        phasors_pu: np.ndarray,
        used: np.ndarray,
        clock_rad2: np.ndarray | None = None,
    ) -> Estimate:
        """`clock_rad2` is, by PMU, the variance of the offsets that the method fits."""
        if self.is_needed:
            spread = self.spread(phasors_pu, used, clock_rad2)
            sigmas_pu = np.array([spread.along_pu, spread.across_pu])
            if used.sum() >= self._fullest[0]:
                self._fullest = used.sum(), sigmas_pu
            # A voltage that is carried over keeps the error that it had.
            along_pu, across_pu = np.maximum(sigmas_pu, self._fullest[1])
            estimate.vm_sigma_pu = np.hypot(estimate.vm_sigma_pu, along_pu)
            across_rad = across_pu / np.maximum(abs(estimate.voltage_pu), across_pu + 1e-12)
            estimate.va_sigma_rad = np.hypot(estimate.va_sigma_rad, across_rad)
        return estimate

    def spread(
        self, phasors_pu: np.ndarray, used: np.ndarray, clock_rad2: np.ndarray | None = None
    ) -> Spread:
        """It is worked out anew only for other rows, other flows, or clocks twice as good or bad."""
        clock_rad = np.zeros(0)
        if clock_rad2 is not None:
            clock_rad = 2 ** np.round(np.log2(np.maximum(clock_rad2, _FINEST_CLOCK_RAD**2)) / 2)
        key, phasors_pu = used.tobytes() + clock_rad.tobytes(), phasors_pu * used
        spread = self._spreads.pop(key, None)
        if spread is None or self._has_moved(spread.phasors_pu, phasors_pu):
            spread = self._analyse(phasors_pu, used, clock_rad)
        self._spreads[key] = spread
        if len(self._spreads) > _REMEMBERED:
            del self._spreads[next(iter(self._spreads))]
        return spread

    def _has_moved(self, before_pu: np.ndarray, now_pu: np.ndarray) -> bool:
        reach_pu = _MOVED_SHARE * abs(before_pu) + _MOVED_SIGMAS * self._model.sigma_pu
        return bool((abs(abs(now_pu) - abs(before_pu)) > reach_pu).any())

    def _analyse(self, phasors_pu: np.ndarray, used: np.ndarray, clock_rad: np.ndarray) -> Spread:
        model = self._model
        fit = _Fit(model, phasors_pu, used, model.sigma_pu, clock_rad)
        voltage_pu = fit(phasors_pu[:, None])[0][:, 0]
        ratio_pu = sparse.diags_array(self._sensors * phasors_pu)
        lines_pu = self._from_ends @ impedance_errors(model.grid, voltage_pu, model.site.impedance_tolerance)
        errors_pu = sparse.csr_array(sparse.hstack([ratio_pu, 1j * ratio_pu, lines_pu]))
        row_pu = np.hypot(abs(ratio_pu.diagonal()), np.sqrt(abs(lines_pu).power(2).sum(axis=1)))
        if self._is_weighted:
            fit = _Fit(model, phasors_pu, used, np.hypot(model.sigma_pu, row_pu), clock_rad)
        count = errors_pu.shape[1]
        if count <= _MOST_PROBES:
            probes = np.eye(count)
        else:
            probes = np.random.default_rng(0).choice([-1, 1], (count, _MOST_PROBES)) / np.sqrt(_MOST_PROBES)
        moves_pu, misfits_pu = fit(errors_pu @ probes)
        turned_pu = moves_pu * np.exp(-1j * np.angle(voltage_pu))[:, None]
        along_pu, across_pu = np.linalg.norm([turned_pu.real, turned_pu.imag], axis=2)
        misfit_pu = np.linalg.norm(misfits_pu, axis=1)
        # A row that nothing checks has no misfit. One that is checked only weakly has a small one.
        unforeseen_pu = np.minimum(
            row_pu + np.linalg.norm(model.h @ moves_pu, axis=1) + misfit_pu, _LEVERAGE * misfit_pu
        )
        return Spread(
            phasors_pu, voltage_pu, moves_pu, along_pu, across_pu, row_pu, misfit_pu, unforeseen_pu, fit
        )


class _Fit:
    """Least squares as one augmented system, which a switch's huge admittance does not spoil."""

    def __init__(
        self,
        model: MeasurementModel,
        phasors_pu: np.ndarray,
        used: np.ndarray,
        sigma_pu: np.ndarray,
        clock_rad: np.ndarray,
    ) -> None:
        self._weights, self._sigma_pu, self._buses = used / sigma_pu, sigma_pu, len(model.grid.buses)
        columns = [model.h * _VAGUE_PU, model.h * (1j * _VAGUE_PU)]
        if len(clock_rad):
            turns_pu = 1j * phasors_pu * clock_rad[model.row_pmu]
            columns.append(sparse.csr_array((turns_pu, (np.arange(len(used)), model.row_pmu))))
        whitened = sparse.diags_array(self._weights) @ sparse.hstack(columns)
        slopes = sparse.vstack([whitened.real, whitened.imag])
        rows, unknowns = slopes.shape
        system = [[sparse.eye_array(rows), slopes], [slopes.T, -sparse.eye_array(unknowns)]]
        self._factors = splu(sparse.block_array(system, format="csc"))

    def __call__(self, phasors_pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each column: the voltages, and the misfit that they leave."""
        rows, buses = len(phasors_pu), self._buses
        whitened = phasors_pu * self._weights[:, None]
        zeros = np.zeros((self._factors.shape[0] - 2 * rows, whitened.shape[1]))
        solution = self._factors.solve(np.vstack([whitened.real, whitened.imag, zeros]))
        misfit, state = solution[: 2 * rows], solution[2 * rows :]
        return (
            _VAGUE_PU * (state[:buses] + 1j * state[buses : 2 * buses]),
            self._sigma_pu[:, None] * (misfit[:rows] + 1j * misfit[rows:]),
        )
