"""The files that go on a board: the firmware's modules and its translated kernels."""

import ast
import re
import subprocess
import tempfile
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import mpy_cross

import tinypmu_edge
from tinypmu.errors import UserError
from tinypmu_edge.settings import Settings

from .translate import translate

KERNELS_MODULE = "tinypmu_edge/translated.py"
MAIN_PATH = "main.py"
# MicroPython never moves an object. Unless start-up's garbage is collected often, what outlives it is strewn
# over the whole heap, and leaves no room in one piece for the buffers.
_MAIN = b"import gc\n\ngc.threshold(8192)\nfrom tinypmu_edge.boards.pico.main import main\n\nmain()\n"
_PACKAGE = Path(tinypmu_edge.__file__).parent
_NEVER_SHIPPED = {"hardware.py", "matrix_form.py"}
_translated = cache(translate)


@dataclass(frozen=True)
class Board:
    target: str
    """Of the translator."""
    architecture: str
    """Of mpy-cross."""


BOARDS = {"pico2": Board("fpu", "armv7emsp"), "pico": Board("rom", "armv6m")}


def find_board(name: str) -> Board:
    if name not in BOARDS:
        raise UserError(f"there is no board {name!r}; choose from {', '.join(BOARDS)}")
    return BOARDS[name]


def sources(target: str, phases: int = 3, without: Collection[str] = ()) -> dict[str, str]:
    """Each module's text, by its path on the board. `without` names files to leave out."""
    paths = [*_PACKAGE.glob("*.py"), *_PACKAGE.glob("boards/**/*.py")]
    shipped = [path for path in sorted(paths) if path.name not in {*_NEVER_SHIPPED, *without}]
    texts = {path.relative_to(_PACKAGE.parent).as_posix(): path.read_text("utf-8") for path in shipped}
    return texts | {KERNELS_MODULE: _translated(target, phases=phases)}


def board_sources(board_name: str, stored: dict[str, Any] | None) -> dict[str, str]:
    """The modules that these `pico_settings.stored_settings` use; without any, all of them."""
    target = find_board(board_name).target
    if stored is None:
        return sources(target)
    unused = {"adc.py", "ad7606.py"} - {stored["board"]["converter"] + ".py"}
    unused |= set() if stored["board"].get("ethernet") else {"ethernet.py", "w5500.py"}
    return sources(target, Settings(**stored["pmu"]).phases, unused)


def _is_integer(node: ast.expr, constants: set[str]) -> bool:
    if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Div | ast.Pow):
        return _is_integer(node.left, constants) and _is_integer(node.right, constants)
    if isinstance(node, ast.Name):
        return node.id in constants
    return isinstance(node, ast.Constant) and isinstance(node.value, int)


def fold_constants(source: str) -> str:
    """Wrap a module's `_INTEGERS` in MicroPython's `const`, which CPython lacks. Lines keep their numbers.

    They then cost no name and no look-up, and what is under `if TYPE_CHECKING` is not compiled.
    """
    lines, constants = source.splitlines(), set[str]()
    for statement in ast.parse(source).body:
        if not isinstance(statement, ast.Assign) or statement.lineno != statement.end_lineno:
            continue
        names, values = (getattr(side, "elts", [side]) for side in (statement.targets[0], statement.value))
        pairs = dict(zip(map(ast.unparse, names), values, strict=False))
        is_private = all(re.fullmatch(r"_[A-Z0-9_]+|TYPE_CHECKING", name) for name in pairs)
        if (
            is_private
            and len(names) == len(values)
            and all(_is_integer(value, constants) for value in values)
        ):
            lines[statement.lineno - 1] = "; ".join(
                f"{n} = const({ast.unparse(v)})" for n, v in pairs.items()
            )
            constants.update(pairs)
    return "\n".join(lines) + "\n"


@cache
def compile_module(path: str, source: str, architecture: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        text, binary = Path(folder, "module.py"), Path(folder, "module.mpy")
        text.write_text(source, "utf-8")
        arguments = [f"-march={architecture}", "-s", Path(path).name, "-o", str(binary), str(text)]
        process = mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        complaint, _ = process.communicate()
        if process.returncode:
            raise RuntimeError(f"mpy-cross cannot compile {path}: {complaint}")
        return binary.read_bytes()


def bundle(board_name: str, stored: dict[str, Any] | None = None) -> dict[str, bytes]:
    """Each file's content, by its path on the board."""
    architecture = find_board(board_name).architecture
    return {
        path.removesuffix(".py") + ".mpy": compile_module(path, fold_constants(source), architecture)
        for path, source in board_sources(board_name, stored).items()
    } | {MAIN_PATH: _MAIN}


def mpy_format(board_name: str) -> int:
    """What the installed mpy-cross writes for this board, as `sys.implementation._mpy` would put it."""
    source = "@micropython.viper\ndef native(): pass\n"  # only native code has a sub-version
    _, version, flags = compile_module("native.py", source, BOARDS[board_name].architecture)[:3]
    return version | (flags & 0x3F) << 8


def write_files(files: dict[str, bytes], folder: Path) -> None:
    for path, content in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)
