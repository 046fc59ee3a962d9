"""Open a waveform recording of any format."""

from pathlib import Path

from tinypmu.errors import Note, UserError
from tinypmu.links.address import is_stream_file
from tinypmu.waveforms.comtrade.record import ComtradeRecord, is_comtrade
from tinypmu.waveforms.recording import Recording
from tinypmu.waveforms.waveform_csv import WaveformCsv


def open_recording(path: Path, note: Note, rate_hz: float | None = None, primary: bool = False) -> Recording:
    """`rate_hz` replaces the file's own timing. `primary` applies its transformer ratios."""
    if path.exists() and not path.is_file():
        raise UserError(f"{path} is a folder, pipe or device; name a file, since a recording is read twice")
    if is_comtrade(path):
        return ComtradeRecord(path, note, rate_hz, primary)
    if path.is_file() and is_stream_file(path):
        raise UserError(f"{path} holds C37.118 frames, not waveforms; read it with `tinypmu monitor`")
    if primary:
        raise UserError(f"{path} is not COMTRADE, so it has no transformer ratios; leave out --primary")
    return WaveformCsv(path, note, rate_hz)
