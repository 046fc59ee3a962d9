"""Linear weighted least squares: each frame alone, with every clock taken as right."""

import numpy as np

from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.measurements import Frame, MeasurementModel


class Wls(Estimator):
    def __init__(self, model: MeasurementModel) -> None:
        super().__init__(model)
        self._least_squares = LeastSquares(model.h, model.sigma_pu)
        self._least_squares.solver(np.ones(len(model.channels), bool))  # before the first frame is waiting

    def step(self, frame: Frame) -> Estimate:
        solver = self._least_squares.solver(frame.present)
        voltage_pu = solver(frame.phasors_pu)
        if len(solver.unobservable):
            voltage_pu[solver.unobservable] = np.nan
        sigma_pu = solver.sigma_pu.copy()
        # A dead bus gets one radian, which is to say an unknown angle.
        va_sigma_rad = sigma_pu / np.maximum(abs(voltage_pu), sigma_pu)
        return Estimate(frame.time_s, voltage_pu, sigma_pu, va_sigma_rad, {}, dict(frame.flags))
