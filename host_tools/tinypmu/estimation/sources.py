"""A site's snapshots, from recordings or from its live sources."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from tinypmu.align import Aligner, align
from tinypmu.c37118.data import DEVIATION_REMARK
from tinypmu.errors import Note, UserError, listing, print_note
from tinypmu.estimation.link_news import LinkNews
from tinypmu.links import LiveSnapshots, live_snapshots
from tinypmu.links.address import is_recording
from tinypmu.links.collector import MAX_DELAY_S
from tinypmu.links.reading import read_recordings
from tinypmu.report import Report, Snapshot
from tinypmu.site import Site

_CHECK_S = 0.25
_AHEAD_REPORTS = 1000


def open_snapshots(
    site: Site, sources: Sequence[str], wait_s: float | None = None
) -> tuple[Generator[Snapshot, None, None], LiveSnapshots | None]:
    """From files, from one address, or else from each PMU's own source. Files come without live links."""
    files = [Path(source) for source in sources if is_recording(source)]
    if len(sources) > max(len(files), 1):
        raise UserError("--from merges only files; give each PMU its live source in the site file")
    if files:
        if wait_s is not None:
            print_note("--wait has no effect on files, which are merged by their dates")
        return recorded(site, files), None
    live = open_sources(site, sources[0] if sources else None, wait_s)
    return watched(live), live


def recorded(
    site: Site, paths: Path | Sequence[Path], note: Note = print_note
) -> Generator[Snapshot, None, None]:
    """The snapshots in phasor CSVs, .c37 files, folders of them, or captures, merged by time."""
    paths = [paths] if isinstance(paths, Path) else paths
    ours, met = [pmu.id for pmu in site.pmus], set()

    def reports() -> Iterator[Report]:
        for report in read_recordings(paths, site):
            met.add(report.pmu)
            yield report

    aligner = Aligner(ours)
    snapshots = align(reports(), aligner)
    if not any(path.is_fifo() or path.is_char_device() for path in paths):
        snapshots = _read_ahead(snapshots, _AHEAD_REPORTS // len(ours) + 1)
    yield from _simultaneous(snapshots, len(ours), note)
    holds = f"{listing(paths)} {'holds' if len(paths) == 1 else 'hold'}"
    if met.isdisjoint(ours):
        found = f"PMU {listing(sorted(met))}" if met else "no reports"
        raise UserError(f"{holds} {found}, but {site.path} lists {listing(ours)}; correct the id or the file")
    if absent := [pmu for pmu in ours if pmu not in met]:
        note(f"{holds} nothing of PMU {listing(absent)}, only of {listing(sorted(met))}")
    for pmu, strays in aligner.strays.items():
        counts = {
            "late": strays.late,
            "repeated": strays.duplicate,
            "off the time grid": strays.off_grid,
            "misdated": strays.misdated,
        }
        if any(counts.values()):
            note(f"PMU {pmu}: reports set aside: {', '.join(f'{n} {why}' for why, n in counts.items() if n)}")


def _read_ahead(snapshots: Iterator[Snapshot], count: int) -> Iterator[Snapshot]:
    """Reading and estimating in turns of one would each empty the processor's caches for the other."""
    held: list[Snapshot] = []
    try:
        for snapshot in snapshots:
            held.append(snapshot)
            if len(held) == count:
                yield from held
                held.clear()
    except (UserError, OSError):
        yield from held
        raise
    yield from held


def open_sources(site: Site, source: str | None = None, wait_s: float | None = None) -> LiveSnapshots:
    """`source`, such as a concentrator or a broker, replaces every PMU's own. No `wait_s` learns one."""
    for pmu in site.pmus:
        if not (source or pmu.source):
            raise UserError(
                f"{site.path}: PMU {pmu.id} has no source; add its port or address, or use --from"
            )
    return live_snapshots({pmu.id: str(source or pmu.source) for pmu in site.pmus}, wait_s)


def watched(live: LiveSnapshots, note: Note = print_note) -> Generator[Snapshot, None, None]:
    """The snapshots, with notes on sources that fail or are late. All failing from the start is an error."""
    with closing(live):
        snapshots = _with_link_notes(live, note)
        if not live.is_stored:
            snapshots = _from_first_complete(snapshots, live.statistics())
        yield from _simultaneous(snapshots, len(live.statistics()), note)


def _with_link_notes(live: LiveSnapshots, note: Note) -> Iterator[Snapshot]:
    news = LinkNews(note)
    skipped, checked_s = 0, -math.inf
    for snapshot in live.or_idle(_CHECK_S):
        if snapshot:
            yield snapshot
            if abs(snapshot.time_s - checked_s) < 1:
                continue
            checked_s = snapshot.time_s
        statistics = live.statistics()
        if any(each.received for each in statistics.values()):
            news.tell(statistics)
        elif all(each.problem for each in statistics.values()):
            raise UserError(str(next(iter(statistics.values())).problem))
        if live.skipped > 2 * skipped:
            skipped = live.skipped
            note(f"{skipped} snapshots skipped, as the estimator is behind; lower the rate or use wls")
    if checked_s == -math.inf and (
        ended := [each.problem for each in live.statistics().values() if each.problem]
    ):
        raise UserError(ended[0])


def _from_first_complete(snapshots: Iterator[Snapshot], pmus: Iterable[int]) -> Iterator[Snapshot]:
    """Streams never start at the same instant, and that is no fault of the PMU that starts last."""
    held, unheard = [], set(pmus)
    for snapshot in snapshots:
        held.append(snapshot)
        unheard -= snapshot.reports.keys()
        if not unheard:
            del held[:-1]
        if not unheard or abs(snapshot.time_s - held[0].time_s) > MAX_DELAY_S:
            break
    yield from held
    yield from snapshots


def _simultaneous(snapshots: Iterable[Snapshot], pmu_count: int, note: Note) -> Iterator[Snapshot]:
    """Without the reports that a concentrator dated by arrival, and with a note on each doubtful PMU."""
    told: set[tuple[int, str]] = set()

    def tell(pmu: int, remark: str) -> None:
        if (pmu, remark) not in told:
            told.add((pmu, remark))
            note(f"PMU {pmu}: {remark}")

    for snapshot in snapshots:
        for pmu, report in list(snapshot.reports.items()):
            if report.freq_was_deviation:
                tell(pmu, DEVIATION_REMARK)
            if pmu_count > 1 and report.sorted_by_arrival:
                tell(pmu, "its reports are left out, as they were dated by arrival; check its GPS antenna")
                del snapshot.reports[pmu]
            elif pmu_count > 1 and report.valid and not report.has_time:
                tell(pmu, "it has no GPS time, so it may not measure when the others do; check its antenna")
        if snapshot.reports:
            yield snapshot
