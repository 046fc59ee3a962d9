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

from . import translate


def _fingerprint() -> str:
    folders = [*tinypmu_edge.kernels.__path__, *translate.__path__]
    sources = [path.read_bytes() for folder in folders for path in sorted(Path(folder).glob("*.py"))]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def _import_from_cache(name: str) -> ModuleType:
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tinypmu", f"{name}.py")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # Renamed into place, so that a process starting beside this one never reads half a file.
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
            draft.write(translate.translate("numba"))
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


@cache
def compiled_kernels() -> ModuleType:
    try:
        return _import_from_cache(f"tinypmu_kernels_{_fingerprint()}")
    except (OSError, RuntimeError):  # no home, or a read-only one: compile at every start
        return load_source(translate.translate("numba"))
