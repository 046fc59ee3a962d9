"""What `tinypmu hil` sends to a device, and what must come back."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tinypmu.firmware.hosted import measure
from tinypmu_edge.settings import WIRINGS, Settings
from tinypmu_sim.adc import Gap, field_adc
from tinypmu_sim.clocks import Gps, Oscillator
from tinypmu_sim.rig import Outcome, Rig
from tinypmu_sim.signals import field

from .device import Device, Usage

_RATE_HZ = 2400
_BLOCK_ROWS = 48
_NEARBY_S = 0.2
_MAX_TVE_PERCENT = 0.5
_MAX_FE_MHZ = {3: 5.0, 1: 10.0}  # by phases; one alone has more noise
# Not zero: a board works out its constants in float32, and a virtual one runs its kernels in float64.
_MAX_DIFFERENCE_PPM = 100.0


@dataclass(frozen=True)
class Scenario:
    rig: Rig
    good_from_s: float
    """From here on every report must be valid, synchronised and accurate,"""
    flagged_s: tuple[float, float] = (0.0, 0.0)
    """except that between these times every one must be invalid; those nearby may be either."""


def scenarios(wiring: str = "three-phase") -> dict[str, Scenario]:
    """All are on the "field" supply, through a Pico's converter."""
    settings = partial(Settings, sample_rate_hz=_RATE_HZ, wiring=wiring)
    return {
        "GPS lock with a skewed crystal and currents": Scenario(
            Rig(
                settings(current_groups=1),
                field(50, 0.4, 230.0, currents=[10 * np.exp(-0.5j)]),
                seconds=1.6,
                adc=field_adc(np.repeat([400.0, 17.0], WIRINGS[wiring])),
                oscillator=Oscillator(skew_ppm=80),
                gps=Gps(),
                start_s=0.9,
            ),
            good_from_s=2.1,
        ),
        "lost samples, a short gap and a long one": Scenario(
            Rig(
                settings(),
                field(50, -0.3, 230.0),
                seconds=1.4,
                adc=field_adc(400.0, loss=0.1, gaps=[Gap(0.4, 0.02), Gap(0.6, 0.3)]),
            ),
            good_from_s=0.3,
            flagged_s=(0.75, 0.9),
        ),
        "class M at 60 Hz": Scenario(
            Rig(
                settings(nominal_hz=60, pmu_class="M"),
                field(60, 1.5, 120.0),
                seconds=0.8,
                adc=field_adc(210.0),
            ),
            good_from_s=0.3,
        ),
    }


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.value <= self.limit


def check(device: Device, scenario: Scenario) -> tuple[list[Check], Usage]:
    rig = scenario.rig
    blocks = list(rig.blocks(_BLOCK_ROWS))
    ours = rig.judge(device.measure(rig.settings, blocks, rig.start, rig.pulses()))
    hosts = rig.judge(measure(rig.settings, blocks, rig.start, rig.pulses()))
    growth = Check("heap growth, bytes", device.usage.heap_growth_bytes, 0)
    return [*_against_truth(ours, scenario), *_against_host(ours, hosts), growth], device.usage


def _worst(errors: np.ndarray) -> float:
    """Infinite if there is nothing to judge."""
    return float(np.max(np.abs(errors))) if errors.size else np.inf


def _against_truth(outcome: Outcome, scenario: Scenario) -> list[Check]:
    settled, (flagged_from_s, flagged_until_s) = outcome.between(scenario.good_from_s), scenario.flagged_s
    nearby = (settled.time_s > flagged_from_s - _NEARBY_S) & (settled.time_s < flagged_until_s + _NEARBY_S)
    good = settled.where(~nearby)
    misflagged = np.sum(~(good.valid & good.synchronised)) + np.sum(
        outcome.between(*scenario.flagged_s).valid
    )
    return [
        Check("TVE, %", _worst(settled.where(settled.valid).tve_percent), _MAX_TVE_PERCENT),
        Check("frequency error, mHz", 1000 * _worst(good.fe_hz), _MAX_FE_MHZ[scenario.rig.settings.phases]),
        Check("reports flagged wrongly", int(misflagged), 0),
    ]


def _against_host(ours: Outcome, hosts: Outcome) -> list[Check]:
    stamps = [set(zip(outcome.time_s, outcome.stat, strict=True)) for outcome in (ours, hosts)]
    ours, hosts = (outcome.where(outcome.valid) for outcome in (ours, hosts))
    _, our_rows, host_rows = np.intersect1d(ours.time_s, hosts.time_s, return_indices=True)
    difference_ppm = 1e6 * _worst(ours.phasors[our_rows] / hosts.phasors[host_rows] - 1)
    return [
        Check("phasors against the host's, ppm", difference_ppm, _MAX_DIFFERENCE_PPM),
        Check("stamps or STATs unlike the host's", len(stamps[0] ^ stamps[1]), 0),
    ]
