import sys
from pathlib import Path
from typing import Annotated

import typer


def flash(
    port: Annotated[
        str | None, typer.Argument(help="The board's serial port. Default: the one Pico on USB.")
    ] = None,
    settings: Annotated[
        Path | None, typer.Option(help="A TOML settings file. Default: keep the board's settings.")
    ] = None,
) -> None:
    """Put the firmware on a Pico or Pico 2 that runs stock MicroPython."""
    from tinypmu.firmware import flasher

    port = flasher.flash(port, settings, say=lambda message: print(message, file=sys.stderr))
    print(f"verified and started; watch it with: tinypmu monitor {port}", file=sys.stderr)
