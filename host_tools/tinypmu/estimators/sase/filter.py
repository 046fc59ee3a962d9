"""Load forecasts, corrected by a few voltage PMUs whose clocks may be off (Todescato et al., 2020)."""

import cmath
import math

import numpy as np
from scipy.special import chdtri

from tinypmu.errors import UserError, print_note
from tinypmu.estimators.allowance import sensor_sigmas
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.estimators.sase.gains import UNKNOWN_ANGLE_RAD, Gain, Gains, Step
from tinypmu.estimators.sase.linear_flow import LinearFlow
from tinypmu.grid import Grid
from tinypmu.grid.balanced import nodes_by_bus
from tinypmu.grid.forecast import LoadForecast, read_forecast
from tinypmu.site import DEFAULT_SIGMA_PU

LOAD_SIGMA_PERCENT = 50.0
SOURCE_SIGMA_PU = 0.02
OFFSET_SIGMA_US = 0.64  # the paper's 0.2 mrad at 50 Hz
_TIME_DIGITS = 4  # coarser than the jitter of time stamps, so that each second repeats the last
_LINEAR_RANGE_PU = 0.3
_FALSE_ALARM = 1e-6


class Sase(Estimator):
    """With both clock deviations at zero, this is the paper's baseline, BLSE."""

    def __init__(
        self,
        model: MeasurementModel,
        load_sigma_percent: float = LOAD_SIGMA_PERCENT,
        pq_correlation: float = 0.0,
        load_memory_s: float = 180.0,
        source_sigma_pu: float = SOURCE_SIGMA_PU,
        offset_sigma_us: float = OFFSET_SIGMA_US,
        skew_sigma_ppm: float = 32.0,
        resync: str = "reset",
        free_angle: bool = True,
        report_rate: int = 0,
    ) -> None:
        super().__init__(model)
        if resync not in ("reset", "carry"):
            raise UserError(f'{self.site.path}: [sase]: resync is {resync!r}; give "reset" or "carry"')
        if pq_correlation > 1:
            raise UserError(f"{self.site.path}: [sase]: pq_correlation is {pq_correlation}; give 0 to 1")
        self._rad_per_us = 2e-6 * math.pi * self.site.nominal_hz
        self._load_settings = (
            load_sigma_percent,
            source_sigma_pu,
            pq_correlation,
            self.site.impedance_tolerance,
        )
        self._load_memory_s, self._free_angle, self._resets = load_memory_s, free_angle, resync == "reset"
        self._offset_sigma_rad = offset_sigma_us * self._rad_per_us
        self._skew_sigma_rad_s = skew_sigma_ppm * self._rad_per_us
        self._report_rate = min(report_rate or round(self.site.nominal_hz), 240)

        self._rows = np.flatnonzero(
            model.is_voltage & ((self.grid.ybus.diagonal() != 0) & self.grid.is_live)[model.row_bus]
        )
        self._buses, self._pmus = model.row_bus[self._rows], model.row_pmu[self._rows]
        self._forecast = read_forecast(self.site.forecast, self.grid) if self.site.forecast else None
        self._forecasts: tuple[LoadForecast, ...] = ()
        self._last: Gain | None = None
        self._time_s = math.nan
        self._angle_rad = self._drift_rad_s = 0.0
        self._synchronised = np.ones(len(model.pmu_ids), bool)
        self._linearise(())

    @property
    def skew_ppm(self) -> np.ndarray:
        """By PMU: how fast its clock error grows, in microseconds a second."""
        return self._state[self._gains.skews] / self._rad_per_us

    def _linearise(self, forecasts: tuple[LoadForecast, ...]) -> None:
        flow = LinearFlow(self.grid, forecasts, *self._load_settings)
        gains = Gains(
            flow,
            self._buses,
            self._pmus,
            self.model.sigma_pu[self._rows],
            sensor_sigma=sensor_sigmas(self.model)[self._rows],
            pmu_count=len(self._synchronised),
            skew_sigma_rad_s=self._skew_sigma_rad_s,
            load_memory_s=self._load_memory_s,
            free_angle=self._free_angle,
        )
        if self._last is None:
            self._state = np.zeros(gains.size)
        else:
            self._last, self._state = gains.inherit(self._gains, self._last, self._state)
        self._gains: Gains = gains
        self._forecast_pu = np.where(flow.connected, flow.voltage_pu, np.nan)
        if self._resets:
            self._prepare_gains()

    def _prepare_gains(self) -> None:
        """Offline: the gains of a second in which every frame arrives. Others are stored as they occur."""
        gain, pmu_count = None, len(self._synchronised)
        period_s = round(1 / self._report_rate, _TIME_DIGITS)
        for frame in range(self._report_rate):
            since_pulse_s = round(frame / self._report_rate, _TIME_DIGITS)
            fresh_rad = (None if frame else self._offset_sigma_rad,) * pmu_count
            step = Step(period_s, since_pulse_s, 0, frame == 0, fresh_rad, (True,) * len(self._rows))
            gain = self._gains.next(gain, step)

    def _follow_forecast(self, time_s: float) -> None:
        forecasts = self._forecast.at(time_s) if self._forecast else ()
        if forecasts == self._forecasts:
            return
        self._forecasts = forecasts
        try:
            self._linearise(forecasts)
        except UserError as error:
            if self._last is None:
                raise UserError(f"{self.site.forecast}: with these loads, {error}") from error
            print_note(f"{self.site.forecast}: with the new loads, {error} (keeping the earlier forecast)")

    def step(self, frame: Frame) -> Estimate:
        self._follow_forecast(frame.time_s)
        forecast_pu, measured_pu = self._forecast_pu[self._buses], frame.phasors_pu[self._rows]
        magnitude_change_pu = abs(measured_pu) - abs(forecast_pu)
        # A dead bus, a fault or a wrong unit is beyond anything that a linear model can explain.
        implausible = frame.present[self._rows] & (abs(magnitude_change_pu) > _LINEAR_RANGE_PU)
        present = frame.present[self._rows] & ~implausible
        step = self._advance_time(frame, present)
        gain = self._last = self._gains.next(self._last, step)
        state = gain.transition @ self._state

        magnitude_pu, angle_rad = (gain.h @ state).reshape(2, -1)
        turns = (measured_pu / forecast_pu)[present] * np.exp(-1j * angle_rad)
        if self._free_angle and present.any():
            self._angle_rad = cmath.phase(turns.sum())
        angle_innovation_rad = np.angle(turns * cmath.exp(-1j * self._angle_rad))
        innovation = np.concatenate([magnitude_change_pu[present] - magnitude_pu, angle_innovation_rad])
        self._state = state + gain.gain @ innovation
        self._angle_rad += self._state[-1]
        self._state[-1] = 0

        estimate = self._estimate(frame, gain, step.since_pulse_s, np.unique(self._pmus[present]))
        estimate.pmu_flags |= {self.model.pmu_ids[pmu]: "implausible" for pmu in self._pmus[implausible]}
        if not present.any():
            estimate.bus_flags = dict.fromkeys(
                np.flatnonzero(np.isfinite(self._forecast_pu)).tolist(), "forecast"
            )
        elif innovation @ gain.weight @ innovation > chdtri(len(innovation), _FALSE_ALARM):
            estimate.bus_flags = dict.fromkeys(self._buses[present].tolist(), "inconsistent")
        return estimate

    def _advance_time(self, frame: Frame, present: np.ndarray) -> Step:
        first = self._last is None
        time_s, before_s = frame.time_s, frame.time_s if first else self._time_s
        second, second_before = (math.floor(each + 0.5 * 10**-_TIME_DIGITS) for each in (time_s, before_s))
        self._time_s = time_s
        if self._free_angle:
            self._angle_rad += self._drift_rad_s * (time_s - before_s)
            if math.isfinite(frame.freq_hz):
                self._drift_rad_s = 2 * math.pi * (frame.freq_hz - self.site.nominal_hz)

        resets = first or (self._resets and second != second_before)
        heard = np.bincount(self._pmus[present], minlength=len(self._synchronised)) > 0
        was, now = self._synchronised, np.where(heard, frame.synchronised, self._synchronised)
        self._synchronised = now
        # A PMU without its pulse does not resynchronise, so its clock is carried over in either mode.
        fresh = first | (was != now) | (resets & now)
        adrift_rad = np.fmin(frame.time_sigma_us * self._rad_per_us, UNKNOWN_ANGLE_RAD)
        offset_rad = np.maximum(np.where(now, 0, adrift_rad), self._offset_sigma_rad)
        return Step(
            elapsed_s=round(abs(time_s - before_s), _TIME_DIGITS),
            since_pulse_s=round(time_s - second, _TIME_DIGITS),
            pulses=second - second_before,
            forgets_loads=resets,
            fresh_offsets_rad=tuple(rad if new else None for rad, new in zip(offset_rad, fresh, strict=True)),
            present=tuple(present.tolist()),
        )

    def _estimate(self, frame: Frame, gain: Gain, since_pulse_s: float, heard: np.ndarray) -> Estimate:
        magnitude_pu, angle_rad = (self._gains.to_buses @ self._state).reshape(2, -1)
        angle_rad += np.angle(self._forecast_pu) + self._angle_rad
        voltage_pu = (abs(self._forecast_pu) + magnitude_pu) * np.exp(1j * angle_rad)
        vm_sigma_pu, va_sigma_rad = np.where(np.isnan(voltage_pu), np.nan, gain.sigma.reshape(2, -1))
        clock_rad = self._state[self._gains.offsets] + since_pulse_s * self._state[self._gains.skews]
        clocks_us = {self.model.pmu_ids[pmu]: float(clock_rad[pmu] / self._rad_per_us) for pmu in heard}
        return Estimate(frame.time_s, voltage_pu, vm_sigma_pu, va_sigma_rad, clocks_us, dict(frame.flags))


def greedy_placement(
    grid: Grid, count: int, *, source_sigma_pu: float = SOURCE_SIGMA_PU, free_angle: bool = True
) -> list[str]:
    """Buses for voltage PMUs, best first: each most reduces the mean square error that the others leave."""
    flow = LinearFlow(grid, (), LOAD_SIGMA_PERCENT, source_sigma_pu)
    size = len(grid.buses)
    candidates = {
        name: np.array([*nodes, *(size + node for node in nodes)])
        for name, nodes in nodes_by_bus(grid).items()
        if (flow.connected & ~grid.is_added)[nodes].all()
    }
    if not 1 <= count <= len(candidates):
        raise UserError(f"{grid.name} has {len(candidates)} buses; ask for 1 to {len(candidates)} PMUs")

    # A PMU sees the common angle too, but only errors relative to the slack bus count.
    common = np.repeat([0, UNKNOWN_ANGLE_RAD * free_angle], size)
    seen = np.column_stack([flow.spread, common])
    counted = np.column_stack([flow.spread, 0 * common])
    counted[size:] *= abs(flow.voltage_pu)[:, None]
    # One second's 30 frames: a magnitude is their mean, an angle the intercept of a line through them.
    vm_variance = DEFAULT_SIGMA_PU**2 / 30
    va_variance = 4 * vm_variance + (OFFSET_SIGMA_US * 2e-6 * math.pi * 50) ** 2
    noise = np.repeat([vm_variance, va_variance], size)

    covariance, cross = seen @ seen.T, counted @ seen.T
    chosen: list[str] = []
    for _ in range(count):
        weights = {
            name: np.linalg.inv(covariance[np.ix_(rows, rows)] + np.diag(noise[rows]))
            for name, rows in candidates.items()
        }
        gains = {
            name: (cross[:, rows] @ weights[name] * cross[:, rows]).sum() for name, rows in candidates.items()
        }
        chosen.append(max(gains, key=gains.__getitem__))
        rows = candidates.pop(chosen[-1])
        correction = weights[chosen[-1]] @ covariance[rows]
        cross -= cross[:, rows] @ correction
        covariance -= covariance[:, rows] @ correction
    return chosen
