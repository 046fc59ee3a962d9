"""The estimator's loop, for any front end: a site's snapshots in, estimates out."""

from collections.abc import Generator, Iterable, Iterator

from tinypmu.errors import Note, print_note
from tinypmu.estimation.news import News
from tinypmu.estimation.site_check import SiteCheck
from tinypmu.estimators import Estimate, Estimator
from tinypmu.report import Snapshot

_HOLD_S = 2.0


def estimates(
    estimator: Estimator, snapshots: Iterable[Snapshot], note: Note = print_note
) -> Generator[Estimate, None, None]:
    """Checks each PMU's first reports against the site file, and notes each kind of trouble once."""
    news = News(estimator.model, note)
    try:
        for snapshot in _checked(snapshots, SiteCheck(estimator.model, note)):
            yield news.tell(estimator.update(snapshot))
    except (KeyboardInterrupt, GeneratorExit):  # the second if the caller was at work when it was stopped
        news.sum_up()
        raise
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
