"""What every method takes and gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from tinypmu.estimators.measurements import Frame, MeasurementModel
from tinypmu.report import Snapshot


@dataclass(slots=True)
class Estimate:
    """The grid's state at one instant. Arrays follow `Grid.buses`, with NaN at unobservable buses."""

    time_s: float
    voltage_pu: np.ndarray
    """Complex, with synchrophasor angles: off nominal frequency they all turn together."""
    vm_sigma_pu: np.ndarray
    va_sigma_rad: np.ndarray
    clock_error_us: dict[int, float] = field(default_factory=dict)
    """By ID code, from the methods that estimate it; positive when the PMU's phasors lead."""
    pmu_flags: dict[int, str] = field(default_factory=dict)
    """By ID code: what is wrong with that PMU, as words with spaces between."""
    bus_flags: dict[int, str] = field(default_factory=dict)
    """By position in `Grid.buses`: likewise. NaN alone says that a bus is unobservable."""
    branch_flags: dict[tuple[int, int], str] = field(default_factory=dict)
    """By the positions of a branch's ends: open, closed, tap, shift or impedance. Also in `bus_flags`."""
    notes: dict[str, str] = field(default_factory=dict)
    """By flag word, such as tap:19-20 or pmu14:rotated: the value found and the remedy."""

    @property
    def unchecked(self) -> list[int]:
        """The positions of the buses whose values rest on a channel or branch that nothing checks."""
        return [bus for bus, words in self.bus_flags.items() if "unchecked" in words.split()]


class Estimator(ABC):
    """A method's settings are keyword arguments after `model`; its table in the site file sets them too."""

    def __init__(self, model: MeasurementModel) -> None:
        self.model = model
        self.site = model.site
        self.grid = model.grid

    def update(self, snapshot: Snapshot) -> Estimate:
        """Estimate the state from the next snapshot. Any of the PMUs may be absent."""
        return self.step(self.model.read(snapshot))

    @abstractmethod
    def step(self, frame: Frame) -> Estimate:
        """The same, from arrays in per unit."""
