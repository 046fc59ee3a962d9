import sys
from pathlib import Path
from typing import Annotated

import typer

from tinypmu.errors import UserError


def flash(
    port: Annotated[
        str | None, typer.Argument(help="The board's serial port. Default: the one Pico on USB.")
    ] = None,
    settings: Annotated[
        Path | None, typer.Option(help="A TOML settings file. Default: keep the board's settings.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only say whether --board could run the settings. Needs no board.")
    ] = False,
    board: Annotated[
        str | None, typer.Option(help="For --check: pico, pico_w, pico2, pico2_w or rp2350b.")
    ] = None,
) -> None:
    """Put the firmware on a Pico or Pico 2 that runs stock MicroPython."""
    from tinypmu.firmware import flasher

    if check and (board is None or port is not None):
        raise UserError("--check touches no port; give it a board's name alone, such as --board pico2")
    if board is not None and not check:
        raise UserError("flash finds out what the board is; leave out --board, or add --check")
    if board is not None:
        print(flasher.check(board, settings))
        return
    port = flasher.flash(port, settings, say=lambda message: print(message, file=sys.stderr))
    print(f"verified and started; watch it with: tinypmu monitor {port}", file=sys.stderr)
