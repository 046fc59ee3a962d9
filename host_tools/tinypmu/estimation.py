"""The estimator's loop, for any front end: a site's snapshots in, estimates out."""

import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from tinypmu.align import Aligner, align
from tinypmu.errors import UserError
from tinypmu.estimators import Estimate, Estimator
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.links import LiveSnapshots, is_stream_file, live_snapshots, read_reports
from tinypmu.recordings.phasor_csv import read_phasors
from tinypmu.recordings.text import Note, print_note
from tinypmu.report import Report, Snapshot
from tinypmu.site import Site, did_you_mean

__all__ = ["estimates", "is_recording", "open_sources", "recorded", "watched"]

_CHECK_S = 0.25
_PATIENT_REPORTS = 5
_PLAUSIBLE_PU = 0.5, 1.5
_LISTED = 12


def is_recording(source: str) -> bool:
    """Or else it is a port or an address."""
    return not (
        re.search(r"://|^COM\d+|^/dev/(tty|cu\.|serial/|pts/)", source) or Path(source).is_char_device()
    )


def recorded(site: Site, path: Path, note: Note = print_note) -> Generator[Snapshot, None, None]:
    """The snapshots in a phasor CSV, a .c37 file, a folder of them, or a capture."""
    ours, met = [pmu.id for pmu in site.pmus], set()

    def reports() -> Iterator[Report]:
        for report in read_reports(path) if is_stream_file(path) else read_phasors(path):
            met.add(report.pmu)
            yield report

    aligner = Aligner(ours)
    yield from align(reports(), aligner)
    if met.isdisjoint(ours):
        holds = f"PMU {_listing(sorted(met))}" if met else "no reports"
        raise UserError(
            f"{path} holds {holds}, but {site.path} lists {_listing(ours)}; correct the id or the file"
        )
    if absent := [pmu for pmu in ours if pmu not in met]:
        note(f"{path} holds nothing of PMU {_listing(absent)}")
    for pmu, strays in aligner.strays.items():
        counts = {"late": strays.late, "off the time grid": strays.off_grid, "misdated": strays.misdated}
        if any(counts.values()):
            note(f"PMU {pmu}: reports set aside: {', '.join(f'{n} {why}' for why, n in counts.items() if n)}")


def open_sources(site: Site, source: str | None = None) -> LiveSnapshots:
    """`source`, such as a concentrator or a broker, replaces every PMU's own."""
    for pmu in site.pmus:
        if not (source or pmu.source):
            raise UserError(
                f"{site.path}: PMU {pmu.id} has no source; add its port or address, or use --from"
            )
    return live_snapshots({pmu.id: str(source or pmu.source) for pmu in site.pmus})


def watched(live: LiveSnapshots, note: Note = print_note) -> Generator[Snapshot, None, None]:
    """The snapshots, with a note when a source fails. If all fail from the start, that is an error."""
    problems: dict[int, str | None] = {}
    skipped, checked_s = 0, -np.inf
    with closing(live):
        for snapshot in live.or_idle(_CHECK_S):
            if snapshot:
                yield snapshot
                if abs(snapshot.time_s - checked_s) < 1:
                    continue
                checked_s = snapshot.time_s
            statistics = live.statistics()
            if not any(each.received for each in statistics.values()):
                if all(each.problem for each in statistics.values()):
                    raise UserError(str(next(iter(statistics.values())).problem))
                continue
            for pmu, each in statistics.items():
                if each.problem != problems.get(pmu):
                    problems[pmu] = each.problem
                    note(f"PMU {pmu}: {each.problem or 'sending again'}")
            if live.skipped > 2 * skipped:
                skipped = live.skipped
                note(f"{skipped} snapshots skipped, as the estimator is behind; lower the rate or use wls")
    if checked_s == -np.inf and (
        ended := [each.problem for each in live.statistics().values() if each.problem]
    ):
        raise UserError(ended[0])


def estimates(
    estimator: Estimator, snapshots: Iterable[Snapshot], note: Note = print_note
) -> Generator[Estimate, None, None]:
    """Checks each PMU's first reports against the site file, and notes each kind of trouble once."""
    check, news = _FirstReports(estimator.model, note), _News(estimator.model, note)
    held: list[Snapshot] = []
    for snapshot in snapshots:
        check.inspect(snapshot)
        held.append(snapshot)
        # While a channel is in doubt, nothing is written.
        if check.in_doubt and len(held) < _PATIENT_REPORTS:
            continue
        yield from map(news.tell, map(estimator.update, held))
        held.clear()
    check.finish()
    yield from map(news.tell, map(estimator.update, held))


def _listing(items: Iterable[object]) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


class _FirstReports:
    """A misnamed channel or a wrong unit would otherwise give a plausible file of nonsense."""

    def __init__(self, model: MeasurementModel, note: Note) -> None:
        self._model, self._note = model, note
        self._unseen: dict[int, dict[str, int]] = {pmu: {} for pmu in model.pmu_ids}
        for row, channel in enumerate(model.channels):
            self._unseen[model.pmu_ids[model.row_pmu[row]]][channel.name] = row
        self._reports: Counter[int] = Counter()
        self._names: dict[int, list[str]] = {}

    def inspect(self, snapshot: Snapshot) -> None:
        for pmu, unseen in list(self._unseen.items()):
            report = snapshot.reports.get(pmu)
            if report is None or not report.valid:
                continue
            self._reports[pmu] += 1
            self._names[pmu] = list(report.phasors)
            if abs(report.freq_hz - (other_hz := 110 - self._model.site.nominal_hz)) < 2:
                raise UserError(
                    f"{self._model.site.path}: PMU {pmu} reports {report.freq_hz:.2f} Hz; "
                    f"set nominal_hz = {other_hz:g}"
                )
            for name in [name for name in unseen if name in report.phasors]:
                self._check_size(pmu, unseen.pop(name), abs(report.phasors[name]))
            if not unseen:
                del self._unseen[pmu]
            elif self._reports[pmu] >= _PATIENT_REPORTS:
                raise self._misnamed(pmu)

    @property
    def in_doubt(self) -> set[int]:
        return self._unseen.keys() & self._names.keys()

    def finish(self) -> None:
        for pmu in self.in_doubt:
            raise self._misnamed(pmu)

    def _misnamed(self, pmu: int) -> UserError:
        name = next(iter(self._unseen[pmu]))
        remedy = did_you_mean(name, self._names[pmu])
        return UserError(f"{self._model.site.path}: PMU {pmu} sends no channel {name}; {remedy}")

    def _check_size(self, pmu: int, row: int, size: float) -> None:
        model = self._model
        size_pu = size / model.row_base[row]
        if not model.is_voltage[row]:
            return
        message = (
            f"{model.site.path}: PMU {pmu} reports {model.channels[row].name} = {size:.6g}, which is "
            f"{size_pu:.3g} pu; check units, base_kv and bus (voltages are primary, line to neutral)"
        )
        if size_pu > _PLAUSIBLE_PU[1]:
            raise UserError(message)
        if size_pu < _PLAUSIBLE_PU[0]:
            self._note(message)  # the bus may really be dead


class _News:
    def __init__(self, model: MeasurementModel, note: Note) -> None:
        self._buses, self._note = np.array(model.grid.buses), note
        self._told: set[tuple[int, str]] = set()
        self._named = np.zeros(len(self._buses), bool)

    def tell(self, estimate: Estimate) -> Estimate:
        for pmu, flags in estimate.pmu_flags.items():
            for word in flags.split():
                if (pmu, word) not in self._told:
                    self._told.add((pmu, word))
                    self._note(f"PMU {pmu}: {word}, first at {estimate.time_s:.3f}")
        unobservable = np.isnan(estimate.voltage_pu)
        # Before any PMU has locked, nothing is observable, and their flags say so.
        if (unobservable & ~self._named).any() and not unobservable.all():
            self._named |= unobservable
            self._note(
                f"unobservable at {estimate.time_s:.3f}: bus {_listing(self._buses[unobservable])}; "
                "`tinypmu place` says where PMUs are needed"
            )
        return estimate
