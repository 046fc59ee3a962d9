"""Parallel Kalman filters (Yang et al., 2013): one for the voltages, one for the clock offsets.

Each takes the other's prediction as exact, so their own covariances are too small. The deviations that
this method states come from a third recursion, which follows the true joint error of the two.
"""

import cmath
import math

import numpy as np
from scipy import sparse

from tinypmu.errors import UserError
from tinypmu.estimators.algebra.cholesky import inverse
from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.algebra.posterior import polar_sigmas
from tinypmu.estimators.allowance import Allowance
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.estimators.yang.clocks import SYNC_SIGMA_US, WALK_US, WalkingClocks

_MAX_BUSES = 1000
_UNKNOWN_PU = 100.0
_LONGEST_STEP_S = 1.5


class Pkf(Estimator):
    """Without `clocks`, this is the paper's baseline: one Kalman filter that takes every clock as right."""

    def __init__(
        self,
        model: MeasurementModel,
        voltage_walk_pu: float = 0.0055,
        sync_sigma_us: float = SYNC_SIGMA_US,
        walk_us: float = WALK_US,
        sync_period_s: float = 1.0,
        clocks: bool = True,
    ) -> None:
        super().__init__(model)
        buses, pmus = len(self.grid.buses), len(model.pmu_ids)
        if buses > _MAX_BUSES:
            raise UserError(
                f"pkf is dense, and takes {_MAX_BUSES} buses at most; use joint on {self.grid.name}"
            )
        self._voltage_noise, self._has_clocks = voltage_walk_pu**2, clocks
        self._clocks = WalkingClocks(model, sync_sigma_us, walk_us, sync_period_s)
        self._rows = LeastSquares(model.h, model.sigma_pu)
        self._rows.solver(np.ones(len(model.channels), bool))
        self._allowance = Allowance(model)
        self._by_part = sparse.kron(model.h, [[1, 1j]], format="csr")
        self._voltages, self._offsets = np.arange(2 * buses), 2 * buses + np.arange(pmus)
        self._state = np.zeros(2 * buses + pmus)
        self._believed, self._actual = np.zeros((2, len(self._state), len(self._state)))
        """Covariances: the two filters' own, as diagonal blocks, and that of their true error."""
        self._time_s, self._phase_rad, self._drift_rad_s = math.nan, 0.0, 0.0
        self._unobservable = np.ones(buses, bool)

    def step(self, frame: Frame) -> Estimate:
        elapsed_s, self._time_s = frame.time_s - self._time_s, frame.time_s
        was_set, gained = self._clocks.listen(frame)
        follows = 0 < elapsed_s <= _LONGEST_STEP_S
        # The paper's grid is at nominal frequency. Ours is turned back by the frequency that the PMUs report.
        drift_rad_s = 2 * math.pi * (frame.freq_hz - self.site.nominal_hz)
        drift_rad_s = drift_rad_s if math.isfinite(drift_rad_s) else self._drift_rad_s
        self._phase_rad += (self._drift_rad_s + drift_rad_s) / 2 * elapsed_s if follows else 0
        self._drift_rad_s, turn = drift_rad_s, cmath.exp(1j * self._phase_rad)

        # The paper's rule: at a synchronisation, the voltages restart from least squares.
        restarts = not follows or (self._has_clocks and bool(was_set.any()))
        self._predict(
            elapsed_s if follows else 0, was_set | (not follows), gained, self._unobservable | restarts
        )
        solver = self._rows.solver(frame.present)
        turned_pu = frame.phasors_pu / turn * np.exp(-1j * self._state[self._offsets])[self.model.row_pmu]
        voltage_pu = self._state[: len(self._voltages)].view(complex)
        fresh = self._unobservable | restarts
        voltage_pu[fresh] = solver(turned_pu)[fresh]
        self._update(turned_pu, voltage_pu, self._rows.weights * frame.present, restarts)

        self._unobservable = np.isnan(solver.sigma_pu)
        voltage_pu = np.where(self._unobservable, np.nan, voltage_pu)
        real, imaginary = self._voltages[::2], self._voltages[1::2]
        sigmas = polar_sigmas(voltage_pu, self._actual[[real, imaginary, real], [real, imaginary, imaginary]])
        offset_us = self._state[self._offsets] / self._clocks.rad_per_us
        clocks_us = self.model.by_id(offset_us, self._clocks.heard & self._has_clocks)
        estimate = Estimate(frame.time_s, voltage_pu * turn, *sigmas, clocks_us, dict(frame.flags))
        clock_rad2 = self._clocks.variance_rad2 if self._has_clocks else None
        return self._allowance.widen(estimate, frame.phasors_pu, frame.present, clock_rad2)

    def _predict(self, elapsed_s: float, was_set: np.ndarray, gained: np.ndarray, fresh: np.ndarray) -> None:
        self._state[self._offsets[was_set]] = 0
        forgotten = np.r_[np.repeat(fresh, 2), was_set]
        noise = np.r_[np.full(len(self._voltages), self._voltage_noise * elapsed_s), gained]
        prior = np.r_[np.full(len(self._voltages), _UNKNOWN_PU**2), self._clocks.variance_rad2]
        for covariance in (self._believed, self._actual):
            covariance[forgotten] = covariance[:, forgotten] = 0
            covariance[np.diag_indices(len(noise))] += np.where(forgotten, prior, noise)

    def _update(
        self, turned_pu: np.ndarray, voltage_pu: np.ndarray, weights: np.ndarray, restarts: bool
    ) -> None:
        predicted_pu, parts = self.model.h @ voltage_pu, len(self._voltages)
        by_offset = sparse.csr_array((1j * predicted_pu, (np.arange(len(weights)), self.model.row_pmu)))
        jacobian = sparse.hstack([self._by_part, by_offset], format="csr")
        adjoint = jacobian.conj().T.multiply(weights)
        information = (adjoint @ jacobian).toarray().real
        gain = np.zeros_like(information)
        for block in [np.s_[:parts, :parts], np.s_[parts:, parts:]][
            : 1 + (self._has_clocks and not restarts)
        ]:
            self._believed[block] = gain[block] = inverse(inverse(self._believed[block]) + information[block])
        self._state += gain @ (adjoint @ (turned_pu - predicted_pu)).real

        taken = np.vstack(
            [gain[:parts, :parts] @ information[:parts], gain[parts:, parts:] @ information[parts:]]
        )
        kept = np.eye(len(taken)) - taken
        self._actual = kept @ self._actual @ kept.T + taken @ gain
