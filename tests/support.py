"""Helpers that tests in every folder share."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tinypmu.firmware.bundle import write_files
from tinypmu_sim.micropython_process import find_micropython, find_ulab

ROOT = Path(__file__).parent.parent
TINYPMU = [sys.executable, "-m", "tinypmu"]


def tinypmu(*arguments, timeout=120, **options):
    """Run the command as a user would."""
    command = [*TINYPMU, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def assert_one_line_error(result, *words):
    assert result.returncode != 0
    assert len(result.stderr.splitlines()) == 1, result.stderr
    for word in words:
        assert word in result.stderr


def real_data(relative_path):
    """A file of other people's public data, which the project does not ship."""
    path = Path(os.environ.get("TINYPMU_DATA", ROOT.parent / "shared" / "data")) / relative_path
    if not path.exists():
        pytest.skip(f"{relative_path} is absent; set TINYPMU_DATA to the folder of real data")
    return path


def shared_case(relative_path):
    """A small input that shows one kind of fault. The cases lie beside the folder of real data."""
    return real_data(Path("..", "cases", relative_path)).resolve()


def missing_tool(name):
    """Skip, except under .ci/run, which installs every tool."""
    (pytest.fail if os.environ.get("TINYPMU_REQUIRE_TOOLS") else pytest.skip)(f"{name} is not installed")


def tool(name):
    """The path of an outside program that the test needs."""
    return shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin") or missing_tool(name)


def _run_in(folder, command, files):
    with tempfile.TemporaryDirectory() as scratch:
        write_files(files, Path(folder or scratch))
        result = subprocess.run(command, cwd=folder or scratch, capture_output=True, text=True, timeout=90)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def run_on_micropython(script, files, folder=None):
    """Run a script on the Unix port, beside `files` (bytes by path), and return what it prints."""
    return _run_in(folder, [find_micropython() or missing_tool("micropython"), "-c", script], files)


def run_on_ulab(script, files, folder=None):
    """The same on the WebAssembly build, which has ulab and, like a board, 31-bit small integers."""
    return _run_in(folder, [*(find_ulab() or missing_tool("the ulab runtime (make tools)")), script], files)
