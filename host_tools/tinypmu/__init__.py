"""The computer's side of tinypmu: read PMUs, replay recordings and estimate the grid's state.

    table = tinypmu.read("recordings", start="2026-12-11T14:40", end="2026-12-11T14:41")

Each name is imported when it is first used, so that importing the package costs nothing.
"""

from importlib import import_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from tinypmu.errors import UserError
    from tinypmu.history.events import find_events
    from tinypmu.history.table import read
    from tinypmu.links.reading import read_reports
    from tinypmu.report import Report

__all__ = ["Report", "UserError", "find_events", "read", "read_reports"]

_MODULES = {
    "Report": "report",
    "UserError": "errors",
    "find_events": "history.events",
    "read": "history.table",
    "read_reports": "links.reading",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'tinypmu' has no attribute {name!r}")
    return getattr(import_module(f"tinypmu.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
