"""The packets of a pcap or pcapng capture, gzipped or not, one at a time."""

import gzip
import math
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader
from pathlib import Path

Packet = tuple[float, int, bytes]
"""When it was captured, in Unix seconds (NaN if the file does not say); its link type; its bytes."""

IPV4, IPV6, SAMPLED_VALUES = 0x0800, 0x86DD, 0x88BA  # EtherTypes

_MAX_RECORD_BYTES = 1 << 24
_GZIP = b"\x1f\x8b"
_GZIP_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)
_PCAP_TICKS_S = {b"\xa1\xb2\xc3\xd4": 1e-6, b"\xa1\xb2\x3c\x4d": 1e-9}  # by big-endian magic number
_SECTION = b"\x0a\x0d\x0d\x0a"
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_TICK_OPTION, _OFFSET_OPTION = 9, 14
_VLAN_TAGS = (0x8100, 0x88A8, 0x9100)
# By link type. Ethernet and Linux's two cooked headers: where the EtherType is, and the payload.
_FRAMED = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
# Loopback and raw links carry only IP, from this offset.
_IP_ONLY = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}

LINK_TYPES = frozenset({*_FRAMED, *_IP_ONLY})
"""Those that `unwrap` knows."""


class Damaged(Exception):
    """The capture ends, or stops making sense, within a record."""

    byte_count = 1
    """How much of the file was left unread, at least 1."""


def is_capture(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            magic = _unpacked(file).read(4)
        except _GZIP_ERRORS:
            return False
    return magic == _SECTION or magic in _PCAP_TICKS_S or magic[::-1] in _PCAP_TICKS_S


def read_packets(path: Path) -> Iterator[Packet]:
    """Raises Damaged after the last sound packet, if the file goes on."""
    with path.open("rb") as stored:
        file = _unpacked(stored)
        try:
            magic = file.read(4)
            yield from _pcapng_packets(file) if magic == _SECTION else _pcap_packets(file, magic)
        except (Damaged, struct.error, IndexError, *_GZIP_ERRORS):
            damage = Damaged()
            damage.byte_count = max(path.stat().st_size - stored.tell(), 1)
            raise damage from None


def unwrap(link_type: int, packet: bytes) -> tuple[int, bytes]:
    """The EtherType and what follows it, past any VLAN tags. The type is 0 on an unknown link."""
    if link_type in _IP_ONLY:
        payload = packet[_IP_ONLY[link_type] :]
        return IPV6 if payload and payload[0] >> 4 == 6 else IPV4, payload
    if link_type not in _FRAMED:
        return 0, b""
    type_at, start = _FRAMED[link_type]
    while (ether_type := int.from_bytes(packet[type_at : type_at + 2])) in _VLAN_TAGS:
        type_at, start = start + 2, start + 4
    return ether_type, packet[start:]


def _unpacked(file: BufferedReader) -> BufferedIOBase:
    # A buffer of its own spares each small read a trip through gzip's Python code.
    return BufferedReader(gzip.GzipFile(fileobj=file)) if file.peek(2)[:2] == _GZIP else file


def _take(file: BufferedIOBase, count: int) -> bytes:
    if not 0 <= count <= _MAX_RECORD_BYTES or len(content := file.read(count)) < count:
        raise Damaged
    return content


def _pcap_packets(file: BufferedIOBase, magic: bytes) -> Iterator[Packet]:
    order, magic = (">", magic) if magic in _PCAP_TICKS_S else ("<", magic[::-1])
    if magic not in _PCAP_TICKS_S:
        raise Damaged
    tick_s, record = _PCAP_TICKS_S[magic], struct.Struct(order + "III4x")
    link_type = struct.unpack(order + "16xI", file.read(20))[0] & 0xFFFF
    while head := file.read(record.size):
        second, ticks, size = record.unpack(head)
        yield second + ticks * tick_s, link_type, _take(file, size)


def _pcapng_packets(file: BufferedIOBase) -> Iterator[Packet]:
    # dpkt's reader gives every packet the link type of the first interface, and reads one section.
    order = "<"
    interfaces: list[tuple[int, int, int]] = []
    head = _SECTION + file.read(8)
    while head:
        if head[:4] == _SECTION:
            order, interfaces = ">" if head[8] == 0x1A else "<", []
        kind, size = struct.unpack(order + "II4x", head)
        body = head[8:] + _take(file, size - 12)
        if kind in (_PACKET, _OLD_PACKET):
            layout = order + ("IIII" if kind == _PACKET else "H2xIII")
            interface, high, low, size = struct.unpack_from(layout, body)
            link_type, ticks_per_s, offset_s = interfaces[interface]
            yield offset_s + (high << 32 | low) / ticks_per_s, link_type, body[20 : 20 + size]
        elif kind == _SIMPLE_PACKET:
            yield math.nan, interfaces[0][0], body[4:-4][: struct.unpack_from(order + "I", body)[0]]
        elif kind == _INTERFACE:
            interfaces.append(_interface(body, order))
        head = file.read(12)


def _interface(body: bytes, order: str) -> tuple[int, int, int]:
    """Its link type, its clock's ticks per second, and the seconds to add to that clock."""
    ticks_per_s, offset_s, at = 10**6, 0, 8
    while at + 8 < len(body):
        option, size = struct.unpack_from(order + "HH", body, at)
        if option == _TICK_OPTION:
            is_binary, exponent = divmod(body[at + 4], 128)
            ticks_per_s = (2 if is_binary else 10) ** exponent
        elif option == _OFFSET_OPTION:
            (offset_s,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + size + -size % 4
    return struct.unpack_from(order + "H", body)[0], ticks_per_s, offset_s
