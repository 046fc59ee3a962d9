import sys
from pathlib import Path
from typing import Annotated

import typer

from tinypmu.errors import UserError


def place(
    grid: Annotated[str, typer.Argument(help="A grid file, or a built-in name such as case14.")],
    redundant: Annotated[
        bool, typer.Option("--redundant", help="Enough PMUs that any one channel or line can be checked.")
    ] = False,
    zero_injection: Annotated[
        str | None,
        typer.Option(
            metavar="BUSES",
            help="Buses that inject nothing, as 7,9; or auto, for the grid file's unloaded ones.",
        ),
    ] = None,
    site: Annotated[
        Path | None, typer.Option(dir_okay=False, metavar="FILE", help="Write a site file to fill in.")
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(min=1, help="Instead, the best buses for this many voltage-only PMUs, for sase."),
    ] = None,
) -> None:
    """List the fewest buses at which PMUs make a grid observable."""
    if count and (redundant or zero_injection):
        raise UserError("--count places voltage-only PMUs; leave out --redundant and --zero-injection")
    from tinypmu.grid import load_grid, site_file
    from tinypmu.grid.binding import zero_injection_buses
    from tinypmu.grid.placement import minimal_placement

    if site:
        site_file.check_replaceable(site)
    network = load_grid(grid)
    names = (zero_injection or "").replace(",", " ").split()
    unloaded = "auto" if [name.lower() for name in names] == ["auto"] else names
    if count:
        from tinypmu.estimators.sase.filter import greedy_placement

        buses = greedy_placement(network, count)
        meaning = f"voltage-only PMUs for sase on {network.name}, best first"
    else:
        buses = minimal_placement(network, redundant, zero_injection_buses(network, unloaded))
        meaning = (
            f"{len(buses)} PMUs observe {network.name}{' and check one another' * redundant}, "
            "if each measures its voltage and all its branches"
        )
    pmus = site_file.full_pmus(network, buses, currents=not count)
    print(meaning, *site_file.hardware_lines(network, pmus), sep="\n", file=sys.stderr)
    if site:
        site_file.write_site(site, site_file.lines_to_fill_in(site, grid, network, pmus, unloaded))
        print(f"wrote {site}; check its first lines, and fill in each PMU's id and source", file=sys.stderr)
    print(*buses, sep="\n")
