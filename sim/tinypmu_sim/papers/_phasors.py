"""Frames of simulated phasors, for the experiments that need no firmware."""

import math

import numpy as np

from tinypmu.estimators.measurements import Frame, MeasurementModel


def frame_of(
    model: MeasurementModel, time_s: float, phasors_pu: np.ndarray, off_nominal_hz: float = 0
) -> Frame:
    """What PMUs that claim good clocks send. A NaN is a lost phasor."""
    present = np.isfinite(phasors_pu)
    count = len(model.pmu_ids)
    return Frame(
        time_s=time_s,
        phasors_pu=np.where(present, phasors_pu, 0),
        present=present,
        time_sigma_us=np.full(count, math.nan),
        synchronised=np.ones(count, bool),
        freq_hz=model.site.nominal_hz + off_nominal_hz,
        flags={model.pmu_ids[pmu]: "missing" for pmu in model.row_pmu[~present]},
    )


def complex_noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Each real and imaginary part has unit variance."""
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)
