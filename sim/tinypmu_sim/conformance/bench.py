"""What every test shares: the conditions, a way to apply a signal, and the form of a finding."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from tinypmu.firmware.hosted import Block, measure
from tinypmu.report import Report
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc
from tinypmu_sim.rig import Outcome, Rig
from tinypmu_sim.signals import BALANCED, Signal

Measure = Callable[[Settings, Iterable[Block], tuple[int, float], None], Iterable[Report]]
"""Works as `tinypmu.firmware.hosted.measure` does."""

TVE, FE, RFE = "TVE, %", "FE, Hz", "RFE, Hz/s"
_RATED_SHARE_OF_RANGE = 0.8
_LOCK_CYCLES = 15


@dataclass
class Finding:
    test: str
    quantity: str
    limit: float
    swept: str
    """What `points` are ordered by."""
    points: list[tuple[float, float]] = field(default_factory=list)

    @property
    def worst(self) -> float:
        return float(np.max([error for _, error in self.points]))

    @property
    def passed(self) -> bool:
        return self.worst <= self.limit


def errors_of(outcome: Outcome) -> dict[str, np.ndarray]:
    """By report; TVE is that of the worst channel. A report marked invalid is infinitely wrong."""
    errors = {TVE: outcome.tve_percent.max(axis=1), FE: abs(outcome.fe_hz), RFE: abs(outcome.rfe_hz_s)}
    return {quantity: np.where(outcome.valid, error, np.inf) for quantity, error in errors.items()}


@dataclass
class Bench:
    settings: Settings
    bits: float | None = None
    loss: float = 0.0
    burst: int = 1
    quick: bool = False
    measure: Measure = measure

    def __post_init__(self) -> None:
        self._seeds = count()  # so a copy of the bench repeats the same noise and losses
        self.is_p = self.settings.pmu_class == "P"
        self.nominal_hz, self.report_rate = self.settings.nominal_hz, self.settings.report_rate
        self.reach_s = 2 / self.nominal_hz if self.is_p else 8 / self.report_rate
        """No filter under test looks further than this to either side of a report."""

    def balanced(self, envelope: Callable[[np.ndarray], np.ndarray]) -> Signal:
        return Signal(self.nominal_hz, lambda time_s: np.outer(envelope(time_s), BALANCED))

    def rig(self, signal: Signal, from_s: float, until_s: float) -> Rig:
        """Samples enough for the reports in this span."""
        start_s = from_s - self.reach_s - _LOCK_CYCLES / self.nominal_hz
        adc = Adc(np.sqrt(2) / _RATED_SHARE_OF_RANGE, self.bits, loss=self.loss, burst=self.burst)
        seconds = until_s + self.reach_s - start_s
        return Rig(self.settings, signal, seconds, adc, start_s=start_s, seed=next(self._seeds))

    def apply(self, signal: Signal, from_s: float, until_s: float) -> Outcome:
        rig = self.rig(signal, from_s, until_s)
        outcome = rig.judge(self.measure(self.settings, rig.blocks(), rig.start, None)).between(
            from_s, until_s
        )
        if len(outcome.time_s) < int((until_s - from_s) * self.report_rate - 1e-6):
            outcome.valid[:] = False  # reports are absent
        return outcome

    def sweep(self, first: float, last: float, step: float) -> np.ndarray:
        """Both ends and, unless the run is quick, every step between."""
        return np.linspace(first, last, 3 if self.quick else round(abs(last - first) / step) + 1)
