"""A grid in the field with its PMUs: their sensors, converters and clocks, and their site file."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tinypmu.grid import TWO_BUS, load_grid, site_file
from tinypmu.grid.binding import bind
from tinypmu.grid.placement import minimal_placement
from tinypmu.site import DEFAULT_ACCURACY_CLASS, Pmu, Site
from tinypmu_edge.settings import MAX_CURRENT_GROUPS, Settings
from tinypmu_sim.adc import field_adc
from tinypmu_sim.clocks import Gps, Oscillator
from tinypmu_sim.pretend import truth
from tinypmu_sim.pretend.clock import EndlessRig
from tinypmu_sim.pretend.events import Event
from tinypmu_sim.pretend.truth import SAG, Stage, Truth
from tinypmu_sim.signals import BALANCED

_UNSTATED_KV = 138
_PHASE_LIMIT_RAD = math.radians(20 / 60)  # of class 0.5
_OWN_SHARE = 0.3  # of a sensor's error; the rest it has in common with the other two of its set
_LEAST_RANGE_PU = 0.05
_HEADROOM = 1.4  # over the fundamental's peak, for harmonics and the load's swing


class World:
    """One PMU without a grid's name; else PMUs at `buses`, by default enough to check one another."""

    def __init__(
        self,
        grid_name: str | None,
        events: Sequence[Event] = (),
        buses: Sequence[str] | None = None,
        without_gps: int | None = None,
    ) -> None:
        self.grid = grid = load_grid(grid_name or TWO_BUS)
        if buses is None:
            buses = ["1"] if grid.name == TWO_BUS else minimal_placement(grid, redundant=True)
        pmus = tuple(map(_as_wired, site_file.full_pmus(grid, buses)))
        self.nominal_hz = 50 if grid.nominal_hz == 50 else 60
        base_kv = _UNSTATED_KV if np.isnan(grid.base_kv).any() else None
        self.site = Site(pmus, grid_name or TWO_BUS, self.nominal_hz, base_kv=base_kv)
        self.is_alone = len(pmus) == 1
        self.sample_rate_hz = (80 if self.is_alone else 40) * self.nominal_hz
        self.report_rate = self.nominal_hz if self.is_alone else self.nominal_hz // 2
        self.without_gps = without_gps or max(pmus, key=lambda pmu: len(pmu.channels)).id
        """The ID code of the PMU that a `gps-loss` strikes."""
        self.truth = Truth(grid, self.nominal_hz, bind(self.site, grid).row_bus.tolist(), events)

    def rig(self, pmu: Pmu, epoch: int, start_s: float, seconds: float, loss: float = 0.0) -> EndlessRig:
        """Its signal's time zero is the Unix second `epoch`."""
        binding, groups = bind(replace(self.site, pmus=(pmu,)), self.grid), site_file.current_groups(pmu)
        volts = np.nan_to_num(self.grid.base_kv[binding.row_bus[0]], nan=_UNSTATED_KV) * 1e3 / math.sqrt(3)
        bases = np.repeat([volts, *[self.grid.base_mva * 1e6 / 3 / volts] * groups], 3)
        wiring = _wiring(pmu, groups) * bases * self.sensor_gains(pmu)

        def columns(stage: Stage) -> np.ndarray:
            patterns = (binding.h(stage.grid) @ stage.patterns.T).T @ wiring
            if not self.grid.has_phases:
                patterns[SAG] *= np.arange(len(bases)) % 3 == 1  # phase B
            return patterns

        def peaks(values: np.ndarray) -> np.ndarray:
            largest = np.maximum(abs(values).max(axis=0), _LEAST_RANGE_PU * bases)
            return _HEADROOM * math.sqrt(2) * np.repeat(largest.reshape(-1, 3).max(axis=1), 3)[wired]

        # The range covers a fault's current. The noise is that of the range which the load alone would need.
        is_single = all(channel.name[1] == "A" for channel in pmu.channels)
        wired = slice(None, None, 3 if is_single else 1)
        stages = np.array([columns(stage) for stage in self.truth.stages])
        widest = peaks(np.concatenate([stages[:, 0], stages[:, 0] + stages[:, SAG]]))
        adc = replace(field_adc(peaks(stages[:1, 0]), loss=loss), full_scale=widest, bits=15, nonlinear=False)

        outages_s = [(e.start_s, e.end_s) for e in self.truth.events if e.kind == "gps-loss"]
        is_outdoors = pmu.id == self.without_gps and bool(outages_s)
        skew_ppm = np.random.default_rng([pmu.id, 3]).uniform(-50, 50)
        settings = Settings(
            id_code=pmu.id,
            name="simulated" if self.is_alone else f"bus {pmu.bus}".encode("ascii", "replace").decode()[:16],
            nominal_hz=self.nominal_hz,
            sample_rate_hz=self.sample_rate_hz,
            report_rate=self.report_rate,
            wiring="single-phase" if is_single else "three-phase",
            current_groups=groups,
            floor_volts=0.02 * volts,
            floor_amps=0.01 * float(widest[-1]) if groups else 0.0,
            wander_ppm=0.6 if is_outdoors else 0.03,
        )
        oscillator = Oscillator(skew_ppm, wander_ppm=0.1 if is_outdoors else 0.02)
        gps, signal = Gps(outages_s=outages_s if is_outdoors else ()), self.truth.signal(columns)
        return EndlessRig(settings, signal, seconds, adc, oscillator, gps, start_s, epoch, seed=pmu.id)

    def sensor_gains(self, pmu: Pmu) -> np.ndarray:
        """Complex, within class 0.5: three for the voltages, and three for each current group."""
        random, sets = np.random.default_rng([pmu.id, 4]), 1 + site_file.current_groups(pmu)
        common, own = random.uniform(-1, 1, (2, sets, 1)), random.uniform(-1, 1, (2, sets, 3))
        ratio, phase = ((1 - _OWN_SHARE) * common + _OWN_SHARE * own).reshape(2, -1)
        return (1 + ratio * DEFAULT_ACCURACY_CLASS / 100) * np.exp(1j * phase * _PHASE_LIMIT_RAD)

    def story(self) -> Iterator[str]:
        """A line for each event."""
        opened = {start_s: stage.opened for start_s, stage in self.truth.switchings}
        faulted = self.grid.buses[self.truth.faulted]
        where = (
            f"node {faulted}"
            if self.grid.has_phases
            else "phase B" + f" at bus {faulted}" * (not self.is_alone)
        )
        for event in self.truth.events:
            lasts = f"for {event.length_s:g} s"
            yield (
                f"at {event.start_s:g} s: "
                + {
                    "sag": f"{where} sags to {1 - truth.SAG_DEPTH:.0%} {lasts}".replace("%", " %"),
                    "frequency": f"the frequency dips by {truth.DIP_HZ:g} Hz, and recovers",
                    "oscillation": f"the frequency swings by {1e3 * truth.OSCILLATION_SWING_HZ:g} mHz "
                    f"at {truth.OSCILLATION_HZ:g} Hz {lasts}",
                    "gps-loss": f"PMU {self.without_gps} loses GPS {lasts}",
                    "trip": f"line {opened.get(event.start_s)} trips",
                    "interruption": f"the supply's breaker trips, and recloses after {event.length_s:g} s",
                }[event.kind]
            )

    def site_lines(self, path: Path, source: str) -> Iterator[str]:
        yield "# Simulated PMUs, with class 0.5 sensors on a grid whose impedances are 5 % off the file's."
        yield site_file.grid_line(str(self.site.grid), path)
        yield f"nominal_hz = {self.nominal_hz}"
        if self.site.base_kv:
            yield f"base_kv = {self.site.base_kv:g}"
        for pmu in self.site.pmus:
            yield from site_file.pmu_lines(replace(pmu, source=source))


def _group(channel_name: str) -> int:
    return 0 if channel_name[0] == "V" else int(channel_name.partition("_")[2] or 1)


def _as_wired(pmu: Pmu) -> Pmu:
    """With no more groups than the firmware has. A single phase is on the A inputs, whichever it is."""
    channels = [channel for channel in pmu.channels if _group(channel.name) <= MAX_CURRENT_GROUPS]
    if {channel.name[1] for channel in channels} in ({"B"}, {"C"}):
        channels = [replace(channel, name=f"{channel.name[0]}A{channel.name[2:]}") for channel in channels]
    return replace(pmu, channels=tuple(channels))


def _wiring(pmu: Pmu, groups: int) -> np.ndarray:
    """From the site's channels to the converter's inputs, three to a group."""
    wiring = np.zeros((len(pmu.channels), 1 + groups, 3), complex)
    for row, channel in enumerate(pmu.channels):
        phase = channel.name[1]
        wiring[row, _group(channel.name)] = BALANCED if phase == "1" else np.eye(3)["ABC".index(phase)]
    return wiring.reshape(len(pmu.channels), -1)
