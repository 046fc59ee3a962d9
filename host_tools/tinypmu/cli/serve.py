import math
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tinypmu.cli._web import Web, WebListen, open_page
from tinypmu.errors import UserError


def serve(
    site: Annotated[
        Path, Argument(help="The site file; each [[pmu]] needs an id and a source.", readable=False)
    ],
    listen: Annotated[
        str, Option(metavar="[HOST:]PORT", help="Where clients connect. Port 0 takes a free one.")
    ] = "127.0.0.1:4712",
    id_code: Annotated[int, Option("--id", metavar="N", help="The ID code of the stream served.")] = 1,
    wait: Annotated[float, Option(metavar="S", help="How long a report waits for the other PMUs'.")] = 0.1,
    integer: Annotated[
        str | None, Option(metavar="VOLTS,AMPERES", help="Serve 16-bit integers with these full scales.")
    ] = None,
    record: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the frames in hourly .c37 files.", readable=False)
    ] = None,
    publish: Annotated[str | None, Option(metavar="nats://HOST", help="Send the frames to a broker.")] = None,
    influx: Annotated[
        str | None,
        Option(metavar="URL", help="Feed InfluxDB: http://HOST?db=NAME, or ?org=NAME&bucket=NAME for 2.x."),
    ] = None,
    mqtt: Annotated[
        str | None,
        Option(metavar="URL", help="Feed mqtt://HOST. In either URL, rate=N sets the readings a second (1)."),
    ] = None,
    source: Annotated[
        str | None, Option("--from", metavar="SOURCE", help="One source for every PMU, such as a broker.")
    ] = None,
    seconds: Annotated[
        float, Option(metavar="S", help="Stop after this long.", show_default=False)
    ] = math.inf,
    web: Web = False,
    web_listen: WebListen = None,
) -> None:
    """Collect the site's PMUs, and serve them as one time-aligned C37.118 stream."""
    from tinypmu.c37118.frames import ID_CODES
    from tinypmu.gateway import Gateway, Options
    from tinypmu.gateway.journal import log
    from tinypmu.gateway.process import check_all_were_played, check_files, run_until_stopped, sources_of
    from tinypmu.links.address import DEFAULT_PORTS, parse_listener
    from tinypmu.phasors.events import Thresholds
    from tinypmu.site import load_site
    from tinypmu.views.pmus import live_view, plain_line

    if id_code not in ID_CODES:
        raise UserError(f"--id is {id_code}; give an ID code from 1 to 65534")
    if not 0 <= wait <= 10:
        raise UserError(f"--wait is {wait:g}; give it in seconds, from 0 to 10")
    if not seconds > 0:
        raise UserError(f"--seconds is {seconds:g}; give a time above zero")
    host, port = parse_listener(listen, DEFAULT_PORTS["tcp"])
    full_scale, described = _full_scale(integer), load_site(site)
    options = Options(
        host, port, id_code, wait, full_scale, record, publish, influx, mqtt, Thresholds.of(described)
    )
    sources = sources_of(described, source)
    check_files(sources)
    with open_page(web, web_listen) as page, log() as note:
        gateway = Gateway(sources, options, note)
        if page:
            from tinypmu.views.web.gateway import show_gateway

            show_gateway(page, gateway, described, note)
        with live_view(with_phasors=False) if sys.stdout.isatty() else nullcontext() as show:
            files_ended = run_until_stopped(gateway, seconds, show)
    if not show:
        print(*map(plain_line, gateway.statistics().values()), sep="\n")
    if files_ended:
        check_all_were_played(gateway.statistics().values())


def _full_scale(integer: str | None) -> tuple[float, float] | None:
    from tinypmu.gateway.concentrator import MAX_FULL_SCALE

    if integer is None:
        return None
    try:
        volts, amperes = map(float, integer.split(","))
    except ValueError:
        volts = amperes = math.nan
    if not (0 < volts <= MAX_FULL_SCALE and 0 < amperes <= MAX_FULL_SCALE):
        raise UserError(f"--integer is {integer!r}; give the largest RMS volts and amperes, such as 300,50")
    return volts, amperes
