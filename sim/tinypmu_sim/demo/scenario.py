"""The IEEE 14-bus grid with moving load, and the six PMUs that watch it."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid import load_grid
from tinypmu.site import Pmu
from tinypmu_edge.frames import phasor_names
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc
from tinypmu_sim.clocks import Gps, Oscillator
from tinypmu_sim.grid_frames import full_site
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import BALANCED, Signal

BUSES = (2, 4, 6, 7, 9, 13)
MICROPYTHON_BUS, LOSSY_BUS, HOLDOVER_BUS = 7, 4, 9
GPS_LOST_AT_S, GPS_LOST_FOR_S, GPS_LOST_EVERY_S = 5, 30, 60
NOMINAL_HZ, REPORT_RATE = 60, 30

_SKEWS_PPM = dict(zip(BUSES, (31, -18, 44, -50, 12, -27), strict=True))
_LOAD_PERIOD_S, _LOAD_SWING = 24, 0.15
_OFFSET_HZ, _SWING_HZ = -0.02, 0.015


def _named_as_the_firmware_does(pmu: Pmu) -> Pmu:
    names = phasor_names(len(pmu.channels))[::4]
    return replace(pmu, channels=tuple(replace(c, name=n) for c, n in zip(pmu.channels, names, strict=True)))


class Scenario:
    """A PMU's ID code is the number of its bus."""

    def __init__(self) -> None:
        self.grid = grid = load_grid("case14")
        site = full_site(grid, BUSES, sigma_pu=0.0005)
        pmus = tuple(map(_named_as_the_firmware_does, site.pmus))
        self.site = replace(site, pmus=pmus, grid="case14", nominal_hz=NOMINAL_HZ, units="si", base_kv=138)
        self._model = MeasurementModel(self.site, grid)

        times_s = np.linspace(0, _LOAD_PERIOD_S, 25)
        swings = _LOAD_SWING * np.sin(
            np.add.outer(2 * np.pi * times_s / _LOAD_PERIOD_S, range(len(grid.buses)))
        )
        flows = [grid.power_flow(grid.generation_pu - grid.load_pu * (1 + swing)) for swing in swings[:-1]]
        self._flow_pu = CubicSpline(times_s, [*flows, flows[0]], bc_type="periodic")

    def voltage_pu(self, time_s: np.ndarray) -> np.ndarray:
        """The truth: a row per time, a column per bus."""
        swing_rad = _SWING_HZ * _LOAD_PERIOD_S * np.sin(2 * np.pi * time_s / _LOAD_PERIOD_S)
        return self._flow_pu(time_s) * np.exp(1j * (2 * np.pi * _OFFSET_HZ * time_s + swing_rad))[:, None]

    def rig(self, bus: int, epoch: int, start_s: float, seconds: float) -> Rig:
        rows = np.flatnonzero(self._model.row_pmu == BUSES.index(bus))
        channels_si = np.kron(self._model.h[rows].toarray().T * self._model.row_base[rows], BALANCED)
        signal = Signal(NOMINAL_HZ, lambda time_s: self.voltage_pu(time_s) @ channels_si, {5: 0.01})
        peaks = np.sqrt(2) * abs(signal.phasors(np.arange(_LOAD_PERIOD_S))).max(axis=0)

        oscillator, gps, wander_ppm = Oscillator(_SKEWS_PPM[bus], wander_ppm=0.02), Gps(), 0.03
        if bus == HOLDOVER_BUS:  # a bare crystal outdoors, which warms up just as the antenna fails
            oscillator, wander_ppm = Oscillator(_SKEWS_PPM[bus], 0.1, (GPS_LOST_AT_S, -2.0)), 0.6
            starts_s = range(GPS_LOST_AT_S, int(seconds) + GPS_LOST_EVERY_S, GPS_LOST_EVERY_S)
            gps = Gps(outages_s=[(start, start + GPS_LOST_FOR_S) for start in starts_s])
        settings = Settings(
            id_code=bus,
            name=f"bus {bus}",
            nominal_hz=NOMINAL_HZ,
            sample_rate_hz=2400,
            report_rate=REPORT_RATE,
            current_groups=len(rows) - 1,
            wander_ppm=wander_ppm,
        )
        adc = Adc(full_scale=1.25 * peaks, bits=11, loss=1 / 3 if bus == LOSSY_BUS else 0)
        return Rig(settings, signal, seconds, adc, oscillator, gps, start_s, epoch, seed=bus)
