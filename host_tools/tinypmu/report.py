"""What a PMU says about one instant, whether it came from a port, a capture or a file."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

from tinypmu_edge import status

STAT_BY_ARRIVAL = 0x1000
_MAX_HOLDOVER_US = 100_000


@dataclass(slots=True)
class Report:
    time_s: float
    """Unix seconds."""
    pmu: int
    """The C37.118 ID code."""
    phasors: dict[str, complex]
    """RMS volts or amperes, by channel name."""
    freq_hz: float
    rocof_hz_s: float
    stat: int
    analogs: dict[str, float] = field(default_factory=dict)
    freq_was_deviation: bool = field(default=False, kw_only=True, compare=False, repr=False)
    """The PMU sent a float frequency as a deviation, and the nominal has been added."""

    @property
    def digital_states(self) -> dict[str, bool]:
        """By channel name."""
        return {}

    @property
    def valid(self) -> bool:
        return not self.stat & status.DATA_ERROR

    @property
    def synchronised(self) -> bool:
        return not self.stat & status.SYNC_LOST

    @property
    def has_time(self) -> bool:
        """Its clock is locked, or holds over within a stated bound. Otherwise its date may be anything."""
        if self.synchronised:
            return True
        bound_us = self.time_uncertainty_us
        return bound_us is not None and bound_us < _MAX_HOLDOVER_US

    @property
    def sorted_by_arrival(self) -> bool:
        """A concentrator dated it by its arrival, so it was not measured at `time_s`."""
        return bool(self.stat & STAT_BY_ARRIVAL)

    @property
    def predicted(self) -> bool:
        """The values rest mostly on a prediction, so they are no fresh measurement."""
        return bool(self.stat & status.PREDICTED)

    @property
    def time_uncertainty_us(self) -> float | None:
        """The PMU's own bound (three sigma) on its time error: None if it states none, inf if unknown."""
        if status.TIME_UNCERTAINTY_US in self.analogs:
            return self.analogs[status.TIME_UNCERTAINTY_US]
        code = self.stat >> status.TIME_ERROR_SHIFT & 7
        if code == 0:
            return None
        return float("inf") if code == status.TIME_ERROR_UNKNOWN else 10.0 ** (code - 2)


@dataclass(slots=True)
class Snapshot:
    """The reports of several PMUs for one instant, by ID code. A late or silent PMU is absent."""

    time_s: float
    reports: dict[int, Report]


def utc(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3]
