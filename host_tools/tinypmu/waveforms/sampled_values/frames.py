"""The frames of a capture as arrays of samples, one per ASDU.

A merging unit repeats one layout, so a frame is parsed once, and those like it are cut up in bulk.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tinypmu.links.packets import SAMPLED_VALUES, Damaged, read_packets, unwrap

_BATCH_FRAMES = 2048
_LONGEST_FRAME = 9000
_ETHERNET, _HSR = 1, 0x892F
_APDU_AT = 14  # after the source's address, the APPID, the length and two reserved words
_PDU, _ASDUS, _ASDU = 0x60, 0xA2, 0x30
_ID, _COUNTER, _REFRESH_TIME, _SYNCH, _DATA = 0x80, 0x82, 0x84, 0x85, 0x87


class StreamKey(NamedTuple):
    name: str
    """The svID."""
    sender: bytes
    """The source's address and the APPID."""
    width: int
    """Values in a sample."""


class Asdus(NamedTuple):
    """Of one stream, in the order of capture."""

    order: np.ndarray
    captured_s: np.ndarray
    counter: np.ndarray
    synch: np.ndarray
    """smpSynch: 0 for none, 1 for a local clock, 2 for a global one."""
    words: np.ndarray
    """(rows, values, 2): each value and its quality."""


@dataclass
class Tally:
    other_packets: int = 0
    bad_frames: int = 0
    is_cut: bool = False


def read_asdus(path: Path, tally: Tally) -> Iterator[dict[StreamKey, Asdus]]:
    frames: list[bytes] = []
    times_s: list[float] = []
    try:
        for time_s, link_type, packet in read_packets(path):
            ether_type, payload = unwrap(link_type, packet)
            if ether_type == _HSR:
                ether_type, payload = int.from_bytes(payload[4:6]), payload[6:]
            if ether_type != SAMPLED_VALUES:
                tally.other_packets += 1
                continue
            # The declared length leaves out padding, checksums and PRP's trailer.
            payload = payload[: min(int.from_bytes(payload[2:4]), _LONGEST_FRAME)]
            frames.append((packet[6:12] if link_type == _ETHERNET else bytes(6)) + payload)
            times_s.append(time_s)
            if len(frames) == _BATCH_FRAMES:
                yield _cut_up(frames, np.array(times_s), tally)
                frames, times_s = [], []
    except Damaged:
        tally.is_cut = True
    if frames:
        yield _cut_up(frames, np.array(times_s), tally)


def _cut_up(frames: list[bytes], times_s: np.ndarray, tally: Tally) -> dict[StreamKey, Asdus]:
    parts: dict[StreamKey, list[Asdus]] = {}
    sizes = np.array([len(frame) for frame in frames])
    for size in np.unique(sizes):
        left = np.flatnonzero(sizes == size)
        octets = np.frombuffer(b"".join([frames[at] for at in left]), np.uint8).reshape(len(left), size)
        while len(left):
            frame = frames[left[0]]
            try:
                asdus = _parse(frame)
            except ValueError:
                tally.bad_frames += 1
                left, octets = left[1:], octets[1:]
                continue
            fixed = np.ones(size, bool)
            for fields in asdus:
                for tag in fields.keys() & {_COUNTER, _REFRESH_TIME, _SYNCH, _DATA}:
                    fixed[fields[tag]] = False
            alike = (octets[:, fixed] == octets[0, fixed]).all(axis=1)
            same, rows = octets[alike], left[alike]
            for place, fields in enumerate(asdus):
                words = same[:, fields[_DATA]].copy().view(">i4").reshape(len(rows), -1, 2)
                name = "".join(filter(str.isprintable, frame[fields[_ID]][:129].decode("latin-1"))).strip()
                counter, synch = (_unsigned(same[:, fields.get(tag, slice(0))]) for tag in (_COUNTER, _SYNCH))
                parts.setdefault(StreamKey(name, frame[:8], words.shape[1]), []).append(
                    Asdus(rows * _LONGEST_FRAME + place, times_s[rows], counter, synch, words)
                )
            left, octets = left[~alike], octets[~alike]
    streams = {}
    for key, pieces in sorted(parts.items(), key=lambda item: item[1][0].order[0]):
        joined = Asdus(*map(np.concatenate, zip(*pieces, strict=True)))
        streams[key] = Asdus(*(field[np.argsort(joined.order)] for field in joined))
    return streams


def _unsigned(octets: np.ndarray) -> np.ndarray:
    return octets.astype(np.int64) @ 256 ** np.arange(octets.shape[1])[::-1]


def _parse(frame: bytes) -> list[dict[int, slice]]:
    """Where each ASDU has its fields, by tag."""
    pdu = dict(_elements(frame, slice(_APDU_AT, len(frame)))).get(_PDU, slice(0, 0))
    sequence = dict(_elements(frame, pdu)).get(_ASDUS, slice(0, 0))
    asdus = [dict(_elements(frame, body)) for tag, body in _elements(frame, sequence) if tag == _ASDU]
    for fields in asdus or [{}]:
        counter, synch, data = (len(frame[fields.get(tag, slice(0))]) for tag in (_COUNTER, _SYNCH, _DATA))
        if _ID not in fields or not 1 <= counter <= 4 or synch > 4 or not data or data % 8:
            raise ValueError
    return asdus


def _elements(frame: bytes, within: slice) -> Iterator[tuple[int, slice]]:
    """BER's tags, and where their contents lie."""
    at = within.start
    while at + 2 <= within.stop:
        tag, size, at = frame[at], frame[at + 1], at + 2
        if size > 0x80:
            size, at = int.from_bytes(frame[at : at + size - 0x80]), at + size - 0x80
        if at + size > within.stop:
            raise ValueError
        yield tag, slice(at, at + size)
        at += size
