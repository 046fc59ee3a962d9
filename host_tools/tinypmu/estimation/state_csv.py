"""The state file: one row per bus and instant, written by `estimate` and `demo`."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from tinypmu.errors import UserError
from tinypmu.estimators.interface import Estimate
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.phasors.phasor_csv import name_cell
from tinypmu.tables.output import check_csv_name

_HEADER = "time,bus,vm_pu,va_deg,vm_sigma_pu,va_sigma_deg,clock_error_us,flag\n"


def bus_remarks(model: MeasurementModel, estimate: Estimate) -> tuple[dict[int, float], dict[int, str]]:
    """Clock errors and flags by position in `Grid.buses`. Of PMUs on one bus, the worst clock counts."""
    clocks_us = {
        bus: error_us
        for pmu, error_us in sorted(estimate.clock_error_us.items(), key=lambda item: abs(item[1]))
        for bus in model.pmu_buses[pmu]
    }
    flags = estimate.bus_flags | dict.fromkeys(
        np.isnan(estimate.voltage_pu).nonzero()[0].tolist(), "unobservable"
    )
    for pmu, words in estimate.pmu_flags.items():
        named = " ".join(f"pmu{pmu}:{word}" for word in words.split())
        for bus in model.pmu_buses[pmu]:
            flags[bus] = f"{flags.get(bus, '')} {named}".lstrip()
    return clocks_us, flags


class StateWriter:
    """Made by `open_states`. Each estimate is one write, so an interrupt cannot cut it."""

    def __init__(self, file: TextIO, model: MeasurementModel) -> None:
        self._file, self._model = file, model
        self._buses = [name_cell(bus) for bus in model.grid.buses]
        self.started = False

    def write(self, estimate: Estimate) -> None:
        clocks_us, flags = bus_remarks(self._model, estimate)
        voltage_pu, time = estimate.voltage_pu, f"{estimate.time_s:.6f}"
        columns = (
            abs(voltage_pu),
            np.angle(voltage_pu, deg=True),
            estimate.vm_sigma_pu,
            np.degrees(estimate.va_sigma_rad),
        )
        rows = []
        for bus, (vm, va, vm_sigma, va_sigma) in enumerate(np.transpose(columns).tolist()):
            values = f"{vm:.9f},{va:z.7f},{vm_sigma:.3g},{va_sigma:.3g}" if vm >= 0 else ",,,"
            clock = f"{clocks_us[bus]:z.3f}" if bus in clocks_us else ""
            flag = name_cell(flags[bus]) if bus in flags else ""
            rows.append(f"{time},{self._buses[bus]},{values},{clock},{flag}\n")
        if not self.started:
            rows.insert(0, _HEADER)
            if self._file is not sys.stdout and stat.S_ISREG(os.fstat(self._file.fileno()).st_mode):
                self._file.truncate(0)
        self.started = True
        self._file.write("".join(rows))
        self._file.flush()


@contextmanager
def open_states(path: Path | None, model: MeasurementModel) -> Iterator[StateWriter]:
    """Standard output without a path. Until the first estimate, an old file is left as it was."""
    if path is None:
        yield StateWriter(sys.stdout, model)
        return
    check_csv_name(path)
    existed = path.exists()
    try:
        writer = StateWriter(file := path.open("a", encoding="utf-8", newline=""), model)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}; choose another -o") from error
    try:
        with file:
            yield writer
    finally:
        if not (existed or writer.started):
            path.unlink(missing_ok=True)
