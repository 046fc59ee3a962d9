"""How counts are laid out in bytes, in the notation of the kernel's Documentation/iio/iio_devbuf.rst."""

import re
from dataclasses import dataclass

import numpy as np

_TYPE = re.compile(r"(be|le):([suf])(\d{1,2})/(\d{1,2})(?:x(\d{1,3}))?(?:>>(\d{1,2}))?")


@dataclass(frozen=True)
class ScanType:
    big_endian: bool
    kind: str
    """s, u or f: signed, unsigned or floating point."""
    bits: int
    storage_bytes: int
    repeat: int
    shift: int

    @classmethod
    def parse(cls, text: str) -> "ScanType":
        match = _TYPE.fullmatch(text.strip().lower())
        if match:
            order, kind = match.group(1, 2)
            bits, storage, repeat, shift = (int(number or 0) for number in match.group(3, 4, 5, 6))
            fits = bits == storage in (16, 32, 64) if kind == "f" else storage in range(8, 65, 8)
            if fits and 0 < bits <= storage - shift:
                return cls(order == "be", kind, bits, storage // 8, max(repeat, 1), shift)
        raise ValueError(f"{text.strip()!r} is not a scan type such as le:s16/16 or be:u12/16>>4")

    @property
    def limits(self) -> tuple[float, float]:
        """The counts at which the converter clips."""
        return (-np.inf, np.inf) if self.kind == "f" else (-self.full_scale, self.full_scale - 1)

    @property
    def full_scale(self) -> float:
        return 1.0 if self.kind == "f" else 2.0 ** (self.bits - 1)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """From rows of `storage_bytes` bytes to counts. Unsigned ones are centred on mid-scale."""
        if self.kind == "f":
            return stored.copy().view(f"{'>' if self.big_endian else '<'}f{self.storage_bytes}")[:, 0]
        words = np.zeros((len(stored), 8), np.uint8)
        words[:, : self.storage_bytes] = stored[:, ::-1] if self.big_endian else stored
        # At the top of a word the sign bit is the word's own, and the way down extends it.
        top = words.view("<u8")[:, 0] << np.uint64(64 - self.bits - self.shift)
        if self.kind == "u":
            top ^= np.uint64(1 << 63)
        return top.view(np.int64) >> (64 - self.bits)


@dataclass(frozen=True)
class Column:
    offset_bytes: int
    type: ScanType

    def decode(self, scans: np.ndarray) -> np.ndarray:
        return self.type.decode(scans[:, self.offset_bytes : self.offset_bytes + self.type.storage_bytes])


@dataclass(frozen=True)
class Scans:
    values: np.ndarray
    """A row per scan: each channel in counts, inf if clipped; then the pulse as a share of full scale."""
    stamps_ns: np.ndarray | None = None
    """On the monotonic clock."""
    overflowed: bool = False
    """Scans have been dropped next to these, and nothing says how many."""


@dataclass(frozen=True)
class Layout:
    scan_bytes: int
    channels: list[Column]
    pulse: Column | None = None
    timestamp: Column | None = None

    @classmethod
    def interleaved(cls, kind: ScanType, count: int, channels: list[int], pulse: int | None) -> "Layout":
        """`count` values of one type in each scan, of which `channels` and `pulse` are used."""
        columns = [Column(index * kind.storage_bytes, kind) for index in range(count)]
        used = [columns[index] for index in channels]
        return cls(count * kind.storage_bytes, used, None if pulse is None else columns[pulse])

    def decode(self, whole_scans: bytes, overflowed: bool = False) -> Scans:
        scans = np.frombuffer(whole_scans, np.uint8).reshape(-1, self.scan_bytes)
        values = np.zeros((len(scans), len(self.channels) + 1))
        for index, column in enumerate(self.channels):
            counts, (low, high) = column.decode(scans), column.type.limits
            values[:, index] = np.where((counts <= low) | (counts >= high), np.inf, counts)
        if self.pulse:
            values[:, -1] = self.pulse.decode(scans) / self.pulse.type.full_scale
        return Scans(values, self.timestamp.decode(scans) if self.timestamp else None, overflowed)
