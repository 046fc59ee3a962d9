import logging
import os
from pathlib import Path
from typing import Annotated

import typer

from tinypmu.errors import UserError


def run(
    settings: Annotated[
        Path | None,
        typer.Argument(help="A settings file. Default: three 16-bit channels at 4800 Hz on standard input."),
    ] = None,
) -> None:
    """Be the PMU on a Raspberry Pi: samples from ALSA, IIO or a pipe, frames on TCP or serial."""
    if os.name != "posix":
        raise UserError("tinypmu run needs Linux; use tinypmu flash for a Pico")
    from tinypmu.linux import service
    from tinypmu.linux.system_clock import SystemClock

    logging.basicConfig(format="%(message)s")
    logging.getLogger("tinypmu.linux").setLevel(logging.INFO)
    service.run(settings, SystemClock())
