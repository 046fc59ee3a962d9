import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from tinypmu.cli._web import Web, WebListen, open_page
from tinypmu.errors import UserError
from tinypmu.site import METHODS, load_site


def estimate(
    site_file: Annotated[Path, typer.Argument(metavar="SITE", help="The site file: the grid and its PMUs.")],
    sources: Annotated[
        list[str] | None,
        typer.Option("--from", help="A phasor CSV, .c37 file, capture or address. Repeat it to merge files."),
    ] = None,
    method: Annotated[str, typer.Option(help=f"One of: {', '.join(METHODS)}.")] = METHODS[0],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The state CSV to write.")] = None,
    web: Web = False,
    web_listen: WebListen = None,
) -> None:
    """Estimate the grid's state from its PMUs, live or from a file."""
    site, sources = load_site(site_file), sources or []
    for path in (site_file, *sources, site.grid, site.forecast, site.scada, *(p.source for p in site.pmus)):
        if output and path and output.is_file() and os.path.isfile(path) and output.samefile(path):
            raise UserError(f"{output} is one of the inputs; choose another -o")
    from tinypmu import estimation
    from tinypmu.estimators import Estimate, make_estimator
    from tinypmu.recordings.state_csv import open_states
    from tinypmu.recordings.text import print_note
    from tinypmu.views.state import state_view

    recording = [Path(source) for source in sources if estimation.is_recording(source)]
    if len(sources) > max(len(recording), 1):
        raise UserError("--from merges only files; give each PMU its live source in the site file")
    if recording:
        snapshots = estimation.recorded(site, recording)
    else:
        snapshots = estimation.watched(live := estimation.open_sources(site, *sources))
    estimator = make_estimator(site, method.lower())
    with ExitStack() as stack:
        outlets: list[Callable[[Estimate], None]] = []
        snapshots = stack.enter_context(closing(snapshots))
        if page := stack.enter_context(open_page(web, web_listen)):
            from tinypmu.views.web.recording import Player

            player = Player(estimator.model.pmu_ids)
            statistics = player.statistics if recording else live.statistics
            print_note(page.start(site_file.name, statistics, estimator.model, is_recording=bool(recording)))
            snapshots = page.watch(player.play(snapshots) if recording else snapshots)
            outlets.append(page.show)
        has_view = sys.stdout.isatty() and (output or not recording)
        if output or not has_view:
            outlets.append(stack.enter_context(open_states(output, estimator.model)).write)
        if has_view:
            outlets.append(stack.enter_context(state_view(estimator.model)))
        for state in estimation.estimates(estimator, snapshots):
            for outlet in outlets:
                outlet(state)
