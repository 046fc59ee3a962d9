import os
from pathlib import Path
from typing import Annotated

import typer

from tinypmu.errors import UserError

_SHORTEST_S, _LONGEST_S = 3, 86_400


def demo(
    seconds: Annotated[float, typer.Option(help="How long to run.")] = 30,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The state CSV to write.")] = None,
) -> None:
    """A simulated grid, six PMUs and the estimator, live."""
    if not _SHORTEST_S <= seconds <= _LONGEST_S:
        raise UserError(f"--seconds must be from {_SHORTEST_S}, as the PMUs need two pulses, to {_LONGEST_S}")
    if not hasattr(os, "openpty"):
        raise UserError("the demo needs pseudo-terminals; on Windows, run it in WSL")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    from tinypmu_sim.demo.run import run_demo

    run_demo(seconds, output)
