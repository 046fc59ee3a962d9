"""The four steps of Pignati et al. (2014) as printed, on each real and imaginary part.

They assume nominal frequency, exact sensors and an exact grid file.
"""

import numpy as np

from tinypmu.estimators.algebra.phasor_filter import VAGUE_PU, correct, square_root
from tinypmu.estimators.dkf.screen import RAISED_FRAMES, Neighbours
from tinypmu.estimators.measurements import MeasurementModel

_RAISED_PU = 0.1  # the paper asks only that it be large


class PublishedFilter:
    def __init__(self, model: MeasurementModel, neighbours: Neighbours, gate_sigmas: float) -> None:
        h = model.h.toarray()
        self._h = np.block([[h.real, -h.imag], [h.imag, h.real]])
        self._noise_pu, self._gate_sigmas = np.tile(model.sigma_pu, 2), gate_sigmas
        self._witnesses = [neighbours.closest(row) + part for part in (0, len(h)) for row in range(len(h))]
        self._state = _parts(model.grid.start_pu)
        self._root = VAGUE_PU * np.eye(len(self._state))
        self._raised_frames = 0
        self.is_event = False
        self.predicted_pu, self.gate_pu = np.zeros(len(h), complex), np.zeros(len(h))

    @property
    def voltage_pu(self) -> np.ndarray:
        return _complex(self._state)

    @property
    def sigma_pu(self) -> np.ndarray:
        """The larger of the real and the imaginary part's."""
        return np.linalg.norm(self._root, axis=1).reshape(2, -1).max(axis=0)

    def step(self, phasors_pu: np.ndarray, present: np.ndarray, wander_pu: float) -> np.ndarray:
        """Return the rows of which a part was bad data."""
        self._widen(wander_pu)
        predicted_pu, present = self._h @ self._state, np.tile(present, 2)
        innovation_pu = _parts(phasors_pu) - predicted_pu
        sigma_pu = np.hypot(np.linalg.norm(self._h @ self._root, axis=1), self._noise_pu)
        self.predicted_pu, self.gate_pu = (
            _complex(predicted_pu),
            self._gate_sigmas * sigma_pu[: len(phasors_pu)],
        )

        anomalous = present & (abs(innovation_pu) > self._gate_sigmas * sigma_pu)  # (12)
        if any(anomalous[self._witnesses[part]].all() for part in np.flatnonzero(anomalous)):  # (13)
            self._raised_frames = RAISED_FRAMES
        self.is_event = self._raised_frames > 0
        if self.is_event:
            self._raised_frames -= 1
            self._widen(_RAISED_PU)
        bad = anomalous & (not self.is_event)
        replaced = bad | ~present
        noise_pu = np.where(replaced, sigma_pu, self._noise_pu)
        response = self._h @ self._root / noise_pu[:, None]
        change, self._root, _ = correct(self._root, response, innovation_pu * ~replaced / noise_pu)
        self._state = self._state + change
        return bad.reshape(2, -1).any(axis=0)

    def _widen(self, each_pu: float) -> None:
        self._root = square_root(np.hstack([self._root, each_pu * np.eye(len(self._root))]))


def _parts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def _complex(parts: np.ndarray) -> np.ndarray:
    real, imaginary = parts.reshape(2, -1)
    return real + 1j * imaginary
