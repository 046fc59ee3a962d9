"""Where a whole emulated board's cycles go, by function:

    python -m tinypmu_sim.pico.profile IMAGE.uf2 [SETTINGS.toml]

A function pays for the interpreter and the built-ins that it calls, but not for other functions.
"""

import ast
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from tinypmu.firmware.bundle import board_sources, bundle
from tinypmu_sim import mpy

from .desk import Desk

_RAM_AT = 0x2000_0000
_SCOPES = (
    ast.FunctionDef,
    ast.ClassDef,
    ast.Lambda,
    ast.ListComp,
    ast.SetComp,
    ast.DictComp,
    ast.GeneratorExp,
)


def _names(node: ast.AST, name: str) -> Iterator[str]:
    """Of the scopes within, in the order of `mpy.functions`."""
    for child in ast.iter_child_nodes(node):
        inner = f"{name}.{getattr(child, 'name', '<inner>')}" if isinstance(child, _SCOPES) else name
        if inner != name:
            yield inner
        yield from _names(child, inner)


def profile(desk: Desk, seconds: float) -> Counter[str]:
    """Each function's share of all cycles, busy or not, on a board that `desk.install` has set going."""
    ram, files = desk.board.read_ram(), bundle(desk.board_name, desk.stored)
    names, spans = [], []
    for path, source in board_sources(desk.board_name, desk.stored).items():
        functions = mpy.functions(files[path.removesuffix(".py") + ".mpy"])[1:]
        for name, (_, code) in zip(_names(ast.parse(source), Path(path).stem), functions, strict=True):
            for found in re.finditer(re.escape(code), ram):
                names.append(name)
                spans.append((_RAM_AT + found.start(), len(code)))
    shares: Counter[str] = Counter()
    for name, cycles in zip([*names, "interrupts"], desk.board.count_cycles(spans, seconds), strict=True):
        shares[name] += cycles / seconds / desk.board.hz  # type: ignore[assignment]
    return shares


def main(image: str, settings_path: str | None = None) -> None:
    with closing(Desk(Path(image))) as desk:
        desk.install(Path(settings_path).read_text() if settings_path else "")
        desk.watch(0.3)
        shares = profile(desk, 1.0)  # a whole second holds a pulse and its sentences
    print(f"{100 * shares.total():6.2f} % busy at {desk.board.hz / 1e6:g} MHz")
    for name, share in shares.most_common():
        if share >= 1e-4:
            print(f"{100 * share:6.2f} % {name}")


if __name__ == "__main__":
    main(*sys.argv[1:])
