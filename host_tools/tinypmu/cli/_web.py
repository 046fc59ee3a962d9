"""The live page's options, the same for every command that has one."""

from contextlib import AbstractContextManager, closing, nullcontext
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from tinypmu.views.web import LivePage

_PORT = 8712

Web = Annotated[bool, Option("--web", help=f"Serve a live page at http://127.0.0.1:{_PORT}.")]
WebListen = Annotated[
    str | None, Option(metavar="[HOST:]PORT", help="Serve that page here instead. Port 0 takes a free one.")
]


def open_page(web: bool, listen: str | None) -> "AbstractContextManager[LivePage | None]":
    """Takes the port at once, so that a command fails before it has begun anything."""
    if not web and listen is None:
        return nullcontext()
    from tinypmu.links.address import parse_listener
    from tinypmu.views.web import LivePage

    return closing(LivePage(*parse_listener(listen or "", _PORT)))
