"""Sends a run of the estimator where it is wanted: a state CSV, the terminal and the page."""

import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from tinypmu.errors import print_note
from tinypmu.estimation import estimates
from tinypmu.estimation.state_csv import open_states
from tinypmu.estimators import Estimate, Estimator
from tinypmu.links import LiveSnapshots
from tinypmu.report import Snapshot
from tinypmu.views.state import state_view

if TYPE_CHECKING:
    from tinypmu.views.web import LivePage


def show_estimates(
    title: str,
    estimator: Estimator,
    snapshots: Iterable[Snapshot],
    live: LiveSnapshots | None,
    output: Path | None,
    page: "LivePage | None",
) -> None:
    """Without `live`, the snapshots are a recording, which the page plays at its own pace."""
    outlets: list[Callable[[Estimate], None]] = []
    if page:
        from tinypmu.views.web.recording import Player

        player = Player(estimator.model.pmu_ids)
        statistics = live.statistics if live else player.statistics
        print_note(page.start(title, statistics, estimator.model, is_recording=not live))
        snapshots = page.watch(snapshots if live else player.play(snapshots))
        outlets.append(page.show)
    has_view = sys.stdout.isatty() and (output or live)
    with ExitStack() as stack:
        if output or not has_view:
            outlets.append(stack.enter_context(open_states(output, estimator.model)).write)
        if has_view:
            outlets.append(stack.enter_context(state_view(estimator.model)))
        for state in estimates(estimator, snapshots):
            for outlet in outlets:
                outlet(state)
