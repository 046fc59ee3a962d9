"""Find the Unix and WebAssembly ports of MicroPython, and stage the firmware for them."""

import inspect
import json
import shutil
import sysconfig
from pathlib import Path

from tinypmu.firmware.bundle import sources
from tinypmu_edge.settings import Settings

RUN_BOARD = "import micropython_main; micropython_main.main()"

_ULAB_RUNTIME = (
    Path(__file__).parents[2] / ".tools/node_modules/@micropython/micropython-webassembly-pyscript"
)


def find_ulab() -> list[str] | None:
    """The command that takes scripts, in a checkout after `make tools`. The port is 32-bit, like a board."""
    node = shutil.which("node")
    runner = Path(__file__).with_name("run_ulab.mjs")
    return [node, str(runner), str(_ULAB_RUNTIME)] if node and _ULAB_RUNTIME.exists() else None


def find_micropython() -> str | None:
    return shutil.which("micropython", path=sysconfig.get_path("scripts")) or shutil.which("micropython")


def firmware_files(phases: int = 3) -> dict[str, bytes]:
    """The firmware as source, with flat kernels; `bundle.write_files` puts it in a folder."""
    return {path: text.encode() for path, text in sources("flat", phases).items()}


def settings_arguments(settings: Settings) -> dict[str, object]:
    return {name: getattr(settings, name) for name in inspect.signature(Settings).parameters}


def board_files(
    settings: Settings, start: tuple[int, float], has_pulses: bool, streams: tuple[int | str, ...]
) -> dict[str, bytes]:
    """All that `RUN_BOARD` needs. The streams, as paths or descriptors, are packets, commands and frames."""
    board = {
        "settings": settings_arguments(settings),
        "start": start,
        "has_pulses": has_pulses,
        "streams": streams,
    }
    main = Path(__file__).with_name("micropython_main.py")
    return firmware_files(settings.phases) | {
        main.name: main.read_bytes(),
        "board.json": json.dumps(board).encode(),
    }
