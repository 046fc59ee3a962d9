"""WAV and FLAC, streamed through libsndfile. Full scale is 1, and time counts from zero."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

from tinypmu.errors import UserError
from tinypmu.waveforms.recording import Channel, Samples, in_range, resting
from tinypmu_edge.kernels.track import CLIPPED

_BLOCK_VALUES = 2**16
_NOISE_COUNTS = 2
_CUT_DATA = re.compile(r"^data : (\d+) \(should be (\d+)\)", re.MULTILINE)  # in libsndfile's log
_UNKNOWN_SIZE = 2**31 - 2**16  # and above: written by a recorder that could not seek back


class SoundFile:
    nominal_hz: float | None = None
    origin_s = 0
    max_gap_s = 60.0
    truncation = ""

    def __init__(self, path: Path, rate_hz: float | None = None) -> None:
        self.files = [path]
        with self._open() as file:
            self._rate_hz = rate_hz or file.samplerate
            bits = re.fullmatch(r"PCM_[SU]?(\d+)", file.subtype)
            self._count = 2.0 ** (1 - int(bits[1])) if bits else 0.0
            """One step of the converter; 0 for floats, which have no limit to clip at."""
            self.channels = [
                Channel(index, f"CH{index + 1}", noise_floor=_NOISE_COUNTS * self._count)
                for index in range(file.channels)
            ]
            if (cut := _CUT_DATA.search(file.extra_info)) and int(cut[2]) < int(cut[1]) < _UNKNOWN_SIZE:
                self.truncation = (
                    f"it is truncated, with {int(cut[2]):,} of the {int(cut[1]):,} bytes declared"
                )

    def _open(self) -> soundfile.SoundFile:
        try:
            return soundfile.SoundFile(os.fsencode(self.files[0]))  # a name need not be UTF-8
        except soundfile.LibsndfileError as error:
            raise UserError(
                f"{self.files[0]} is a sound file that cannot be read ({error.error_string.rstrip('.')}); "
                "save it again as PCM WAV or FLAC"
            ) from None

    def read(self, channels: Sequence[Channel], strict: bool = True) -> Iterator[Samples]:
        count = 0
        with self._open() as file:
            while len(values := self._block(file, count)):
                values = values[:, [channel.index for channel in channels]]
                clipped = resting((np.abs(values) >= 1 - self._count) & (self._count > 0), values)
                time_s = (count + np.arange(len(values))) / self._rate_hz
                count += len(values)
                yield Samples(
                    time_s, np.where(clipped, np.nan, in_range(values)), np.where(clipped, CLIPPED, 1.0)
                )

    def _block(self, file: soundfile.SoundFile, count: int) -> np.ndarray:
        # Small blocks for FLAC, since a fault loses the whole block.
        rows = max(_BLOCK_VALUES // max(file.channels, 4), 1)
        try:
            return file.read(min(rows, 4096) if file.format == "FLAC" else rows, always_2d=True)
        except soundfile.LibsndfileError:
            self.truncation = f"it is truncated or damaged after {count:,} samples"
            return np.empty(0)
