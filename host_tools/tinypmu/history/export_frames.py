"""Writes a stretch as a .c37 file. Recorded frames keep every bit; a table's rows become frames of floats."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from tinypmu.c37118 import AnalogChannel, Configuration, DigitalWord, PhasorChannel, PmuConfiguration
from tinypmu.c37118.data import ReportWithDigitals
from tinypmu.c37118.data_writer import DataWriter
from tinypmu.c37118.demultiplex import SinglePmu
from tinypmu.errors import UserError
from tinypmu.history.recording import Recording
from tinypmu.history.table import without_repeats
from tinypmu.phasors.block import Block, Channels
from tinypmu.phasors.spool import Spool

_Run = tuple[bytes, int, np.ndarray, list[bytes]]
"""A configuration frame, the first PMU in it, and the times and bytes of some data frames."""

_OBJECT_BYTES = 40


def write_frames(recording: Recording, spool: Spool, file: BinaryIO) -> None:
    numbers: dict[bytes, int] = {}
    configurations: list[bytes] = []
    for configuration, pmu, time_s, frames in _copied(recording) if recording.is_framed else _made(recording):
        number = numbers.setdefault(
            configuration[:6] + configuration[14:-2], len(numbers)
        )  # without its date
        configurations[number:] = configurations[number:] or [configuration]
        rows = {"time": time_s, "pmu": np.full(len(frames), pmu), "frame": np.array(frames, object)}
        rows["configuration"] = np.full(len(frames), number)
        spool.add(rows, len(frames) * (len(frames[0]) + _OBJECT_BYTES))

    in_force: dict[bytes, int] = {}
    for rows in without_repeats(spool, recording.note):
        parts = []
        for number, frame in zip(rows["configuration"].tolist(), rows["frame"].tolist(), strict=True):
            if in_force.get(stream_id := frame[4:6]) != number:
                in_force[stream_id] = number
                parts.append(configurations[number])
            parts.append(frame)
        file.write(b"".join(parts))


def _copied(recording: Recording) -> Iterator[_Run]:
    for frames in recording.frames():
        configuration, raws = frames.layout.configuration, list(map(bytes, frames.octets))
        pmus = [pmu.pmu for pmu in configuration.pmus]
        if recording.pmus is None or set(pmus) <= set(recording.pmus):
            yield frames.layout.frame.raw, next(iter(pmus), -1), frames.time_s, raws
            continue
        for single in (SinglePmu(configuration, k) for k, pmu in enumerate(pmus) if pmu in recording.pmus):
            yield single.configuration_frame, single.pmu, frames.time_s, list(map(single.data_frame, raws))


def _made(recording: Recording) -> Iterator[_Run]:
    writers: dict[tuple[int, Channels], tuple[bytes, DataWriter]] = {}
    for block in recording.blocks():
        if not (0 <= block.pmu <= 0xFFFF and block.time_s[0] >= 0 and block.time_s[-1] < 2**32):
            raise UserError(
                f"PMU {block.pmu} has an ID code or times that C37.118 cannot carry; export it as CSV"
            )
        if (block.pmu, block.channels) not in writers:
            configuration = _configuration(block)
            frame = SinglePmu(configuration, 0).configuration_frame
            writers[block.pmu, block.channels] = frame, DataWriter(configuration)
        frame, writer = writers[block.pmu, block.channels]
        reports = (
            ReportWithDigitals(
                r.time_s, r.pmu, r.phasors, r.freq_hz, r.rocof_hz_s, r.stat, r.analogs, tuple(words)
            )
            for r, words in zip(block.reports(), block.words.tolist(), strict=True)
        )
        yield frame, block.pmu, block.time_s, [writer.write(r.time_s, {r.pmu: r}) for r in reports]


def _configuration(block: Block) -> Configuration:
    """A table states neither its rate nor its nominal frequency, so they are taken from its values."""
    channels, known_hz = block.channels, block.freq_hz[np.abs(block.freq_hz - 55) < 15]
    names = [[""] * 16 for _ in range(block.words.shape[1])]
    for name, word, mask in channels.bits:
        names[word][mask.bit_length() - 1] = name
    pmu = PmuConfiguration(
        block.pmu,
        f"PMU {block.pmu}",
        tuple(PhasorChannel(name, name not in channels.voltages) for name in channels.phasors),
        tuple(map(AnalogChannel, channels.analogs)),
        tuple(DigitalWord(tuple(word)) for word in names),
        nominal_hz=50 if len(known_hz) and np.median(known_hz) < 55 else 60,
    )
    period_s = float(np.median(np.diff(block.time_s))) if len(block) > 1 else 1 / pmu.nominal_hz
    period_s = min(max(period_s, 1 / 0x7FFF), 0x7FFF)
    return Configuration(block.pmu, (pmu,), round(1 / period_s) if period_s < 1 else 1 / round(period_s))
