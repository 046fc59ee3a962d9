"""Names a file that is not a table for what it is, and says what to export instead."""

import re
from contextlib import suppress
from pathlib import Path

from tinypmu.errors import UserError
from tinypmu.tables.encoding import guess_encoding

_HEAD_BYTES = 2**16
_AS_CSV = "export it as CSV"
_UNPACK = "compressed; unpack it first"
_MAT = "a MATLAB MAT-file; export it as CSV with a header row, as writetable does"
_SEL = "an SEL event report (CEV); export the unfiltered event as COMTRADE, for `tinypmu replay`"
_SCOPE = "an oscilloscope's own waveform file; save the waveform as CSV"
_PQDIF = "a PQDIF file; export the waveform as COMTRADE or CSV"

SOUND = rb"(RIFF|RIFX|RF64).{4}WAVE|fLaC|riff\x2e\x91|FORM.{4}AIF"
_BY_START = {
    rb"PK\x03\x04": "a workbook or a zip archive; save it as CSV, or unpack it",
    rb"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \0]": _UNPACK,
    rb"MATLAB \d\.\d MAT-file": _MAT,
    rb"TDS[mh].\0\0\0": f"a LabVIEW TDMS file; {_AS_CSV} or as a LabVIEW text file (.lvm)",
    rb"\x89HDF\r\n|CDF[\x01\x02\x05]": f"an HDF5 or NetCDF file; {_AS_CSV}",
    rb"PAR1\x15|ARROW1\0": f"a Parquet or Arrow table; {_AS_CSV}",
    rb"\x93NUMPY": f"a NumPy array; {_AS_CSV} with a header row",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV",
    rb"(MDF|UnFinMF) +\d\.\d": f"an ASAM MDF file; {_AS_CSV}",
    rb"\x40\x14\x11\x4a\x9f\xe4\xcf\x11": _PQDIF,
    rb":WFMP(RE)?:|..:WFM#|.{0,20}WAVEDESC\0|(AG|RG)\d\d.{3}\0|<SALEAE>": _SCOPE,
    SOUND: "a sound file; make phasors of it with `tinypmu replay`",
    rb"ID3[\x02-\x04]|OggS\0|.{4}ftyp": "compressed sound or video; convert the sound to WAV or FLAC",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|%PDF-": "a picture or a document; export the numbers as CSV",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file itself with `git lfs pull`",
}
_BY_TEXT = {
    r'(?m)^\W{0,3}"FID",.*\s+"FID=': _SEL,
    r"(?i)\A\s*<(!doctype html|html)": "a web page; download the raw file instead",
    r'\A\W?"No\.","Time","Source",': "Wireshark's list of packets; save the capture itself, as pcapng",
    r"\A\s*<\?xml": f"XML; {_AS_CSV}",
    r'\A\s*(\[\s*)?\{\s*"': f"JSON; {_AS_CSV}",
}
_BY_SUFFIX = {
    ".mat": _MAT,
    ".pqd": _PQDIF,
    **dict.fromkeys([".wfm", ".isf", ".trc", ".psdata", ".wdf"], _SCOPE),
    **dict.fromkeys([".pl4", ".psout"], "a simulator's own output; export it as COMTRADE or CSV"),
    **dict.fromkeys([".d", ".d2", ".pdat", ".dst"], "a historian's own archive; export the phasors as CSV"),
}
_COMTRADE_COUNTS = re.compile(r"(?mi)\A(.*\n){1,3} *\d+ *, *\d+ *A *, *\d+ *D\b")
_ANGLE_CHANNEL = re.compile(r"(?mi)^ *\d+,([^,\n]*,){3,4} *(deg(rees?)?|rad(ians?)?|°) *,")
_COMTRADE_RATES = re.compile(r"(?m)^ *[01] *\n *([\d.]{1,20}) *, *\d+ *\n *\d+/\d+/")
_ASCII_RECORDS = re.compile(r"\s*(\d{1,10}) *,[-+\d., ]*\n\s*(\d{1,10}) *,[-+\d., ]*\n")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_FASTEST_PHASORS_HZ = 240

PHASOR_TABLE = "a table of phasors, not waveforms; read it with `tinypmu estimate --from`"
PHASOR_COMTRADE = (
    "a COMTRADE record of phasors, not waveforms; export it as CSV with a magnitude and an angle column "
    "for each phasor, which `estimate --from` reads"
)


def refuse_foreign(path: Path) -> None:
    """Raise a UserError if the file is of a known format that is neither a table nor C37.118."""
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            _refuse_known(file.read(_HEAD_BYTES), path)


def refuse_non_table(head: bytes, path: Path) -> None:
    """As `refuse_foreign`, from the file's first bytes, and for any other binary file too."""
    _refuse_known(head, path)
    if _is_binary(head):
        raise UserError(f"{path} is binary, in a format that tinypmu does not know; {_AS_CSV}")


def refuse_by_start(head: bytes, path: Path) -> None:
    for start, what in _BY_START.items():
        if re.match(start, head, re.DOTALL):
            raise UserError(f"{path} is {what}")


def _refuse_known(head: bytes, path: Path) -> None:
    refuse_by_start(head, path)
    text = re.sub(r"\r\n?", "\n", head[:_HEAD_BYTES].decode(guess_encoding(head), "replace"))
    what = next((what for pattern, what in _BY_TEXT.items() if re.search(pattern, text[:2000])), None)
    if _is_binary(head):
        what = _BY_SUFFIX.get(path.suffix.lower())
    if what := what or _comtrade(text, path, _is_binary(head)):
        raise UserError(f"{path} is {what}")


def _is_binary(head: bytes) -> bool:
    """Text has few control characters. In UTF-16 and 32 any byte may occur, but so do digits and commas."""
    head = head[:4000]
    if guess_encoding(head).startswith(("utf-16", "utf-32")):
        text = head.decode(guess_encoding(head), "replace")
        return sum(char.isascii() for char in text) < len(text) / 4 or len(_CONTROL.findall(text)) > 8
    return len(_CONTROL.findall(head.decode("latin-1"))) > 2 + len(head) // 100


def sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same name with this suffix. Files that came through Windows differ in letter case."""
    for exact in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if exact.is_file():
            return exact
    wanted = (path.stem + suffix).casefold()
    return next(
        (one for one in path.parent.glob("*") if one.name.casefold() == wanted and one.is_file()), None
    )


def _comtrade(text: str, path: Path, is_binary: bool) -> str | None:
    if _COMTRADE_COUNTS.match(text[:2000]):
        rate = _COMTRADE_RATES.search(text)
        is_slow = rate is not None and 0 < int(rate[1].partition(".")[0] or 0) <= _FASTEST_PHASORS_HZ
        if is_slow and _ANGLE_CHANNEL.search(text):
            return PHASOR_COMTRADE
        if path.suffix.lower() not in (".cfg", ".cff"):
            return "a COMTRADE configuration; end its name in .cfg, and give it to `tinypmu replay`"
        return "a COMTRADE record; make phasors of it with `tinypmu replay`"
    records = _ASCII_RECORDS.match(text)
    is_numbered = records is not None and int(records[2]) == int(records[1]) + 1
    if path.suffix.lower() != ".dat" or not (is_numbered or is_binary):
        return None
    if config := sibling(path, ".cfg"):
        refuse_foreign(config)
        return "COMTRADE data; make phasors of it with `tinypmu replay`"
    return f"COMTRADE data by the look of it, and {path.stem}.cfg is missing; copy the two files together"
