"""The page of a gateway. It estimates if the site file allows, on a thread of its own."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from tinypmu.errors import UserError
from tinypmu.links.background import Background
from tinypmu.report import Snapshot
from tinypmu.site import Site
from tinypmu.views.web.feed import slot
from tinypmu.views.web.page import LivePage

if TYPE_CHECKING:
    from tinypmu.estimators import Estimator
    from tinypmu.gateway import Gateway

_MAX_BUSES = 300  # the estimator shares Python's lock with the stream
_QUEUED_SNAPSHOTS = 4


def _estimator(site: Site) -> "Estimator":
    from tinypmu.estimators import make_estimator
    from tinypmu.grid import load_grid

    placed = tuple(pmu for pmu in site.pmus if pmu.channels)
    if not placed:
        raise UserError(f"{site.path} gives no PMU a bus")
    grid = load_grid(str(site.grid))
    if len(grid.buses) > _MAX_BUSES:
        raise UserError(f"{grid.name} has over {_MAX_BUSES} buses; use tinypmu estimate --web on this stream")
    return make_estimator(replace(site, pmus=placed), grid=grid)


def show_gateway(page: LivePage, gateway: "Gateway", site: Site, note: Callable[[str], None]) -> None:
    """Whatever keeps the estimator from working leaves the PMUs on the page, and the gateway running."""

    start = partial(
        page.start,
        site.path.name,
        gateway.statistics,
        is_recording=gateway.plays_files,
        events=gateway.events,
    )
    queue: Background[Snapshot] = Background(_QUEUED_SNAPSHOTS, lossless=False)
    deliver: Callable[[Snapshot], None] = page.add
    last_slot = None

    def hear(snapshot: Snapshot) -> None:
        nonlocal last_slot
        page.hear(snapshot)
        if slot(snapshot) != last_slot:
            last_slot = slot(snapshot)
            deliver(snapshot)

    def estimate() -> None:
        """Reading the grid and compiling can take seconds, which the recording must not wait for."""
        nonlocal deliver
        try:
            from tinypmu.estimation import estimates

            estimator = _estimator(site)
            start(estimator.model)
            deliver = queue.put
            for state in estimates(estimator, page.watch(filter(None, queue.items(None))), note):
                page.show(state)
        except Exception as error:
            note(f"the page shows the PMUs alone: {error}")
            start()
            deliver = page.add

    note(start())
    gateway.on_snapshot(hear)
    if site.grid:
        threading.Thread(target=estimate, name="tinypmu estimator", daemon=True).start()
