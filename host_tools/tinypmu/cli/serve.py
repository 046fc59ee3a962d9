import gc
import math
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from tinypmu.cli._web import Web, WebListen, open_page
from tinypmu.errors import UserError

if TYPE_CHECKING:
    from tinypmu.gateway import Gateway

_REDRAW_S = 0.5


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
    import asyncio

    from tinypmu.c37118.frames import ID_CODES
    from tinypmu.gateway import Gateway, Options
    from tinypmu.gateway.journal import log
    from tinypmu.links.address import DEFAULT_PORTS, parse_listener
    from tinypmu.site import load_site
    from tinypmu.views.pmus import plain_line

    if id_code not in ID_CODES:
        raise UserError(f"--id is {id_code}; give an ID code from 1 to 65534")
    if not 0 <= wait <= 10:
        raise UserError(f"--wait is {wait:g}; give it in seconds, from 0 to 10")
    if not seconds > 0:
        raise UserError(f"--seconds is {seconds:g}; give a time above zero")
    options = Options(
        *parse_listener(listen, DEFAULT_PORTS["tcp"]), id_code, wait, _full_scale(integer), record, publish
    )
    described = load_site(site)
    sources = {pmu.id: source or pmu.source or "" for pmu in described.pmus}
    for pmu, name in sources.items():
        if not name:
            raise UserError(f'{site}: PMU {pmu} has no source; add source = "/dev/ttyACM0", or give --from')
    _allow_many_sockets()
    with open_page(web, web_listen) as page, log() as note:
        gateway = Gateway(sources, options, note)
        if page:
            from tinypmu.views.web.gateway import show_gateway

            show_gateway(page, gateway, described, note)
        gc.freeze()  # or a full collection would walk every module while frames wait
        asyncio.run(_run(gateway, seconds))
    if not sys.stdout.isatty():
        print(*map(plain_line, gateway.statistics().values()), sep="\n")


async def _run(gateway: "Gateway", seconds: float) -> None:
    import asyncio
    import signal

    from tinypmu.views.pmus import live_view

    serving = asyncio.create_task(gateway.run())
    loop = asyncio.get_running_loop()
    with suppress(NotImplementedError):  # on Windows, Ctrl-C cancels this task instead
        for stop in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(stop, lambda: serving.cancelling() or serving.cancel())
    if math.isfinite(seconds):
        loop.call_later(seconds, serving.cancel)
    with live_view(with_phasors=False) if sys.stdout.isatty() else nullcontext() as show:
        while not serving.done():
            await asyncio.wait([serving], timeout=_REDRAW_S)
            if show:
                # A terminal that is slow or paused must not hold up the stream.
                await asyncio.to_thread(lambda: show(list(gateway.statistics().values())))
    with suppress(asyncio.CancelledError):
        serving.result()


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


def _allow_many_sockets() -> None:
    """macOS allows 256 open files unless asked for more."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 4096 if hard == resource.RLIM_INFINITY else min(4096, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
