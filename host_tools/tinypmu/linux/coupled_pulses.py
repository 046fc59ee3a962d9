"""The GPS pulse as a sound card records it: rounded and ringing, drooping, and perhaps upside down.

The card treats the mains as it treats the pulse. So the edge's centroid carries the same delay as the
voltages, and the droop after it tells how far the card's AC coupling turns their phase.
"""

import logging
import math
from collections import deque

import numpy as np

from .alsa import CLIPPED
from .pacing import Pacer
from .pulses import PulseFinder

_LAG = 4  # samples, over which an edge shows as a change of at least:
_EDGE_CHANGE = 0.02  # of full scale
_MIN_STEP = 0.04
_RINGING = 32  # samples on either side of an edge
_QUIET_S = 0.55  # the edge that marks the second is the one after the longer rest
_FITTED_S = 0.04  # on either side
_SHORTEST_S = 0.014  # of droop; less tells too little of the card
_MAX_MISFIT = 0.02  # of the step, RMS
_SHARP = 0.98  # of the step, between two samples; a card's own filter spreads an edge further
_ERROR_US = 3.0  # allows for noise, and for the delay of a divider and its cable
_MAX_SKEW = 0.005
_AGREEING, _DRIFT = 4, 0.005  # a response that this many pulses find wrong by this much is replaced
_PATIENCE_S = 10
_log = logging.getLogger(__name__)


class _Step:
    """Fits `width` samples after an edge at n = 0 with a decay times a polynomial, leaving its ringing out.

    Beneath it lie a slope and any mains that leaks in from another input.
    """

    def __init__(self, n: np.ndarray, levels: np.ndarray, width: int, rad_per_sample: float) -> None:
        x, turn_rad = n / width, n * rad_per_sample
        orders = np.arange(min(3 + int(width * rad_per_sample / 3), 6))
        background = np.column_stack([x**0, x, np.cos(turn_rad), np.sin(turn_rad)])
        settled = (np.abs(n) > _RINGING) & (n < width)
        decay, terms = 0.0, np.array([1.0, 0.0])
        for _ in range(2):  # the first fit finds the decay
            decay = float(np.clip(-terms[1] / (terms[0] or 1), 0, 10))
            droop = np.exp(-decay * x)[:, None] * x[:, None] ** orders
            model = np.hstack([droop * (n >= 0)[:, None], background])
            fit = np.linalg.lstsq(model[settled], levels[settled], rcond=None)[0]
            terms = fit[: len(orders)]
        self.height, self.misfit = terms[0], np.std((model @ fit - levels)[settled])
        self.droop, self.background = droop @ terms, background @ fit[len(orders) :]
        # The gain at the nominal frequency is s times the Laplace transform of the step response.
        s = 1j * rad_per_sample * width
        transform = sum(term * math.factorial(k) / (s + decay) ** (k + 1) for k, term in enumerate(terms))
        self.response = complex(s * transform / (abs(self.height) or 1))


class CoupledPulses(PulseFinder):
    """Gives no pulse until two in a row have shown the card's `response`, unless that is not wanted."""

    def __init__(self, rate_hz: float, nominal_hz: float, error_us: float | None, calibrates: bool) -> None:
        self._rate_hz, self._rad_per_sample = rate_hz, 2 * math.pi * nominal_hz / rate_hz
        self.error_us = self._claimed_us = error_us or _ERROR_US
        self._side = max(int(_FITTED_S * rate_hz), 4 * _RINGING)
        self._history = np.zeros(0)
        self._end = self._searched = self._stirred = self._accepted = 0
        self._last_position = -math.inf
        self._responses: deque[complex] = deque(maxlen=_AGREEING)
        self._calibrates, self._is_calibrated = calibrates, False
        self._trouble = ""

    def find(self, levels: np.ndarray, pacer: Pacer) -> list[float]:
        if self._end != pacer.count - len(levels):
            self._history, self._stirred = levels[:0], pacer.count - len(levels)
            self._searched, self._last_position = self._stirred + _LAG, -math.inf
        levels, self._end = np.concatenate([self._history, levels]), pacer.count
        start, margin = self._end - len(levels), self._side + _RINGING
        self._history = levels[-2 * margin :]
        at = np.arange(self._searched, self._end - margin) - start
        self._searched += len(at)
        stirs = start + at[~(np.abs(levels[at] - levels[at - _LAG]) < _EDGE_CHANGE)]
        rested = stirs[np.diff(stirs, prepend=self._stirred) > _QUIET_S * self._rate_hz]
        self._stirred = stirs[-1] if len(stirs) else self._stirred
        found = []
        for first in rested - start:
            edge = first - 1 + int(np.argmax(np.abs(np.diff(levels[first - 2 : first + _RINGING]))))
            if measured := self._measure(levels[edge - self._side : edge + self._side]):
                found += self._accept(float(start + edge + measured[0]), measured[1])
        if self._end - self._accepted > _PATIENCE_S * self._rate_hz:
            self._accepted = self._end + int(3600 * self._rate_hz)
            usual = (
                "check that the GPS has a fix, and that its pulse reaches this input and lasts 20 to 400 ms"
            )
            _log.warning("no usable pulse on pulse_channel: %s", self._trouble or usual)
        return found

    def _measure(self, levels: np.ndarray) -> tuple[float, complex] | None:
        """The edge, in samples from the middle of `levels`, and the card's gain at the nominal frequency."""
        if not np.abs(levels).max() < CLIPPED:
            self._trouble = "it clips; divide it down, or lower the card's gain"
            return None
        n = np.arange(len(levels)) - self._side
        changes = levels[self._side + _LAG :] - levels[self._side : -_LAG]
        rise = levels[self._side + _LAG] - levels[self._side - _LAG]
        width = min([self._side, *np.flatnonzero(changes * rise < -(rise**2) / 2)[:1] - _RINGING])
        if width < max(_SHORTEST_S * self._rate_hz, 2 * _RINGING):
            self._trouble = "it is too short; set the GPS to a pulse of 100 ms"
            return None
        step = _Step(n, levels, width, self._rad_per_sample)
        if abs(step.height) < _MIN_STEP or step.misfit > _MAX_MISFIT * abs(step.height):
            self._trouble = "it is weak or noisy; it should step by a tenth to a half of full scale"
            return None
        near = np.abs(n) <= _RINGING
        rises = np.diff((levels - step.background)[near] / step.droop[near])
        middles = n[near][1:] - 0.5
        weights = rises * np.sin(np.pi / 2 * np.minimum(2 - 2 * np.abs(middles) / _RINGING, 1)) ** 2
        is_sharp = rises.max() > _SHARP and np.abs(rises).sum() < 1.1
        self.error_us = max(self._claimed_us, is_sharp * 0.5e6 / self._rate_hz)
        return weights @ middles / weights.sum(), step.response

    def _accept(self, position: float, response: complex) -> list[float]:
        # A lone step, as from a plug going in, must not set the card's polarity.
        follows = abs((position - self._last_position) / self._rate_hz - 1) < _MAX_SKEW
        self._last_position, self._accepted, self._trouble = position, self._end, ""
        if not self._calibrates:
            return [position]
        if not follows:
            self._responses.clear()
        self._responses.append(response)
        is_off = all(abs(each / self.response - 1) > _DRIFT for each in self._responses)
        if len(self._responses) == _AGREEING and is_off or (follows and not self._is_calibrated):
            self.response, self._is_calibrated = complex(np.mean(self._responses)), True
        return [position] if self._is_calibrated else []
