"""Cuts a byte stream into frames with good checksums, and finds its place again after damage."""

import re
from binascii import crc_hqx

from tinypmu.c37118.frames import (
    CHECKSUM_START,
    MAX_FRAME_BYTES,
    MIN_FRAME_BYTES,
    SYNC,
    VERSION_2024,
    Discarded,
)

# The second byte holds a frame type from 0 to 5 and a version, 1 (2005) or 2 (2011).
# Version 3 has more types, but the same size and checksum, so its frames can be told from noise.
_TYPE_BYTES = frozenset(kind << 4 | version for kind in range(6) for version in (1, 2)) | {
    kind << 4 | VERSION_2024 for kind in range(16)
}
_FRAME_START = re.compile(b"\xaa(?=[%s]|\\Z)" % re.escape(bytes(sorted(_TYPE_BYTES))))
_SIZE_END = 4
# Input made of false starts would cost a 64 kB checksum every few bytes. Failed checks therefore
# draw on an allowance that each byte refills; random noise uses about a fifth of it.
_ALLOWANCE_PER_BYTE = 64
_MAX_ALLOWANCE = 16 * MAX_FRAME_BYTES


class Splitter:
    """Holds at most one partial frame."""

    def __init__(self) -> None:
        self.partial = b""
        self._allowance = _MAX_ALLOWANCE

    def feed(self, chunk: bytes, final: bool = False) -> list[bytes | Discarded]:
        """Return what `chunk` completes. With `final`, no more will come and nothing is held back."""
        seen = len(self.partial)
        buffer = self.partial + chunk
        pieces: list[bytes | Discarded] = []
        start, end = 0, len(buffer)
        while start < end:
            if end - start >= _SIZE_END and buffer[start] == SYNC and buffer[start + 1] in _TYPE_BYTES:
                size = buffer[start + 2] << 8 | buffer[start + 3]
                if start + size > end:
                    if not final and not self._frame_ends_within(buffer, start, seen):
                        break
                    reason = "incomplete frame"
                elif MIN_FRAME_BYTES <= size <= self._allowance:
                    frame = buffer[start : start + size]
                    # A frame followed by its own checksum has the checksum zero.
                    if not crc_hqx(frame, CHECKSUM_START):
                        pieces.append(frame)
                        start += size
                        continue
                    self._allowance -= size
                    reason = "bad checksum"
                else:
                    reason = "bad frame size"
            elif end - start < _SIZE_END and buffer[start] == SYNC and not final:
                break
            else:
                reason = "no frame start"
            start = self._skip(buffer, start, reason, pieces)
        self.partial = buffer[start:]
        if self._allowance < _MAX_ALLOWANCE:
            self._refill(len(chunk))
        return pieces

    def _skip(self, buffer: bytes, start: int, reason: str, pieces: list[bytes | Discarded]) -> int:
        match = _FRAME_START.search(buffer, start + 1)
        skipped = (match.start() if match else len(buffer)) - start
        self._refill(skipped)
        if pieces and isinstance(pieces[-1], Discarded):
            pieces[-1].byte_count += skipped
        else:
            pieces.append(Discarded(skipped, reason))
        return start + skipped

    def _refill(self, byte_count: int) -> None:
        self._allowance = min(self._allowance + _ALLOWANCE_PER_BYTE * byte_count, _MAX_ALLOWANCE)

    def _frame_ends_within(self, buffer: bytes, start: int, seen: int) -> bool:
        """Whether an intact frame follows `start`, so that its FRAMESIZE is damaged and not worth a wait."""
        for match in _FRAME_START.finditer(buffer, start + 1):
            inner = match.start()
            size = int.from_bytes(buffer[inner + 2 : inner + _SIZE_END])
            is_new = size >= MIN_FRAME_BYTES and seen < inner + size <= len(buffer)
            cost = size if is_new else _ALLOWANCE_PER_BYTE
            if cost > self._allowance - MAX_FRAME_BYTES:
                break
            if is_new and not crc_hqx(buffer[inner : inner + size], CHECKSUM_START):
                return True
            self._allowance -= cost
        return False
