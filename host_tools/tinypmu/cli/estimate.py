import os
from contextlib import closing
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
    wait: Annotated[
        float | None,
        typer.Option(
            metavar="S", help="How long a live report waits for the others. Default: learnt, to 2 s."
        ),
    ] = None,
    web: Web = False,
    web_listen: WebListen = None,
) -> None:
    """Estimate the grid's state from its PMUs, live or from a file."""
    if wait is not None and not 0 <= wait <= 10:
        raise UserError(f"--wait is {wait:g}; give it in seconds, from 0 to 10")
    site, sources = load_site(site_file), sources or []
    for path in (site_file, *sources, site.grid, site.forecast, site.scada, *(p.source for p in site.pmus)):
        if output and path and output.is_file() and os.path.isfile(path) and output.samefile(path):
            raise UserError(f"{output} is one of the inputs; choose another -o")
    from tinypmu.estimation.sources import open_snapshots
    from tinypmu.estimators import make_estimator
    from tinypmu.views.estimates import show_estimates

    snapshots, live = open_snapshots(site, sources, wait)
    estimator = make_estimator(site, method.lower())
    with closing(snapshots), open_page(web, web_listen) as page:
        show_estimates(site_file.name, estimator, snapshots, live, output, page)
