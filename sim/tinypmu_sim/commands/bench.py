import importlib
import pkgutil
from typing import Annotated

import typer

from tinypmu.errors import UserError
from tinypmu_sim import benchmarks

_SUITES = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if module.name[0] != "_"]


def bench(
    suites: Annotated[
        list[str] | None, typer.Argument(help=f"Any of: {', '.join(_SUITES)}. Default: all.")
    ] = None,
) -> None:
    """Measure speed and memory against the targets, beside the baselines."""
    for name in suites or []:
        if name not in _SUITES:
            raise UserError(f"there is no benchmark {name!r}; choose from {', '.join(_SUITES)}")
    missed = False
    for name in suites or _SUITES:
        print(f"# {name}", flush=True)
        try:
            for figure in importlib.import_module(f"{benchmarks.__name__}.{name}").run():
                print(figure, flush=True)
                missed |= figure.missed
        except ModuleNotFoundError as error:
            raise UserError(
                f'benchmark {name} needs {error.name}; run pip install "tinypmu[bench]"'
            ) from error
    raise typer.Exit(int(missed))
