import sys
from pathlib import Path
from typing import Annotated

import typer


def build(
    board: Annotated[str, typer.Option(help="pico2 or pico.")],
    output: Annotated[Path, typer.Option("-o", "--output", file_okay=False, help="The folder to write to.")],
) -> None:
    """Compile the firmware for a board."""
    from tinypmu.firmware.bundle import bundle, write_files

    files = bundle(board.lower())
    write_files(files, output)
    print(f"wrote {len(files)} files, {sum(map(len, files.values())):,} bytes, to {output}", file=sys.stderr)
