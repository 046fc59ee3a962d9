"""Recordings of a world. They all start at the same date, so that an example's times stay true."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tinypmu.errors import UserError
from tinypmu_sim.clocks import Oscillator
from tinypmu_sim.pretend.stream import Stream
from tinypmu_sim.pretend.world import World
from tinypmu_sim.rig import EPOCH

START = f"{datetime.fromtimestamp(EPOCH, UTC):%Y-%m-%dT%H:%M:%SZ}"
_BLOCK_S = 0.5


def write_frames(world: World, seconds: float, path: Path) -> None:
    stream = Stream(world, EPOCH, seconds, _BLOCK_S)
    with path.open("wb") as file:
        file.write(stream.dated_configuration())
        for snapshot in stream.snapshots():
            file.write(stream.data_frame(snapshot))


def write_waveform(world: World, seconds: float, path: Path) -> None:
    """What the converter read, on a clock that is right."""
    if not world.is_alone:
        raise UserError(
            f"a waveform CSV holds one PMU; leave out --grid, or write {path.with_suffix('.c37')}"
        )
    if any(event.kind == "gps-loss" for event in world.truth.events):
        raise UserError(
            f"a waveform CSV has no GPS to lose; leave that out, or write {path.with_suffix('.c37')}"
        )
    rig = world.rig(world.site.pmus[0], EPOCH, 0.0, seconds)
    names = [
        f"{'i' if group else 'v'}{phase}{f'_{group}' if group > 1 else ''}"
        for group in range(rig.settings.groups)
        for phase in "abc"[: rig.settings.phases]
    ]
    row, written = "%.6f" + ",%.6g" * len(names) + "\n", 0
    with path.open("w", newline="") as file:
        file.write(",".join(["time", *names]) + "\n")
        for values, _ in replace(rig, oscillator=Oscillator()).blocks():
            time_s = EPOCH + (written + np.arange(len(values))) / rig.settings.sample_rate_hz
            file.write(row * len(values) % tuple(np.column_stack([time_s, values]).ravel().tolist()))
            written += len(values)
