"""`tinypmu estimate`: a site's snapshots in, the grid's state out. See docs/estimation.md."""

from tinypmu.estimation.loop import estimates
from tinypmu.estimation.sources import open_sources, recorded, watched
from tinypmu.links.address import is_recording

__all__ = ["estimates", "is_recording", "open_sources", "recorded", "watched"]
