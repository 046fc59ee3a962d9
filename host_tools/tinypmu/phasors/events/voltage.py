"""Sags, swells and interruptions, against the voltage before. Polyphase rules follow IEC 61000-4-30."""

import math
import re
from collections import deque
from dataclasses import replace

import numpy as np

from tinypmu.phasors.block import wrapped_deg
from tinypmu.phasors.events.event import Emit, PmuEvent
from tinypmu.phasors.events.excursion import Excursion, instants_of
from tinypmu.phasors.events.thresholds import Thresholds

_REFERENCE_S = 60.0  # the time constant of the voltage before
_LONGEST_S = 60.0  # a level that lasts longer is the new normal
_HOLD_S = 0.5
_FIRST_REPORTS, _FLAT = 8, 0.01
_STEADY_SPREAD, _NOISE_SPREAD = 0.08, 0.3  # of the mean; the noise on a dead input spreads by half of it
_ENERGISED = 3.0  # no swell is this high: the input was dead before
_LEAST_SHARE, _LEAST_RESIDUAL_SHARE = 0.02, 0.25  # of the PMU's largest voltage
_RESIDUAL = re.compile(r"ZERO|NEG|NEUT|RES|[VU]_?[02NGEZ-]|[02NGE]$", re.IGNORECASE)
_POSITIVE = re.compile(r"POS|[VU]_?[1+]|[VU]P(?![A-Z])", re.IGNORECASE)


class VoltageWatch:
    def __init__(
        self, pmu: int, names: list[str], period_s: float, thresholds: Thresholds, emit: Emit
    ) -> None:
        self._names, self._period_s, self._emit = names, period_s, emit
        self._low, self._high = thresholds.sag_percent / 100, thresholds.swell_percent / 100
        self._gone = thresholds.interruption_percent / 100
        self._least_share = np.array(
            [_LEAST_RESIDUAL_SHARE if _RESIDUAL.search(name) else _LEAST_SHARE for name in names]
        )
        self._sag = Excursion(pmu, "sag", "%", _HOLD_S, self._end)
        self._swell = Excursion(pmu, "swell", "%", _HOLD_S, self._end)
        self._recent: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=5)
        self._gone_s = -math.inf
        self._before = np.full(len(names), np.nan)
        """NaN for a channel that is not watched."""
        self._former: np.ndarray | None = None
        """The levels before a lasting change. A return to them is no event."""
        self._watched = np.arange(0)
        self._known_s, self._last_s = 0.0, -math.inf
        self.main: int | None = None
        """The channel whose angle stands for the PMU's: the positive sequence, or else the first."""

    def take(self, time_s: np.ndarray, phasors: np.ndarray) -> np.ndarray | None:
        """Return the main channel as a share of its level before, if there is a live one."""
        self._recent.append((time_s, phasors))
        magnitude = np.abs(phasors)
        if len(self._watched) < len(self._names) and not self.is_disturbed:
            self._find_live(magnitude)
        before_s, self._last_s = self._last_s, time_s[-1]
        if self.main is None:
            return None
        share = magnitude / self._before
        main_share = share[:, self.main]
        watched = share if len(self._watched) == len(self._names) else share[:, self._watched]
        if self.is_disturbed or not (self._low < watched.min() and watched.max() < self._high):
            self._follow(time_s, before_s, magnitude)
        else:
            seconds = len(time_s) * self._period_s
            self._known_s = min(self._known_s + seconds, max(_REFERENCE_S, seconds))
            self._before += (magnitude.sum(axis=0) / len(time_s) - self._before) * (seconds / self._known_s)
        return main_share

    @property
    def is_disturbed(self) -> bool:
        return self._sag.start_s is not None or self._swell.start_s is not None

    def _find_live(self, magnitude: np.ndarray) -> None:
        """At the very start a few reports must do, since a fault record has few before its fault."""
        recent = magnitude
        if self._last_s == -math.inf:
            moved = np.abs(magnitude[:_FIRST_REPORTS] - magnitude[0]).max(axis=1) > _FLAT * magnitude[0].max()
            recent = magnitude[: moved.argmax() if moved.argmax() >= 2 else _FIRST_REPORTS]
        level = recent.sum(axis=0) / len(recent)
        is_new = np.isnan(self._before) & (level > self._least_share * np.fmax.reduce(level))
        if is_new.any():
            is_new &= recent.std(axis=0) < _STEADY_SPREAD * level
            self._set_levels(np.where(is_new, np.median(recent, axis=0), self._before))

    def _set_levels(self, levels: np.ndarray) -> None:
        self._before = np.where(levels > self._least_share * np.fmax.reduce(levels), levels, np.nan)
        self._watched = np.flatnonzero(np.isfinite(self._before))
        positive = (index for index in self._watched.tolist() if _POSITIVE.search(self._names[index]))
        self.main = next(positive, int(self._watched[0])) if len(self._watched) else None

    def _follow(self, time_s: np.ndarray, before_s: float, magnitude: np.ndarray) -> None:
        share = np.nan_to_num(magnitude / self._before, nan=1.0, posinf=1.0)[:, self._watched]
        if not self.is_disturbed and self._is_return(magnitude, share):
            return
        lowest, highest = share.min(axis=1), share.max(axis=1)
        sag, swell = (1 - lowest) / (1 - self._low), (highest - 1) / (self._high - 1)
        instants = instants_of(time_s, before_s, self._period_s)
        names, unrest = [self._names[index] for index in self._watched], np.maximum(sag, swell)
        if (is_gone := highest < self._gone).any():
            self._gone_s = time_s[is_gone][0]
        self._sag.follow(instants, sag, 100 * lowest, [names[k] for k in share.argmin(axis=1)], unrest)
        self._swell.follow(instants, swell, 100 * highest, [names[k] for k in share.argmax(axis=1)], unrest)

        level = np.median(share, axis=0)
        if level.max() > _ENERGISED:
            self._swell.drop()
            self._adopt(level)
        elif level.max() >= self._gone and time_s[-1] - self._began_s() > _LONGEST_S:
            self.close()
            self._former = self._before
            self._adopt(np.where(share.std(axis=0) < _NOISE_SPREAD * level, level, 0))

    def _began_s(self) -> float:
        """After an interruption, the minute counts from the voltage's return."""
        starts = [each.start_s for each in (self._sag, self._swell) if each.start_s is not None]
        return max(min(starts, default=math.inf), self._gone_s)

    def _adopt(self, level: np.ndarray) -> None:
        levels = self._before.copy()
        levels[self._watched] *= np.where(level < self._gone, np.nan, level)
        self._known_s = 0.0
        self._set_levels(levels)

    def _is_return(self, magnitude: np.ndarray, share: np.ndarray) -> bool:
        if self._former is None:
            return False
        is_out = share[-1].min() <= self._low or share[-1].max() >= self._high
        last = np.nan_to_num(magnitude[-1] / self._former, nan=1.0)
        if not (is_out and self._low < last.min() and last.max() < self._high):
            return False
        self._set_levels(np.where(np.isnan(self._former), self._before, self._former))
        self._former, self._known_s = None, 0.0
        return True

    def _judged(self, event: PmuEvent | None) -> PmuEvent | None:
        """A sag is an interruption if all channels were gone at once."""
        if event is None or self._is_turn(event):
            return None
        is_interruption = event.kind == "sag" and event.start_s <= self._gone_s <= event.end_s
        return replace(event, kind="interruption") if is_interruption else event

    def _is_turn(self, event: PmuEvent) -> bool:
        """A window across an angle jump averages two phasors, whose mean is shorter than either."""
        margin_s = 2.5 * self._period_s
        if event.end_s - event.start_s > max(4 * margin_s, 0.05):
            return False
        time_s, phasors = map(np.concatenate, zip(*self._recent, strict=True))
        stride_deg = wrapped_deg(np.diff(np.angle(phasors[:, self._names.index(event.channel)], deg=True)))
        during = (time_s[1:] > event.start_s - margin_s) & (time_s[1:] < event.end_s + margin_s)
        turn_deg = (stride_deg[during] - np.median(stride_deg)).sum()
        return abs(turn_deg) > 30 and abs(event.value / 100 - 1) < 1.05 - np.cos(np.radians(turn_deg / 2))

    def _end(self, event: PmuEvent) -> None:
        if judged := self._judged(event):
            self._emit(judged)

    def in_progress(self) -> list[PmuEvent | None]:
        return [self._judged(self._sag.event), self._judged(self._swell.event)]

    def close(self) -> None:
        self._sag.close()
        self._swell.close()
