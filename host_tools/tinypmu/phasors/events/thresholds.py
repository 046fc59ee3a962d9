"""What counts as an event: the site file's [events] table."""

import math
from dataclasses import dataclass, fields
from typing import Self

from tinypmu.errors import UserError, did_you_mean
from tinypmu.site import Site

_RANGES = {"sag_percent": (10, 100), "swell_percent": (100, 300), "interruption_percent": (0, 100)}


@dataclass(frozen=True)
class Thresholds:
    """Percentages are of the voltage before. An infinite threshold is never passed."""

    sag_percent: float = 90.0
    swell_percent: float = 110.0
    interruption_percent: float = 10.0
    frequency_hz: float = 0.2
    """From the nominal frequency."""
    rocof_hz_s: float = 0.5
    angle_jump_deg: float = 5.0
    oscillation_hz: float = 0.008
    """The amplitude of an oscillation in the frequency."""
    oscillation_percent: float = 1.0
    """The amplitude of one in the voltage."""
    gap_s: float = 0.1

    @classmethod
    def of(cls, site: Site) -> Self:
        table, keys = site.options.get("events", {}), [field.name for field in fields(cls)]
        place = f"{site.path}: [events]"
        for key, value in table.items():
            if key not in keys:
                raise UserError(f"{place} has an unknown key {key!r}; {did_you_mean(key, keys)}")
            low, high = _RANGES.get(key, (0, math.inf))
            if type(value) not in (int, float) or not (low < value < high or value == high == math.inf):
                wanted = f"between {low} and {high}" if key in _RANGES else "above zero"
                raise UserError(f"{place} {key} is {value!r}; give a number {wanted}, without quotes")
        thresholds = cls(**table)
        if thresholds.interruption_percent >= thresholds.sag_percent:
            raise UserError(f"{place} interruption_percent is not below sag_percent; lower it")
        return thresholds
