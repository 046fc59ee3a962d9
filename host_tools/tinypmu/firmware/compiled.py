"""The kernels for this computer: translated to numba once, and kept in the user's cache folder."""

import hashlib
import importlib.util
import os
import sys
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType

import tinypmu_edge.kernels
from tinypmu_edge import status

from . import translate


def _fingerprint() -> str:
    folders = [*tinypmu_edge.kernels.__path__, *translate.__path__]
    sources = [path.read_bytes() for folder in folders for path in sorted(Path(folder).glob("*.py"))]
    sources.append(Path(status.__file__).read_bytes())  # the kernels hold its numbers
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def _announce(sequel: str) -> None:
    print(f"compiling the firmware's kernels; {sequel}", file=sys.stderr, flush=True)


def _import_from_cache(name: str, phases: int) -> ModuleType:
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tinypmu", f"{name}.py")
    if not path.exists():
        _announce("this first run takes a few seconds longer")
        path.parent.mkdir(parents=True, exist_ok=True)
        # Renamed into place, so that a process starting beside this one never reads half a file.
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
            draft.write(translate.translate("numba", phases=phases))
        os.replace(draft.name, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_source(source: str) -> ModuleType:
    """Run a translation without keeping it anywhere."""
    module = ModuleType("tinypmu_kernels")
    module.__file__ = "<memory>"
    exec(source, vars(module))
    return module


def compiled_kernels(phases: int = 3) -> ModuleType:
    return _kernels_for(phases)


@cache
def _kernels_for(phases: int) -> ModuleType:
    try:
        return _import_from_cache(f"tinypmu_kernels_{phases}_{_fingerprint()}", phases)
    except (OSError, RuntimeError):  # no home, or a read-only one: compile at every start
        _announce("every run does, for want of a writable ~/.cache")
        return load_source(translate.translate("numba", phases=phases))
