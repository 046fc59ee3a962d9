"""Open a waveform recording of any format."""

import re
from pathlib import Path

from tinypmu.errors import Note, UserError
from tinypmu.links.address import is_stream_file
from tinypmu.links.packets import is_capture
from tinypmu.tables.foreign import SOUND, refuse_foreign
from tinypmu.tables.text import open_input
from tinypmu.waveforms.comtrade.record import ComtradeRecord, is_comtrade
from tinypmu.waveforms.recording import Recording
from tinypmu.waveforms.sampled_values.capture import SampledValues
from tinypmu.waveforms.waveform_csv import WaveformCsv


def open_recording(path: Path, note: Note, rate_hz: float | None = None, primary: bool = False) -> Recording:
    """`rate_hz` replaces the file's own timing. `primary` applies its transformer ratios."""
    if path.exists() and not path.is_file():
        raise UserError(f"{path} is a folder, pipe or device; name a file, since a recording is read twice")
    if is_comtrade(path):
        return ComtradeRecord(path, note, rate_hz, primary)
    recording = _open_by_content(path, note, rate_hz)
    if primary:
        raise UserError(
            f"{path} is not COMTRADE, so it has no transformer ratios; use --scale, not --primary"
        )
    return recording


def _open_by_content(path: Path, note: Note, rate_hz: float | None) -> Recording:
    with open_input(path) as file:
        head = file.read(16)
    is_tagged_flac = head.startswith(b"ID3") and path.suffix.lower() == ".flac"
    if re.match(SOUND, head, re.DOTALL) or is_tagged_flac:
        from tinypmu.waveforms.sound import SoundFile  # loads a native library

        return SoundFile(path, rate_hz)
    if is_capture(path):
        return SampledValues(path, note, rate_hz)
    if is_stream_file(path):
        refuse_foreign(path)
        if path.suffix.lower() == ".c37" or head.startswith(b"\xaa"):
            raise UserError(f"{path} holds C37.118 frames, not waveforms; read it with `tinypmu monitor`")
        raise UserError(f"{path} is no pcap or pcapng capture; save it as one in Wireshark")
    return WaveformCsv(path, note, rate_hz)
