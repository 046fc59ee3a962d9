"""Alternating minimisation (Yang et al., 2013): in each frame, voltages and clock offsets by turns."""

import numpy as np
from scipy import sparse

from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.algebra.posterior import Fitter, Prior, polar_sigmas
from tinypmu.estimators.allowance import Allowance
from tinypmu.estimators.hybrid.stages import Hybrid
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.joint.islands import VAGUE_RAD
from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.estimators.yang.clocks import SYNC_SIGMA_US, WALK_US, WalkingClocks

_CONVERGED_RAD = 1e-9
_SCADA_PERIOD_S = 1.0


class Am(Estimator):
    """With a SCADA file, the voltages that it gives are a prior, as one more PMU with an unknown clock."""

    def __init__(
        self,
        model: MeasurementModel,
        sweeps: int = 100,
        warm_start: bool = True,
        sync_sigma_us: float = SYNC_SIGMA_US,
        walk_us: float = WALK_US,
        sync_period_s: float = 1.0,
        scada_sigma_pu: float = 0.01,
    ) -> None:
        super().__init__(model)
        self._sweeps, self._warm_start = sweeps, warm_start
        self._clocks = WalkingClocks(model, sync_sigma_us, walk_us, sync_period_s)
        self._allowance = Allowance(model)
        self._scada = _ScadaPrior(model) if self.site.scada and scada_sigma_pu else None
        h, sigma_pu, self._row_pmu = model.h, model.sigma_pu, model.row_pmu
        buses = len(self.grid.buses)
        if self._scada:
            h = sparse.vstack([h, sparse.eye_array(buses)], format="csr")
            sigma_pu = np.r_[sigma_pu, np.full(buses, scada_sigma_pu)]
            self._row_pmu = np.r_[model.row_pmu, np.full(buses, len(model.pmu_ids))]
        self._rows = LeastSquares(h, sigma_pu)
        self._rows.solver(np.ones(len(sigma_pu), bool))
        self._offset_rad = np.zeros(self._row_pmu[-1] + 1)
        self._fitter = Fitter(h, self._row_pmu, 2 * buses + len(self._offset_rad), np.array([], int))

    def step(self, frame: Frame) -> Estimate:
        was_set, _ = self._clocks.listen(frame)
        pmus, offset_rad = slice(len(was_set)), self._offset_rad
        offset_rad[pmus][was_set | (not self._warm_start)] = 0
        phasors_pu, present, precision = frame.phasors_pu, frame.present, 1 / self._clocks.variance_rad2
        if self._scada:
            prior_pu = self._scada.aligned(frame)
            known = np.isfinite(prior_pu)
            phasors_pu, present = np.r_[phasors_pu, np.where(known, prior_pu, 0)], np.r_[present, known]
            precision, offset_rad[-1] = np.r_[precision, 1.0], 0

        solver, weights = self._rows.solver(present), self._rows.weights * present
        turned_pu = phasors_pu * np.exp(-1j * offset_rad)[self._row_pmu]
        voltage_pu = solver(turned_pu)
        stiffness = np.bincount(self._row_pmu, weights * abs(phasors_pu) ** 2) + precision
        for _ in range(self._sweeps):
            # The paper's (39), about the last offsets and not about zero, so that they may be large.
            torque = np.bincount(self._row_pmu, weights * (turned_pu * (solver.h @ voltage_pu).conj()).imag)
            change_rad = (torque - precision * offset_rad) / stiffness
            offset_rad += change_rad
            turned_pu = phasors_pu * np.exp(-1j * offset_rad)[self._row_pmu]
            voltage_pu = solver(turned_pu)
            if abs(change_rad).max() < _CONVERGED_RAD:
                break

        # The sweeps may stop far from the optimum. Their error is its error plus the way still to go.
        start = np.r_[voltage_pu.view(float), offset_rad]
        centre_rad = np.where(precision > VAGUE_RAD**-2, 0, offset_rad)
        prior = Prior(start, np.array([], int), np.zeros((0, 0)), precision, centre_rad)
        optimum = self._fitter.fit(prior, phasors_pu, weights)
        real, imaginary = (optimum.mean - start)[self._fitter.voltages].reshape(-1, 2).T
        covariance = self._fitter.part_covariance(optimum) + [real**2, imaginary**2, real * imaginary]
        voltage_pu[solver.unobservable] = np.nan
        clocks_us = self.model.by_id(offset_rad[pmus] / self._clocks.rad_per_us, self._clocks.heard)
        estimate = Estimate(
            frame.time_s, voltage_pu, *polar_sigmas(voltage_pu, covariance), clocks_us, dict(frame.flags)
        )
        return self._allowance.widen(estimate, frame.phasors_pu, frame.present, self._clocks.variance_rad2)


class _ScadaPrior:
    """The classical estimate from SCADA alone."""

    def __init__(self, model: MeasurementModel) -> None:
        self._model = model
        self._classical = Hybrid(model, **model.site.options.get("hybrid", {}) | {"use_pmus": False})
        self._time_s, self._voltage_pu = -np.inf, np.array([], complex)

    def aligned(self, frame: Frame) -> np.ndarray:
        """Turned from the slack bus's angle to the PMUs'. NaN where SCADA gives no voltage."""
        if abs(frame.time_s - self._time_s) >= _SCADA_PERIOD_S:
            estimate = self._classical.step(frame)
            self._time_s, self._voltage_pu = frame.time_s, estimate.voltage_pu.copy()
            self._voltage_pu[[bus for bus, flag in estimate.bus_flags.items() if "inconsistent" in flag]] = (
                np.nan
            )
        model = self._model
        lead = np.nansum((frame.phasors_pu * self._voltage_pu[model.row_bus].conj())[model.is_voltage])
        return self._voltage_pu * np.exp(1j * np.angle(lead))
