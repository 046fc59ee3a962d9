"""The size limit of the methods that hold dense matrices."""

from tinypmu.errors import UserError
from tinypmu.grid import Grid

_MOST_BUSES = {"sase": 3000, "dkf": 1000, "hybrid": 1000}


def check_size(grid: Grid, method: str) -> None:
    """Refuse a grid that would take gigabytes, or many seconds a frame."""
    if len(grid.buses) > _MOST_BUSES[method]:
        raise UserError(
            f"{grid.name} has {len(grid.buses):,} {'nodes' if grid.has_phases else 'buses'}, and {method} "
            f"takes up to {_MOST_BUSES[method]:,}; use joint or wls, or a part of the grid"
        )
