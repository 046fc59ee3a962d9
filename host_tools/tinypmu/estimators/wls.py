"""Weighted least squares: each frame alone, with every clock and every breaker taken as right."""

import cmath
from typing import NamedTuple

import numpy as np

from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.algebra.posterior import polar_sigmas
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.estimators.tolerant.fit import Fit, fit
from tinypmu.estimators.tolerant.layout import Layout
from tinypmu.estimators.tolerant.network import Network
from tinypmu.estimators.tolerant.normal import Problem

_REMEMBERED_SUBSETS = 32
_NO_OFFSET_RAD = 1e-12


class _Weighting(NamedTuple):
    """Tolerances are shares of the flows, so a factorisation serves while the flows stay near these."""

    fit: Fit
    sigmas: tuple[np.ndarray, np.ndarray]
    unobservable: np.ndarray


class Wls(Estimator):
    def __init__(self, model: MeasurementModel) -> None:
        super().__init__(model)
        self._network = network = Network(model)
        self._least_squares = LeastSquares(network.h(network.joined), network.noise_pu)
        self._layout = None if network.is_exact else Layout(network)
        self._weightings: dict[bytes, _Weighting] = {}
        # Load the compiled code before the first frame is waiting.
        everything = np.ones(network.rows, bool)
        self._least_squares.solver(everything)
        if self._layout:
            self._weigh(self._layout, np.zeros(network.rows, complex), everything)

    def step(self, frame: Frame) -> Estimate:
        phasors_pu, present = (
            self._network.padded(frame.phasors_pu),
            self._network.padded(frame.present, True),
        )
        if self._layout:
            values = self._with_tolerances(self._layout, phasors_pu, present)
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
        self, layout: Layout, phasors_pu: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        subset, phasors_pu = present.tobytes(), phasors_pu * present
        if weighting := self._weightings.pop(subset, None):
            before = weighting.fit
            turn = cmath.exp(1j * cmath.phase(np.vdot(before.turned_pu, phasors_pu)))
        if weighting and before.normal.is_near(turned_pu := phasors_pu / turn):
            voltage_pu = (before.voltage_pu + before.normal.response(turned_pu - before.turned_pu)) * turn
        else:
            weighting = self._weigh(layout, phasors_pu, present)
            voltage_pu = weighting.fit.voltage_pu.copy()
        self._weightings[subset] = weighting
        if len(self._weightings) > _REMEMBERED_SUBSETS:
            del self._weightings[next(iter(self._weightings))]
        voltage_pu[weighting.unobservable] = np.nan
        return voltage_pu, weighting.sigmas[0].copy(), weighting.sigmas[1].copy()

    def _weigh(self, layout: Layout, phasors_pu: np.ndarray, present: np.ndarray) -> _Weighting:
        network = self._network
        unobservable = np.flatnonzero(self._least_squares.observability(present).unobservable)
        nothing, sigma = np.zeros(layout.size), layout.sigma.copy()
        sigma[layout.offsets] = _NO_OFFSET_RAD
        variance, terms_pu = layout.row_variance(abs(phasors_pu)), network.terms(network.joined)
        found = fit(layout, Problem(phasors_pu, present, variance, terms_pu, nothing, sigma), nothing)
        voltage_pu = found.voltage_pu.copy()
        voltage_pu[unobservable] = np.nan
        return _Weighting(found, polar_sigmas(voltage_pu, found.normal.part_covariance), unobservable)
