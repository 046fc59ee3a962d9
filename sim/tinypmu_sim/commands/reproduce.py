import importlib
import pkgutil
from pathlib import Path
from typing import Annotated

import typer

from tinypmu.errors import UserError
from tinypmu_sim import papers

_PAPERS = [module.name for module in pkgutil.iter_modules(papers.__path__) if module.name[0] != "_"]


def reproduce(
    paper: Annotated[str, typer.Argument(help=f"One of: {', '.join(_PAPERS)}; or all.")],
    plots: Annotated[Path, typer.Option(file_okay=False, help="The folder to draw plots in.")] = Path(
        "plots"
    ),
    feeders: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            file_okay=False,
            help=f"A folder that holds the IEEE 13- and 123-node OpenDSS files ({papers.FEEDER_SOURCE}).",
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer Monte Carlo runs; noisier figures.")] = False,
) -> None:
    """Run a paper's experiments, and print its figures beside ours."""
    paper = paper.lower()
    if paper not in [*_PAPERS, "all"]:
        raise UserError(f"there is no paper {paper!r}; choose from {', '.join(_PAPERS)} or all")
    for name in _PAPERS if paper == "all" else [paper]:
        print(f"# {name}: simulated; `a -> b` reads printed -> measured", flush=True)
        importlib.import_module(f"{papers.__name__}.{name}").run(papers.Options(plots, feeders, quick))
