"""Output files that spare an older one until there is something to put in its place."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Self, TextIO

from tinypmu.errors import UserError
from tinypmu.links.address import STREAM_SUFFIXES


def refuse_overwriting(output: Path, source: Path) -> None:
    if output.exists() and source.exists():
        is_recorded = output.suffix.lower() in STREAM_SUFFIXES and output.resolve().is_relative_to(
            source.resolve()
        )
        if is_recorded or output.samefile(source):
            raise UserError(f"writing {output} would overwrite the source; choose another name")


class LineFile:
    """Each line is written at once. An old file survives a failure before the first; None is stdout."""

    def __init__(self, path: Path | None, header: str) -> None:
        self._path, self._unwritten = path, header + "\n"
        self._is_new = path is not None and not path.exists()
        try:
            self._file: TextIO = path.open("a", encoding="utf-8", newline="") if path else sys.stdout
        except OSError as error:
            raise UserError(f"cannot write {path}: {error.strerror}; choose another -o") from error

    def __enter__(self) -> Self:
        return self

    def write(self, line: str) -> None:
        self._put(line + "\n")

    def _put(self, text: str) -> None:
        if self._unwritten and self._path and self._path.is_file():
            self._file.truncate(0)
        text, self._unwritten = self._unwritten + text, ""
        self._file.write(text)
        self._file.flush()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or (kind is KeyboardInterrupt and (self._is_new or not self._path)):
            self._put("")
        if self._path:
            self._file.close()
            if self._is_new and self._unwritten:
                self._path.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    is_special = path.exists() and not path.is_file()
    target = path.resolve()
    draft = path if is_special else target.with_name(f".{target.name[:100]}.{os.getpid()}.part")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}; choose another -o") from error
    try:
        with file:
            yield file
        if not is_special:
            draft.replace(target)
    finally:
        if not is_special:
            draft.unlink(missing_ok=True)
