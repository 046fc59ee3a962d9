import math
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tinypmu.errors import UserError, listing

_REDRAW_S = 0.2
_PLAIN_LINE_S = 1.0


def monitor(
    source: Annotated[
        str, Argument(help="A serial port, tcp://, udp://, nats://, a .c37 file or folder, capture or CSV.")
    ],
    output: Annotated[
        Path | None,
        Option(
            "-o", "--output", help="Phasor CSV. Default: standard output, unless a terminal.", readable=False
        ),
    ] = None,
    baud: Annotated[int | None, Option(metavar="N", help="Of a serial port. Default: 115200.")] = None,
    id_code: Annotated[
        int | None, Option("--id", metavar="N", help="The ID code to address, and the only one to show.")
    ] = None,
    seconds: Annotated[
        float, Option(metavar="S", help="Stop this long after the first report.", show_default=False)
    ] = math.inf,
) -> None:
    """Watch a C37.118 stream: phasors, frequency, clock state and loss."""
    from tinypmu.links import read_events
    from tinypmu.links.address import parse_address
    from tinypmu.links.monitor import Monitor
    from tinypmu.phasors.phasor_csv import PhasorWriter
    from tinypmu.views.pmus import live_view, plain_line

    if not seconds > 0:
        raise UserError(f"--seconds is {seconds:g}; give a time above zero")
    address = parse_address(source)
    is_live, is_terminal = address.kind != "file", sys.stdout.isatty()
    if output and output.exists() and Path(address.path).is_file() and output.samefile(address.path):
        raise UserError(f"writing {output} would overwrite the source; choose another name")
    watch = Monitor(address.name, is_live, id_code, lambda text: print(text, file=sys.stderr))

    with ExitStack() as stack:
        writer = stack.enter_context(PhasorWriter(output)) if output or not is_terminal else None
        show = stack.enter_context(live_view(with_phasors=True)) if is_terminal else None
        events = stack.enter_context(
            closing(read_events(source, baud=baud, id_code=id_code, idle_s=_REDRAW_S))
        )

        told: set[str] = set()

        def say_what_is_left_out() -> None:
            if writer and (names := [name for name in watch.other_channels() if name not in told]):
                told.update(names)
                remedy = "`tinypmu export` has every channel" + " of what `serve --record` keeps" * is_live
                print(f"the phasor CSV leaves out {listing(names)}; {remedy}", file=sys.stderr)

        def summarise() -> None:
            say_what_is_left_out()
            if show and watch.has_data:
                show(watch.statistics())
            elif watch.has_data:
                print(*map(plain_line, watch.statistics()), sep="\n", file=sys.stderr)
            watch.finish()

        shown_s = -math.inf
        try:
            for event in events:
                if watch.has_run_for(seconds, event):
                    break
                for report in watch.take(event):
                    if writer:
                        writer.write(report)
                now_s = time.monotonic()
                if watch.has_data and now_s - shown_s >= (_REDRAW_S if show else _PLAIN_LINE_S):
                    shown_s, pmus = now_s, watch.statistics()
                    say_what_is_left_out()
                    if show:
                        show(pmus)
                    elif output and is_live:
                        print(*map(plain_line, pmus), sep="\n", flush=True)
        except KeyboardInterrupt:
            summarise()
            raise
        summarise()
