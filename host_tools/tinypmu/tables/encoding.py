"""Which encoding a text file is in."""

import codecs
import re

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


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
    if _is_dos_cyrillic(head):
        return "cp866"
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


def _is_dos_cyrillic(head: bytes) -> bool:
    """Its letters alone, among them a word or a unit that the Windows pages would make punctuation."""
    if re.search(rb"[\xb0-\xdf\xf2-\xf7\xf9-\xfb\xfd-\xff]", head):
        return False
    has_unit = re.search(rb"[,;\t(\[] ?(\xaa?[\x80\x82])[,;\t)\]/]", head)  # В, А, кВ or кА
    has_word = re.search(rb"[\x80-\xaf\xe0-\xef]{4}", head) and not _decodes(head, "cp932")
    return bool(has_word or (has_unit and b"\x82" in head))
