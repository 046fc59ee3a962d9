"""The first reports against the site file, whose mistakes would give a plausible file of nonsense."""

import cmath
import math
from collections import Counter

import numpy as np

from tinypmu.errors import Note, UserError, did_you_mean
from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.report import Report, Snapshot

PLAUSIBLE_PU = 0.5, 1.5
_CHECKED_REPORTS = 5
_NEAR_RAD = math.radians(10)
_EXPLAINED_SHARE = 0.9  # of the misfit, before one scale factor is blamed for it
_LEAST_MISFIT = 100  # in variances
_LEAST_SCALE_ERROR = 0.02


class SiteCheck:
    def __init__(self, model: MeasurementModel, note: Note) -> None:
        self._model, self._note, self._path = model, note, model.site.path
        for line in model.binding.notes:
            note(line)
        self._other_hz = 110 - model.site.nominal_hz
        self._unseen: dict[int, dict[str, int]] = {pmu: {} for pmu in model.pmu_ids}
        for row, channel in enumerate(model.channels):
            self._unseen[model.pmu_ids[model.row_pmu[row]]][channel.name] = row
        self._reports: dict[int, list[Report]] = {pmu: [] for pmu in model.pmu_ids}
        self._spinning: Counter[int] = Counter()
        self._rows_to_fit = 1 if 0 < model.is_voltage.sum() < len(model.channels) else math.inf

    @property
    def is_done(self) -> bool:
        return not self._reports

    def inspect(self, snapshot: Snapshot) -> None:
        for pmu, earlier in list(self._reports.items()):
            report = snapshot.reports.get(pmu)
            if report is None or not report.valid:
                continue
            self._check_frequency(report, earlier)
            for name in self._unseen[pmu].keys() & report.phasors.keys():
                self._check_size(pmu, self._unseen[pmu].pop(name), abs(report.phasors[name]))
            earlier.append(report)
            if len(earlier) == _CHECKED_REPORTS:
                self._check_names(self._reports.pop(pmu)[-1])
        if self._rows_to_fit < math.inf and self._rows_on_time(snapshot) >= self._rows_to_fit:
            self._check_scale(snapshot)

    def _rows_on_time(self, snapshot: Snapshot) -> int:
        """Spares reading every snapshot twice for as long as one PMU is absent or unlocked."""
        reports = ((pmu, snapshot.reports.get(pmu.id)) for pmu in self._model.site.pmus)
        return sum(len(pmu.channels) for pmu, each in reports if each and each.valid and each.synchronised)

    def finish(self) -> None:
        for reports in filter(None, self._reports.values()):
            self._check_names(reports[-1])

    def _check_names(self, report: Report) -> None:
        for name in self._unseen[report.pmu]:
            remedy = did_you_mean(name, report.phasors)
            if name == "V1" and "VA" in report.phasors:
                remedy = 'for a single-phase PMU, write voltage = "VA"'
            raise UserError(f"{self._path}: PMU {report.pmu} sends no channel {name}; {remedy}")

    def _check_frequency(self, report: Report, earlier: list[Report]) -> None:
        pmu, nominal_hz = report.pmu, self._model.site.nominal_hz
        if abs(report.freq_hz - self._other_hz) < 2:
            remedy = f"set nominal_hz = {self._other_hz:g}"
            raise UserError(f"{self._path}: PMU {pmu} reports {report.freq_hz:.2f} Hz; {remedy}")
        if not earlier or not abs(report.freq_hz - nominal_hz) < 8:
            return
        # Angles turn at the distance from the PMU's own nominal frequency, which a phasor file omits.
        before = earlier[-1]
        turn = sum(value * before.phasors.get(name, 0j).conjugate() for name, value in report.phasors.items())
        step_rad_per_hz = 2 * math.pi * (report.time_s - before.time_s)
        ours_rad, other_rad = (
            abs(cmath.phase(turn * cmath.exp(-1j * step_rad_per_hz * (report.freq_hz - hz))))
            for hz in (nominal_hz, self._other_hz)
        )
        self._spinning[pmu] += other_rad < _NEAR_RAD and ours_rad > 2 * _NEAR_RAD
        if self._spinning[pmu] == _CHECKED_REPORTS - 1:
            raise UserError(
                f"{self._path}: the angles of PMU {pmu} are taken against {self._other_hz:g} Hz; "
                f"set its own nominal_hz (or replay --nominal) to {nominal_hz:g}"
            )

    def _check_size(self, pmu: int, row: int, size: float) -> None:
        model = self._model
        size_pu = size / model.row_base[row]
        if not model.is_voltage[row]:
            return
        message = (
            f"{self._path}: PMU {pmu} reports {model.channels[row].name} = {size:.6g}, which is "
            f"{size_pu:.3g} pu; check units, base_kv and bus (voltages are primary, line to neutral)"
        )
        if size_pu > PLAUSIBLE_PU[1]:
            raise UserError(message)
        if size_pu < PLAUSIBLE_PU[0]:
            self._note(message)  # the bus may really be dead

    def _check_scale(self, snapshot: Snapshot) -> None:
        """A wrong base, or currents all reversed, would otherwise be blamed on the devices."""
        model, frame = self._model, self._model.read(snapshot)
        usable = frame.present & frame.synchronised[model.row_pmu]
        if usable.sum() < self._rows_to_fit:
            return
        # Each fit costs a factorisation, so the next waits for twice the rows, or for all.
        self._rows_to_fit = math.inf if usable.all() else min(2 * usable.sum(), len(usable))
        fit = LeastSquares(model.h, model.sigma_pu)
        solve, scale = fit.solver(usable), np.sqrt(fit.weights) * usable
        parts = (frame.phasors_pu * rows for rows in (model.is_voltage, ~model.is_voltage))
        of_voltages, of_currents = (scale * (part - model.h @ solve(part)) for part in parts)
        misfit = np.linalg.norm(of_voltages + of_currents) ** 2
        if not misfit > _LEAST_MISFIT or not of_currents.any():
            return
        factor = -np.vdot(of_currents, of_voltages).real / np.vdot(of_currents, of_currents).real
        left = np.linalg.norm(of_voltages + factor * of_currents) ** 2
        is_explained = left < (1 - _EXPLAINED_SHARE) * min(misfit, np.linalg.norm(of_voltages) ** 2)
        site = model.site
        tolerance = _LEAST_SCALE_ERROR + 3 * site.impedance_tolerance + 0.02 * site.accuracy_class
        if is_explained and abs(factor - 1) > tolerance:
            self._rows_to_fit = math.inf
            remedy = "their direction: positive is out of the bus"
            if factor > 0:
                remedy = f"their ratios, and base_kv, which would fit if multiplied by {factor**0.5:.3g}"
            self._note(
                f"{self._path}: the currents are {1 / factor:.3g} times what the voltages imply, "
                f"so the estimates are wrong; check {remedy}"
            )
