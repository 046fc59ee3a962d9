import os
from pathlib import Path
from typing import Annotated

import typer

from tinypmu.cli._web import Web, WebListen, open_page
from tinypmu.errors import UserError

_SHORTEST_S, _LONGEST_S = 3, 86_400
_USUAL_S, _WITH_PAGE_S = 30, 3600


def demo(
    seconds: Annotated[
        float | None, typer.Option(help=f"How long to run: {_USUAL_S}, or {_WITH_PAGE_S} with --web.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The state CSV to write.")] = None,
    web: Web = False,
    web_listen: WebListen = None,
) -> None:
    """A simulated grid, six PMUs and the estimator, live."""
    if seconds is not None and not _SHORTEST_S <= seconds <= _LONGEST_S:
        raise UserError(f"--seconds must be from {_SHORTEST_S}, as the PMUs need two pulses, to {_LONGEST_S}")
    if not hasattr(os, "openpty"):
        raise UserError("the demo needs pseudo-terminals; on Windows, run it in WSL")
    with open_page(web, web_listen) as page:
        from tinypmu_sim.demo.run import run_demo

        run_demo(seconds or (_WITH_PAGE_S if page else _USUAL_S), output, page)
