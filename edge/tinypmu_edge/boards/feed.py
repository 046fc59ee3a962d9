"""Samples and pulses that a computer sends as packets, in place of a converter and a GPS receiver.

A packet is a header, then for each group `count` rows of `kernels.track.Sample` as little-endian float32.
The header is five little-endian halfwords and two bytes: the pulse's sample number (low, high), its
fraction in 65536ths, its second (low, high); `count`; and flags.
"""

from ..records import rows

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ..hardware import Kernels
    from ..timekeeper import Pulse

HEADER_BYTES = 12
MAX_ROWS = 128
HAS_PULSE, IS_NAMED = 1, 2

_ROW_BYTES = 24
_COUNT_AT, _FLAGS_AT = 10, 11


class Feed:
    """`stream` is a MicroPython stream that blocks. Unlike real hardware, `read` waits for its packet."""

    def __init__(self, kernels: "Kernels", groups: int, stream: "Any") -> None:
        self._stream, self._header = stream, bytearray(HEADER_BYTES)
        self.groups = [rows(kernels, "Sample", MAX_ROWS) for _ in range(groups)]
        self._bytes = [kernels.bytes_of(group) for group in self.groups]
        self.pulses = _Pulses()
        self.ended = False

    def read(self) -> int:
        header = self._header
        self.ended = self._stream.readinto(header) != HEADER_BYTES or header[_COUNT_AT] > MAX_ROWS
        if self.ended:
            return 0
        size = header[_COUNT_AT] * _ROW_BYTES
        for group in range(len(self._bytes) if size else 0):
            if self._stream.readinto(self._bytes[group], size) != size:
                self.ended = True
                return 0
        if header[_FLAGS_AT] & HAS_PULSE:
            self.pulses.keep(header)
        return header[_COUNT_AT]


class _Pulses:
    def __init__(self) -> None:
        self._header = bytearray(HEADER_BYTES)

    def keep(self, header: bytearray) -> None:
        for index in range(HEADER_BYTES):
            self._header[index] = header[index]

    def _half(self, index: int) -> int:
        return self._header[2 * index] | self._header[2 * index + 1] << 8

    def read(self, pulse: "Pulse") -> bool:
        flags, self._header[_FLAGS_AT] = self._header[_FLAGS_AT], 0
        if not flags & HAS_PULSE:
            return False
        pulse.sample, pulse.fraction_q16 = self._half(0) | self._half(1) << 16, self._half(2)
        pulse.second.low, pulse.second.high = self._half(3), self._half(4)
        pulse.named = bool(flags & IS_NAMED)
        return True
