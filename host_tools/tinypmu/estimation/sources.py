"""A site's snapshots, from recordings or from its live sources."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from tinypmu.align import Aligner, align
from tinypmu.errors import Note, UserError, listing, print_note
from tinypmu.links import LiveSnapshots, live_snapshots
from tinypmu.links.address import is_recording
from tinypmu.links.reading import read_recordings
from tinypmu.report import Report, Snapshot
from tinypmu.site import Site

_CHECK_S = 0.25


def open_snapshots(
    site: Site, sources: Sequence[str]
) -> tuple[Generator[Snapshot, None, None], LiveSnapshots | None]:
    """From files, from one address, or else from each PMU's own source. Files come without live links."""
    files = [Path(source) for source in sources if is_recording(source)]
    if len(sources) > max(len(files), 1):
        raise UserError("--from merges only files; give each PMU its live source in the site file")
    if files:
        return recorded(site, files), None
    live = open_sources(site, *sources)
    return watched(live), live


def recorded(
    site: Site, paths: Path | Sequence[Path], note: Note = print_note
) -> Generator[Snapshot, None, None]:
    """The snapshots in phasor CSVs, .c37 files, folders of them, or captures, merged by time."""
    paths = [paths] if isinstance(paths, Path) else paths
    ours, met = [pmu.id for pmu in site.pmus], set()

    def reports() -> Iterator[Report]:
        for report in read_recordings(paths):
            met.add(report.pmu)
            yield report

    aligner = Aligner(ours)
    yield from align(reports(), aligner)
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
