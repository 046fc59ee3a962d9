import sys
from typing import Annotated

import typer


def place(
    grid: Annotated[str, typer.Argument(help="A grid file, or a built-in name such as case14.")],
    count: Annotated[
        int | None,
        typer.Option(min=1, help="Instead, the best buses for this many voltage-only PMUs, for sase."),
    ] = None,
) -> None:
    """List the fewest buses at which PMUs make a grid observable."""
    from tinypmu.grid import load_grid

    network = load_grid(grid)
    if count is None:
        from tinypmu.grid.placement import minimal_placement

        buses = minimal_placement(network)
        meaning = (
            f"{len(buses)} PMUs observe {network.name}, if each measures its voltage and all its branches"
        )
    else:
        from tinypmu.estimators.sase.filter import greedy_placement

        buses = greedy_placement(network, count)
        meaning = f"voltage-only PMUs for sase on {network.name}, best first"
    print(meaning, file=sys.stderr)
    print(*buses, sep="\n")
