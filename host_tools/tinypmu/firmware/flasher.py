"""Put the firmware on a board. main.py goes first and comes back last, so half a flash never runs."""

import base64
import hashlib
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path, PurePosixPath

from mpremote.transport_serial import SerialTransport

from tinypmu.c37118 import DataFrame, Decoder
from tinypmu.errors import UserError

from .bundle import MAIN_PATH, bundle
from .connection import break_in, link_errors, restart, start_main
from .pico_settings import SETTINGS_PATH, decode_stored, encode_stored, stored_settings
from .settings_file import SettingsFile, Table, load_settings

__all__ = ["flash"]

_OLDEST_VERSION = (1, 23, 0)
_MPY_VERSION = 6 | 3 << 8  # of the files that mpy-cross writes: 6.3
_ARCHITECTURES = {("RP2040", 4): "pico", ("RP2350", 7): "pico2"}  # MicroPython's armv6m and armv7emsp
_PACKAGE = "tinypmu_edge"
_DRAFT, _CHUNK_BYTES = "tinypmu.part", 2048
_FIRST_FRAME_S = 60
_COMPLAINTS = (b"tinypmu cannot start: ", b"Error: ")
_HELPERS = """\
import binascii, hashlib, os
def digests(path):
    try:
        is_folder = os.stat(path)[0] & 0x4000
    except OSError:
        return {}
    if not is_folder:
        digest = hashlib.sha256()
        with open(path, 'rb') as file:
            while chunk := file.read(1024):
                digest.update(chunk)
        return {path: digest.digest()}
    found = {path: None}
    for name in os.listdir(path):
        found.update(digests(path + '/' + name))
    return found
"""


def identify(platform: str, machine: str, version: tuple[int, ...], mpy: int) -> str:
    """The board's name in `bundle.BOARDS`."""
    chip = next((chip for chip in ("RP2040", "RP2350") if platform == "rp2" and chip in machine), None)
    if chip is None:
        raise UserError(f"{machine or platform} is not supported; use a Pico 2, a Pico or another RP2 board")
    named = ".".join(map(str, version))
    if version < _OLDEST_VERSION:
        raise UserError(
            f"MicroPython {named} is too old; install 1.23 or later from micropython.org/download"
        )
    if mpy & 0x3FF != _MPY_VERSION:
        raise UserError(
            f"MicroPython {named} cannot load this tinypmu's code; install 1.28, or upgrade tinypmu"
        )
    if (chip, mpy >> 10 & 15) not in _ARCHITECTURES:
        raise UserError(
            f"{machine} runs a MicroPython for RISC-V or without native code; install the Arm build"
        )
    return _ARCHITECTURES[chip, mpy >> 10 & 15]


def _survey(board: SerialTransport) -> tuple[str, str]:
    board.exec("import sys\ni = sys.implementation")
    question = "(sys.platform, getattr(i, '_machine', ''), tuple(i.version)[:3], getattr(i, '_mpy', 0))"
    platform, machine, version, mpy = board.eval(question)
    return identify(platform, machine, version, mpy), machine


def _digests(board: SerialTransport, *paths: str) -> dict[str, bytes | None]:
    """Of every file at or under these paths; None for a folder."""
    return {name: digest for path in paths for name, digest in board.eval(f"digests({path!r})").items()}


def _kept_settings(board: SerialTransport, say: Callable[[str], None]) -> SettingsFile:
    """Defaults must not silently replace a calibration."""
    if not board.fs_exists(SETTINGS_PATH):
        say("no settings file given: using the defaults, which report volts at the converter's pins")
        return load_settings(None)
    stored = decode_stored(bytes(board.fs_readfile(SETTINGS_PATH)))
    if stored is None:
        raise UserError("the settings on the board are damaged; give your settings file with --settings")
    say("no settings file given: keeping the board's own settings")
    return SettingsFile(Table(stored["file"], "the settings on the board"))


def _set_main_aside(board: SerialTransport, say: Callable[[str], None]) -> None:
    if not board.fs_exists(MAIN_PATH):
        return
    if _PACKAGE.encode() + b".boards.pico.main import main" in board.fs_readfile(MAIN_PATH):
        board.fs_rmfile(MAIN_PATH)
        return
    spare = next(name for number in range(1, 1000) if not board.fs_exists(name := f"main_before_{number}.py"))
    board.exec(f"os.rename({MAIN_PATH!r}, {spare!r})")
    say(f"the board's own main.py is now {spare}")


def _write(board: SerialTransport, path: str, content: bytes) -> None:
    """A file gets its name only once it has been read back whole."""
    board.exec(f"draft = open({_DRAFT!r}, 'wb')")
    for at in range(0, len(content), _CHUNK_BYTES):
        board.exec(f"draft.write(binascii.a2b_base64({base64.b64encode(content[at : at + _CHUNK_BYTES])!r}))")
    board.exec("draft.close()")
    if _digests(board, _DRAFT) != {_DRAFT: hashlib.sha256(content).digest()}:
        raise UserError(f"{path} did not arrive whole; try another cable, and flash again")
    board.exec(f"os.rename({_DRAFT!r}, {path!r})")


def _copy(board: SerialTransport, files: dict[str, bytes], say: Callable[[str], None]) -> None:
    board.exec(_HELPERS)
    _set_main_aside(board, say)
    wanted: dict[str, bytes | None] = {path: hashlib.sha256(data).digest() for path, data in files.items()}
    wanted |= {str(folder): None for path in files for folder in PurePosixPath(path).parents[:-1]}
    present = _digests(board, _PACKAGE, SETTINGS_PATH)
    # A leftover .py would be imported in place of its .mpy.
    for path in sorted(present.keys() - wanted.keys(), reverse=True):
        (board.fs_rmfile if present[path] else board.fs_rmdir)(path)
    changed = [path for path in sorted(wanted) if present.get(path, b"") != wanted[path]]
    changed.sort(key=lambda path: path == MAIN_PATH)
    say(f"copying {sum(len(files.get(path, b'')) for path in changed):,} bytes")
    for path in changed:
        if path not in files:
            board.fs_mkdir(path)
        else:
            _write(board, path, files[path])


def _await_report(board: SerialTransport) -> None:
    serial, decoder, heard = board.serial, Decoder(), b""
    serial.timeout, give_up_s = 0.2, time.monotonic() + _FIRST_FRAME_S
    while time.monotonic() < give_up_s:
        chunk = serial.read(serial.in_waiting or 1)
        if any(isinstance(event, DataFrame) for event in decoder.feed(chunk)):
            return
        heard = (heard + chunk)[-1000:]
        for line in heard.split(b"\r\n")[:-1]:
            if any(complaint in line for complaint in _COMPLAINTS):
                cause = line.decode(errors="replace").partition(";")[0]
                raise UserError(f"the firmware was copied but stopped with: {cause}; check for a boot.py")
    raise UserError("the firmware was copied but sends nothing; plug the board in again")


def flash(port: str | None, settings_path: Path | None, say: Callable[[str], None]) -> str:
    """Return the port, on which the firmware is by then running."""
    file = None if settings_path is None else load_settings(settings_path)
    if file and not file.top.values:
        raise UserError(f"{settings_path} holds no settings; for the defaults, write id = 1 in it")
    if file:
        stored_settings(file, "pico2", machine="")  # what no board can do is refused before one is touched
    board = break_in(port)
    with closing(board.serial), link_errors(board.device_name):
        try:
            board_name, machine = _survey(board)
            say(f"found {machine} on {board.device_name}")
            stored = stored_settings(file or _kept_settings(board, say), board_name, machine)
        except UserError:
            restart(board)
            raise
        _copy(board, bundle(board_name) | {SETTINGS_PATH: encode_stored(stored)}, say)
        start_main(board)
        if stored["pmu"].get("unsolicited", True):
            _await_report(board)
    return board.device_name
