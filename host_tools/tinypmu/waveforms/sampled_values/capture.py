"""A capture of sampled values as a `Recording`. A missing packet or a bad quality word is a lost sample."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tinypmu.errors import Note, UserError
from tinypmu.waveforms.recording import Channel, Samples
from tinypmu.waveforms.sampled_values.frames import StreamKey, Tally, read_asdus
from tinypmu.waveforms.sampled_values.stream import Numbering, Stream

MAX_STREAMS = 64
_LE_NAMES = ("Ia", "Ib", "Ic", "In", "Va", "Vb", "Vc", "Vn")
_PER_COUNT = {"A": 1e-3, "V": 1e-2, "": 1.0}
_NOISE_COUNTS = 30
_VALIDITY, _TEST = 0x3, 0x800  # of the quality word
_REORDER_S = 0.1
_MOST_HELD = 2**16
_LIKELY_LAG_S = 0.05


class SampledValues:
    nominal_hz: float | None = None
    max_gap_s = 60.0
    truncation = ""

    def __init__(self, path: Path, note: Note, rate_hz: float | None = None) -> None:
        self.files, self._note = [path], note
        streams = self._find_streams()
        rates_hz = {key: rate_hz or stream.rate_hz() for key, stream in streams.items()}
        self._rates_hz = {key: rate for key, rate in rates_hz.items() if rate}
        if not self._rates_hz:
            if max(stream.rows for stream in streams.values()) < 200:
                raise UserError(
                    f"{path} is too short: it has under three cycles of samples; capture for longer"
                )
            raise UserError(
                f"{path}: neither its sample counter nor its times show the sample rate; pass --rate"
            )
        if unpaced := [key.name for key in streams if key not in self._rates_hz]:
            note(f"leaving out {', '.join(unpaced[:8])}: too few samples to show a sample rate")
        self._streams = {key: streams[key] for key in self._rates_hz}
        self.origin_s = math.floor(min(stream.first_s for stream in self._streams.values()))
        self._sources: list[tuple[StreamKey, int]] = []
        """For each channel, its stream and its place in a sample."""
        self.channels: list[Channel] = []
        for key in self._streams:
            self._add_channels(key)

    def _find_streams(self) -> dict[StreamKey, Stream]:
        path, tally = self.files[0], Tally()
        streams: dict[StreamKey, Stream] = {}
        for batch in read_asdus(path, tally):
            for key, asdus in batch.items():
                if key not in streams and len(streams) == MAX_STREAMS:
                    raise UserError(f"{path} is over the limit of {MAX_STREAMS} streams; filter it by svID")
                streams.setdefault(key, Stream(asdus)).add(asdus)
        if not streams and tally.bad_frames:
            raise UserError(
                f"{path}: its {tally.bad_frames:,} frames of sampled values are cut short, or hold no "
                "pairs of value and quality; capture whole packets of a 9-2LE stream"
            )
        if not streams:
            raise UserError(
                f"{path} is a capture without IEC 61850-9-2 sampled values; "
                "if it holds C37.118 frames, read it with `tinypmu monitor`"
            )
        if tally.bad_frames:
            self._note(f"{path}: {tally.bad_frames:,} damaged frames count as lost samples")
        if tally.is_cut:
            self.truncation = "the capture is cut off or damaged before its end"
        return streams

    def _add_channels(self, key: StreamKey) -> None:
        stream, streams = self._streams[key], self._streams.values()
        label = key.name.replace(",", " ")
        if Counter(other.name for other in self._streams)[key.name] > 1:
            label += f"#{list(self._streams).index(key) + 1}"
        # Streams are measured together only if one clock drives them, and none is absent for long.
        first_s, last_s = min(one.first_s for one in streams), max(one.last_s for one in streams)
        is_whole = stream.first_s - first_s + last_s - stream.last_s < _REORDER_S
        clock = f"{self._rates_hz[key]} Hz, synch {stream.synch}" if stream.synch and is_whole else label
        if key.width != len(_LE_NAMES):
            self._note(
                f"{label} has {key.width} values in a sample, not 9-2LE's 8; --scale gives their units"
            )
        for place in range(key.width):
            name = _LE_NAMES[place] if key.width == len(_LE_NAMES) else f"value {place + 1}"
            unit = {"I": "A", "V": "V"}.get(name[0], "")
            name = f"{label}.{name}" if len(self._streams) > 1 else name
            floor = _NOISE_COUNTS * _PER_COUNT[unit]
            self.channels.append(
                Channel(len(self.channels), name, unit, circuit=label, noise_floor=floor, clock=clock)
            )
            self._sources.append((key, place))

    def read(self, channels: Sequence[Channel], strict: bool = True) -> Iterator[Samples]:
        """Packets a little out of order are put right, and copies, as from a redundant network, dropped."""
        held, done_s, late = np.empty((0, 1 + len(channels))), -math.inf, 0
        for rows in self._rows(channels, strict):
            is_late = rows[:, 0] <= done_s
            late += int(is_late.sum())
            held = _merged(np.concatenate([held, rows[~is_late]]))
            count = max(int(np.searchsorted(held[:, 0], rows[-1, 0] - _REORDER_S)), len(held) - _MOST_HELD)
            if count:
                yield _samples(held[:count])
                done_s, held = held[count - 1, 0], held[count:]
        if len(held):
            yield _samples(held)
        if late and strict:
            self._note(f"{self.files[0]}: {late:,} samples come after later ones, and are left out")

    def _rows(self, channels: Sequence[Channel], strict: bool) -> Iterator[np.ndarray]:
        """Of the time, then the channels, with NaN for those of other streams."""
        sources = [self._sources[channel.index] for channel in channels]
        per_count = np.array([_PER_COUNT[channel.unit] for channel in channels])
        numberings = {
            key: Numbering(self._streams[key], self._rates_hz[key], self.origin_s) for key, _ in sources
        }
        if strict:
            self._note_timing(sources[0][0], numberings[sources[0][0]])
        for batch in read_asdus(self.files[0], Tally()):
            parts = []
            for key in (key for key in numberings if key in batch):
                columns = [column for column, source in enumerate(sources) if source[0] == key]
                words = batch[key].words[:, [sources[column][1] for column in columns]]
                if strict and (words[:, :, 1] & _TEST).any():
                    self._note(f"{key.name} marks its samples as a test")
                rows = np.full((len(words), 1 + len(channels)), np.nan)
                rows[:, 0] = numberings[key].advance(batch[key]) / self._rates_hz[key]
                values = words[:, :, 0] * per_count[columns]
                rows[:, np.add(columns, 1)] = np.where(words[:, :, 1] & _VALIDITY, np.nan, values)
                parts.append(rows)
            if parts:
                yield np.concatenate(sorted(parts, key=lambda rows: -rows[-1, 0]))

    def _note_timing(self, key: StreamKey, numbering: Numbering) -> None:
        if not (self._streams[key].synch and numbering.counts_seconds):
            self._note(f"{key.name} is not synchronised, so its angles are not referred to UTC")
        elif abs(numbering.lag_s) > _LIKELY_LAG_S:
            self._note(
                f"the capture's clock is {numbering.lag_s:+.2f} s from the sample counter of {key.name}; "
                "angles hold, but the whole seconds are only as right as that clock"
            )


def _merged(rows: np.ndarray) -> np.ndarray:
    """In order, with one row for each instant."""
    if not len(rows):
        return rows
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return np.fmax.reduceat(rows, np.flatnonzero(np.diff(rows[:, 0], prepend=-np.inf)))


def _samples(rows: np.ndarray) -> Samples:
    return Samples(rows[:, 0], rows[:, 1:], np.ones_like(rows[:, 1:]))
