import math
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from tinypmu.errors import UserError
from tinypmu_sim.pretend.events import LENGTHS_S, parse_event

_PORT = 4712
_FILE_S, _AFTER_EVENT_S = 60, 40


def simulate(
    grid: Annotated[
        str | None,
        Option(metavar="NAME", help="A grid's worth of PMUs: a name such as case14, or a grid file."),
    ] = None,
    listen: Annotated[
        str, Option(metavar="[HOST:]PORT", help="Where clients connect. Port 0 takes a free one.")
    ] = f"127.0.0.1:{_PORT}",
    site: Annotated[
        Path | None, Option(metavar="FILE", dir_okay=False, help="Write the site file that reads these PMUs.")
    ] = None,
    event: Annotated[
        list[str] | None,
        Option(
            metavar="KIND@SECONDS", help=f"Make something happen; repeat it. Kinds: {', '.join(LENGTHS_S)}."
        ),
    ] = None,
    seconds: Annotated[
        float | None, Option(metavar="N", help=f"Stop after this long. Default: never, or {_FILE_S} with -o.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="FILE", dir_okay=False, help="Write a .c37 or a waveform .csv instead."
        ),
    ] = None,
) -> None:
    """Pretend PMUs that run the shipped firmware: one, or a grid's worth."""
    from tinypmu.links.address import parse_listener

    events, (host, port) = list(map(parse_event, event or ())), parse_listener(listen, _PORT)
    if seconds is None:
        seconds = max([_FILE_S, *(each.start_s + _AFTER_EVENT_S for each in events)]) if output else math.inf
    elif not 0 < seconds < math.inf:
        raise UserError(f"--seconds is {seconds:g}; give a time above zero")
    for each in events:
        if each.start_s >= seconds:
            raise UserError(
                f"the {each.kind} at {each.start_s:g} s is not within --seconds {seconds:g}; run longer"
            )
    if output and output.suffix.lower() not in (".c37", ".csv"):
        raise UserError(f"cannot write {output}; name it .c37 for frames, or .csv for the waveform")
    if output and site and output.resolve() == site.resolve():
        raise UserError(f"--site and -o are both {site}; give each its own name")

    from tinypmu.grid.site_file import check_replaceable, write_site
    from tinypmu_sim.pretend import files, live
    from tinypmu_sim.pretend.world import World

    if site:
        check_replaceable(site)
    world = World(grid, events)
    what = (
        "1 simulated PMU" if world.is_alone else f"{len(world.site.pmus)} simulated PMUs on {world.grid.name}"
    )

    def announce(port: int, news: str) -> None:
        if site:
            write_site(site, world.site_lines(site, _source(host, port)))
        print(news, *(f"  {line}" for line in world.story()), sep="\n", file=sys.stderr, flush=True)

    if output:
        (files.write_frames if output.suffix.lower() == ".c37" else files.write_waveform)(
            world, seconds, output
        )
        announce(port or _PORT, f"wrote {output}: {what} for {seconds:g} s from {files.START}")
    else:
        ending = "until Ctrl-C" if seconds == math.inf else f"for {seconds:g} s"
        live.serve(
            world,
            seconds,
            host,
            port,
            lambda at: announce(at, f"serving {what} at {_source(host, at)} {ending}"),
        )


def _source(host: str, port: int) -> str:
    """The address at which this computer reaches the server."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"
