"""The estimator's loop, for any front end: a site's snapshots in, estimates out."""

import heapq
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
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
from tinypmu.site import Site
from tinypmu.site_check import PLAUSIBLE_PU, SiteCheck

__all__ = ["estimates", "is_recording", "open_sources", "recorded", "watched"]

_CHECK_S = 0.25
_HOLD_S = 2.0
_LISTED = 12


def is_recording(source: str) -> bool:
    """Or else it is a port or an address."""
    return not (
        re.search(r"://|^COM\d+|^/dev/(tty|cu\.|serial/|pts/)", source) or Path(source).is_char_device()
    )


def recorded(
    site: Site, paths: Path | Sequence[Path], note: Note = print_note
) -> Generator[Snapshot, None, None]:
    """The snapshots in phasor CSVs, .c37 files, folders of them, or captures, merged by time."""
    paths = [paths] if isinstance(paths, Path) else paths
    ours, met = [pmu.id for pmu in site.pmus], set()

    def reports() -> Iterator[Report]:
        files = [read_reports(path) if is_stream_file(path) else read_phasors(path) for path in paths]
        for report in heapq.merge(*files, key=lambda report: report.time_s):
            met.add(report.pmu)
            yield report

    aligner = Aligner(ours)
    yield from align(reports(), aligner)
    holds = f"{_listing(paths)} {'holds' if len(paths) == 1 else 'hold'}"
    if met.isdisjoint(ours):
        found = f"PMU {_listing(sorted(met))}" if met else "no reports"
        raise UserError(
            f"{holds} {found}, but {site.path} lists {_listing(ours)}; correct the id or the file"
        )
    if absent := [pmu for pmu in ours if pmu not in met]:
        note(f"{holds} nothing of PMU {_listing(absent)}, only of {_listing(sorted(met))}")
    for pmu, strays in aligner.strays.items():
        counts = {
            "late": strays.late,
            "repeated": strays.duplicate,
            "off the time grid": strays.off_grid,
            "misdated": strays.misdated,
        }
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
    news = _News(estimator.model, note)
    for snapshot in _checked(snapshots, SiteCheck(estimator.model, note)):
        yield news.tell(estimator.update(snapshot))
    news.sum_up()


def _checked(snapshots: Iterable[Snapshot], check: SiteCheck) -> Iterator[Snapshot]:
    """The first are held until every PMU has passed, so that a faulty site file leaves no output."""
    held: list[Snapshot] = []
    snapshots = iter(snapshots)
    for snapshot in snapshots:
        check.inspect(snapshot)
        held.append(snapshot)
        if check.is_done or abs(snapshot.time_s - held[0].time_s) > _HOLD_S:
            break
    else:
        check.finish()
    yield from held
    for snapshot in snapshots:
        check.inspect(snapshot)
        yield snapshot
    check.finish()


def _listing(items: Iterable[object]) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


class _News:
    def __init__(self, model: MeasurementModel, note: Note) -> None:
        self._buses, self._note = np.array(model.grid.buses), note
        self._flagged: Counter[tuple[int, str]] = Counter()
        self._named = np.zeros(len(self._buses), bool)
        self._count = self._implausible = 0

    def tell(self, estimate: Estimate) -> Estimate:
        self._count += 1
        for pmu, flags in estimate.pmu_flags.items():
            for word in flags.split():
                if (pmu, word) not in self._flagged:
                    self._note(f"PMU {pmu}: {word}, first at {estimate.time_s:.3f}")
                self._flagged[pmu, word] += 1
        self._flag_implausible(estimate)
        unobservable = np.isnan(estimate.voltage_pu)
        # Before any PMU has locked, nothing is observable, and their flags say so.
        if (unobservable & ~self._named).any() and not unobservable.all():
            self._named |= unobservable
            self._note(
                f"unobservable at {estimate.time_s:.3f}: bus {_listing(self._buses[unobservable])}; "
                "`tinypmu place` says where PMUs are needed"
            )
        return estimate

    def _flag_implausible(self, estimate: Estimate) -> None:
        buses = np.flatnonzero(abs(estimate.voltage_pu) > PLAUSIBLE_PU[1])
        for bus in buses.tolist():
            estimate.bus_flags[bus] = f"{estimate.bus_flags.get(bus, '')} implausible".lstrip()
        if len(buses) and not self._implausible:
            self._note(
                f"over {PLAUSIBLE_PU[1]} pu at {estimate.time_s:.3f}: bus {_listing(self._buses[buses])}; "
                "check base_kv, the currents' ratios and the grid file"
            )
        self._implausible += len(buses) > 0

    def sum_up(self) -> None:
        flags = [f"pmu{pmu}:{word} in {count:,}" for (pmu, word), count in self._flagged.most_common()]
        flags = [f"implausible in {self._implausible:,}"] * (self._implausible > 0) + flags
        self._note(f"{self._count:,} estimates; flags: {_listing(flags) or 'none'}")
