"""A gateway as a process of its own: its sources, its limits and its signals."""

import asyncio
import gc
import math
import signal
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from tinypmu.c37118 import ConfigurationFrame
from tinypmu.errors import UserError, listing
from tinypmu.gateway.service import Gateway
from tinypmu.links import PmuStatistics
from tinypmu.links.address import parse_address
from tinypmu.links.files import read_files
from tinypmu.site import Site

_REDRAW_S = 0.5
# Reports are held for a second and then freed by their count. Collecting every 700 objects, as Python
# does, would age them into full collections of tens of milliseconds.
_OBJECTS_PER_COLLECTION = 20_000

Show = Callable[[list[PmuStatistics]], None]


def sources_of(site: Site, source: str | None) -> dict[int, str]:
    """By ID code. `source`, such as a broker, replaces every PMU's own."""
    for pmu in site.pmus:
        if not (source or pmu.source):
            raise UserError(
                f'{site.path}: PMU {pmu.id} has no source; add source = "/dev/ttyACM0", or give --from'
            )
    return {pmu.id: str(source or pmu.source) for pmu in site.pmus}


def check_files(sources: Mapping[int, str]) -> None:
    """A file that has none of its PMUs is refused before it is played, which could take hours."""
    for source in dict.fromkeys(sources.values()):
        address = parse_address(source)
        if address.kind != "file" or Path(address.path).is_fifo():
            continue
        wanted, carried = [pmu for pmu in sources if sources[pmu] == source], set[int]()
        for event in read_files(Path(address.path)):
            if type(event) is ConfigurationFrame:
                carried.update(block.pmu for block in event.configuration.pmus)
                if carried.intersection(wanted):
                    break
        else:
            raise UserError(
                f"{source} carries PMU {listing(sorted(carried))}, not {listing(wanted)}; correct the id"
            )


def check_all_were_played(pmus: Iterable[PmuStatistics]) -> None:
    """For files that have been played to their end."""
    if absent := [pmu for pmu in pmus if not pmu.received]:
        ids = listing(pmu.pmu for pmu in absent)
        raise UserError(f"{absent[0].source} has no reports of PMU {ids}; correct the id, or take it out")


def run_until_stopped(gateway: Gateway, seconds: float, show: Show | None) -> bool:
    """Return whether the files ended, and not a signal or the time limit. Every outlet is flushed."""
    _allow_many_sockets()
    gc.freeze()  # or a full collection would walk every module while frames wait
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    return asyncio.run(_run(gateway, seconds, show))


async def _run(gateway: Gateway, seconds: float, show: Show | None) -> bool:
    serving = asyncio.create_task(gateway.run())
    loop = asyncio.get_running_loop()
    with suppress(NotImplementedError):  # on Windows, Ctrl-C cancels this task instead
        for stop in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(stop, lambda: serving.cancelling() or serving.cancel())
    if math.isfinite(seconds):
        loop.call_later(seconds, serving.cancel)
    while not serving.done():
        await asyncio.wait([serving], timeout=_REDRAW_S)
        if show:
            # A terminal that is slow or paused must not hold up the stream.
            await asyncio.to_thread(lambda: show(list(gateway.statistics().values())))
    with suppress(asyncio.CancelledError):
        serving.result()
    return not serving.cancelled()


def _allow_many_sockets() -> None:
    """macOS allows 256 open files unless asked for more."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 4096 if hard == resource.RLIM_INFINITY else min(4096, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
