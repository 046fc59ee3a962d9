"""Bytes to lines, in bounded memory, whatever the encoding and the line ends."""

import codecs
import io
import os
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from tinypmu.errors import UserError

MAX_FILE_BYTES = 256 * 2**30
MAX_LINE_CHARS = 100_000
_CHUNK_BYTES = 2**18
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save or unpack it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}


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


def guess_encoding(head: bytes) -> str:
    """Legacy code pages agree on digits and delimiters, so a wrong guess can only garble a name."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:256]
    if start.count(0) > len(start) // 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    if _decodes(head, "utf-8"):
        return "utf-8"
    # Western text has lone accented letters; Cyrillic and East Asian text has runs of high bytes.
    runs = re.findall(rb"[\x80-\xff]+", head)
    one_letter_words = re.findall(rb"(?<![A-Za-z\x80-\xff])[\xc0-\xd6](?![A-Za-z\x80-\xff])", head)  # В, А
    if 2 * (sum(len(run) == 1 for run in runs) - len(one_letter_words)) >= len(runs):
        return "cp1252"
    high = b"".join(runs)
    if sum(byte < 0xA0 for byte in high) > len(high) // 4 and _decodes(head, "cp932"):
        return "cp932"
    all_russian = all(byte >= 0xC0 or byte in b"\xa8\xb8\xb9" for byte in high)
    return "gb18030" if not all_russian and _decodes(head, "gb18030") else "cp1251"


def _decodes(head: bytes, encoding: str) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError:
        return False
    return True


def line_batches(chunks: Iterable[bytes], path: Path) -> Iterator[list[str]]:
    """Yield lists of lines. Each line keeps its end, as "\\n"; only the file's last may have none."""
    chunks = iter(chunks)
    head = next(chunks, b"")
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise UserError(f"{path} is {what}")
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
