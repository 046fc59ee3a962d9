import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tinypmu.errors import print_note


def events(
    source: Annotated[
        str, Argument(help="A recording, as for `export`, or a live port, tcp://, udp:// or nats://.")
    ],
    output: Annotated[
        Path | None,
        Option(
            "-o", "--output", help="Events CSV. Default: standard output, unless a terminal.", readable=False
        ),
    ] = None,
    start: Annotated[
        str | None, Option(metavar="T", help="ISO 8601, UTC unless it names a zone; or Unix seconds.")
    ] = None,
    end: Annotated[str | None, Option(metavar="T", help="Also stops a live source.")] = None,
    pmus: Annotated[
        list[int] | None, Option("--id", metavar="N", help="Only this PMU. May be given again.")
    ] = None,
    site: Annotated[
        Path | None, Option(metavar="FILE", help="A site file, whose [events] table sets thresholds.")
    ] = None,
) -> None:
    """List what happened: sags, frequency excursions, oscillations, gaps and more."""
    from tinypmu.history import events as history
    from tinypmu.history.output import LineFile, refuse_overwriting
    from tinypmu.history.window import Window
    from tinypmu.links.address import parse_address
    from tinypmu.tables.output import check_csv_name

    address = parse_address(source)
    if output:
        check_csv_name(output)
        refuse_overwriting(output, Path(source))
    is_terminal, count = sys.stdout.isatty(), 0
    with ExitStack() as stack:
        table = stack.enter_context(LineFile(output, history.HEADER)) if output or not is_terminal else None
        found: Iterable[history.PmuEvent]
        if address.kind == "file":
            found = history.find_events(source, start, end, pmus or None, site)
        else:
            found = history.follow_events(
                source, Window.of(start, end), pmus or None, history.site_for_events(site)
            )
        for count, event in enumerate(found, 1):  # noqa: B007
            if table:
                table.write(history.csv_line(event))
            if is_terminal:
                print(history.plain_line(event))
    if not count:
        print_note(f"no events in {address.name}")
