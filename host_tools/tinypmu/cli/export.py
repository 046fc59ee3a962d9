from pathlib import Path
from typing import Annotated, Any, BinaryIO

from typer import Argument, Option


def export(
    source: Annotated[str, Argument(help="A .c37 file or a folder of them, a capture, or a phasor table.")],
    output: Annotated[
        Path, Option("-o", "--output", help="Ends in .csv, .parquet, .c37 or .png.", readable=False)
    ],
    start: Annotated[
        str | None, Option(metavar="T", help="ISO 8601, UTC unless it names a zone; or Unix seconds.")
    ] = None,
    end: Annotated[str | None, Option(metavar="T", help="The first time that is left out.")] = None,
    pmus: Annotated[
        list[int] | None, Option("--id", metavar="N", help="Only this PMU. May be given again.")
    ] = None,
) -> None:
    """Write a stretch of a recording as a table, a .c37 file or a plot."""
    from tinypmu.history import export
    from tinypmu.history.recording import Recording
    from tinypmu.history.window import Window

    export.export(Recording(source, Window.of(start, end), pmus or None), output, _draw)


def _draw(table: Any, file: BinaryIO) -> None:
    from tinypmu.views.history_plot import draw

    draw(table, file)
