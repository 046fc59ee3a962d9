"""The envelope that every C37.118.2 frame shares, and the frames that need no configuration."""

import math
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

SYNC = 0xAA
HEAD = struct.Struct(">BBHHII")  # SYNC, type and version, FRAMESIZE, IDCODE, SOC, FRACSEC
CHECKSUM_BYTES = 2
CHECKSUM_START = 0xFFFF
MIN_FRAME_BYTES = HEAD.size + CHECKSUM_BYTES
MAX_FRAME_BYTES = 0xFFFF
DEFAULT_TIME_BASE = 1_000_000
ID_CODES = range(1, 65535)
VERSION_2024 = 3
VERSION_2024_REASON = "version 3 frames (C37.118.2-2024), which tinypmu does not read"
VERSION_2024_REMEDY = "set the device to version 2 (2011) or 1 (2005)"


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


@dataclass(slots=True)
class HeaderFrame:
    stream_id: int
    raw: bytes
    text: str


@dataclass(slots=True)
class CommandFrame:
    stream_id: int
    raw: bytes
    command: int


@dataclass(slots=True)
class UnreadFrame:
    """A frame with a good checksum that could not be interpreted, usually for want of a configuration."""

    stream_id: int
    raw: bytes
    reason: str

    @property
    def is_data(self) -> bool:
        """Of a version that a configuration would let us read."""
        return self.raw[1] >> 4 == FrameType.DATA and self.raw[1] & 15 != VERSION_2024


@dataclass(slots=True)
class Discarded:
    """Bytes that belong to no intact frame."""

    byte_count: int
    reason: str


def second_of(frame: bytes) -> int:
    """SOC: the Unix second of a frame's timestamp."""
    return int.from_bytes(frame[6:10])


def printable(wire_text: bytes) -> str:
    """Text from the wire, without padding and without anything that a terminal would obey."""
    try:
        text = wire_text.decode()
    except UnicodeDecodeError:
        text = wire_text.decode("latin-1")
    words = text.replace("\0", " ").strip()
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in words)


def encode_frame(
    frame_type: FrameType,
    stream_id: int,
    body: bytes,
    time_s: float = 0.0,
    time_base: int = DEFAULT_TIME_BASE,
    time_quality: int = 0,
) -> bytes:
    size = MIN_FRAME_BYTES + len(body)
    if size > MAX_FRAME_BYTES:
        raise ValueError(f"a frame holds at most {MAX_FRAME_BYTES} bytes, not {size}")
    second = math.floor(time_s)
    carry, fraction = divmod(round((time_s - second) * time_base), time_base)
    version = 2 if frame_type == FrameType.CFG3 else 1
    soc = (second + carry) & 0xFFFFFFFF
    frame = HEAD.pack(SYNC, frame_type << 4 | version, size, stream_id, soc, time_quality << 24 | fraction)
    frame += body
    return frame + crc_hqx(frame, CHECKSUM_START).to_bytes(CHECKSUM_BYTES)


def encode_command(stream_id: int, command: int, time_s: float = 0.0) -> bytes:
    return encode_frame(FrameType.COMMAND, stream_id, command.to_bytes(2), time_s)


def encode_header(stream_id: int, text: str, time_s: float = 0.0) -> bytes:
    return encode_frame(FrameType.HEADER, stream_id, text.encode("ascii", "replace") or b" ", time_s)
