"""Bytes to lines, in bounded memory, whatever the encoding and the line ends."""

import codecs
import io
import os
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from tinypmu.errors import UserError
from tinypmu.tables.encoding import guess_encoding
from tinypmu.tables.foreign import refuse_by_start

MAX_FILE_BYTES = 256 * 2**30
MAX_LINE_CHARS = 100_000
_CHUNK_BYTES = 2**18


def open_input(path: Path) -> BinaryIO:
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}; check the path") from error
    if os.fstat(file.fileno()).st_size > MAX_FILE_BYTES:
        file.close()
        raise UserError(f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GiB; split it")
    return file


def read_chunks(file: BinaryIO) -> Iterator[bytes]:
    return iter(partial(file.read, _CHUNK_BYTES), b"")


def line_batches(chunks: Iterable[bytes], path: Path) -> Iterator[list[str]]:
    """Yield lists of lines. Each line keeps its end, as "\\n"; only the file's last may have none."""
    chunks = iter(chunks)
    head = next(chunks, b"")
    refuse_by_start(head, path)
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(guess_encoding(head))("replace"), translate=True
    )
    rest, count = "", 0
    for chunk in chain([head], chunks, [b""]):
        # Joined files carry byte-order marks inside, and DOS programs pad with 0x1A.
        text = rest + decoder.decode(chunk, final=not chunk).replace("\ufeff", "").replace("\x1a", "")
        lines = io.StringIO(text).readlines()
        if max(map(len, lines), default=0) > MAX_LINE_CHARS:
            number = count + 1 + [len(line) > MAX_LINE_CHARS for line in lines].index(True)
            raise UserError(
                f"{path}, line {number}: over the limit of {MAX_LINE_CHARS:,} characters; "
                "check that this is a text file with one record a line"
            )
        rest = lines.pop() if chunk and lines and not lines[-1].endswith("\n") else ""
        count += len(lines)
        if lines:
            yield lines
