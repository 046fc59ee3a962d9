"""Weighted least squares: each frame alone, with every clock and every breaker taken as right."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.algebra.posterior import polar_sigmas
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.estimators.tolerant.fit import Fit, Problem, TolerantFitter
from tinypmu.estimators.tolerant.network import Network

_REMEMBERED_SUBSETS = 32
_MOVED_SHARE = 0.1
_MOVED_SIGMAS = 8


class _Weighting(NamedTuple):
    """Tolerances are shares of the flows, so a factorisation serves while the flows stay near these."""

    fit: Fit
    adjoint: sparse.csr_array
    reach_pu: np.ndarray
    """By row."""
    sigmas: tuple[np.ndarray, np.ndarray]
    unobservable: np.ndarray


class Wls(Estimator):
    def __init__(self, model: MeasurementModel) -> None:
        super().__init__(model)
        self._network = network = Network(model)
        self._least_squares = LeastSquares(network.h(network.joined), network.noise_pu)
        self._fitter = None if network.is_exact else TolerantFitter(network)
        self._weightings: dict[bytes, _Weighting] = {}
        # Load the compiled code before the first frame is waiting.
        everything = np.ones(network.rows, bool)
        self._least_squares.solver(everything)
        if self._fitter:
            self._weigh(self._fitter, np.zeros(network.rows, complex), everything)

    def step(self, frame: Frame) -> Estimate:
        phasors_pu, present = (
            self._network.padded(frame.phasors_pu),
            self._network.padded(frame.present, True),
        )
        if self._fitter:
            values = self._with_tolerances(self._fitter, phasors_pu, present)
            return Estimate(frame.time_s, *values, {}, dict(frame.flags))
        solver = self._least_squares.solver(present)
        voltage_pu = solver(phasors_pu)
        if len(solver.unobservable):
            voltage_pu[solver.unobservable] = np.nan
        sigma_pu = solver.sigma_pu.copy()
        # A dead bus gets one radian, which is to say an unknown angle.
        va_sigma_rad = sigma_pu / np.maximum(abs(voltage_pu), sigma_pu)
        return Estimate(frame.time_s, voltage_pu, sigma_pu, va_sigma_rad, {}, dict(frame.flags))

    def _with_tolerances(
        self, fitter: TolerantFitter, phasors_pu: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        subset, turn = present.tobytes(), 1 + 0j
        if weighting := self._weightings.pop(subset, None):
            before_pu = weighting.fit.problem.phasors_pu
            turn = complex(np.vdot(before_pu, phasors_pu)) or 1
            turn /= abs(turn)
            change_pu = phasors_pu / turn - before_pu
        if weighting and (abs(change_pu) <= weighting.reach_pu).all():
            step = fitter.cholesky.solve(weighting.fit.factor, (weighting.adjoint @ change_pu).real.copy())
            voltage_pu = (weighting.fit.voltage_pu + step[fitter.voltages].view(complex)) * turn
        else:
            weighting = self._weigh(fitter, phasors_pu, present)
            voltage_pu = weighting.fit.voltage_pu.copy()
        self._weightings[subset] = weighting
        if len(self._weightings) > _REMEMBERED_SUBSETS:
            del self._weightings[next(iter(self._weightings))]
        voltage_pu[weighting.unobservable] = np.nan
        return voltage_pu, weighting.sigmas[0].copy(), weighting.sigmas[1].copy()

    def _weigh(self, fitter: TolerantFitter, phasors_pu: np.ndarray, present: np.ndarray) -> _Weighting:
        network = self._network
        unobservable = np.flatnonzero(self._least_squares.observability(present).unobservable)
        phasors_pu = phasors_pu * present
        sizes_pu, start = abs(phasors_pu), np.zeros(fitter.size)
        sigma = fitter.sigma.copy()
        sigma[fitter.offsets] = 1e-12
        problem = Problem(
            phasors_pu,
            present,
            fitter.row_variance(sizes_pu),
            network.terms(network.joined),
            start * 0,
            sigma,
        )
        fit = fitter.fit(problem, start)
        voltage_pu = fit.voltage_pu.copy()
        voltage_pu[unobservable] = np.nan
        reach_pu = _MOVED_SHARE * sizes_pu + _MOVED_SIGMAS * network.noise_pu
        sigmas = polar_sigmas(voltage_pu, fit.part_covariance)
        return _Weighting(fit, fitter.weighted_adjoint(fit), reach_pu, sigmas, unobservable)
