"""pcap and pcapng: every TCP connection and UDP flow in the file, on any port."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import dpkt

from tinypmu.c37118 import ConfigurationFrame, Discarded, Event
from tinypmu.c37118.receiver import Receiver
from tinypmu.errors import UserError
from tinypmu.links.reassembly import Fragments, TcpStream

_MAX_FLOWS = 4096
_MAX_RECORD_BYTES = 1 << 24
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
_ETHERNET = 1
_HEADER_BYTES = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}  # by link type
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")


class _Damaged(Exception):
    """The file ends, or stops making sense, within a record."""


class _Flow:
    def __init__(self) -> None:
        self.receiver, self.tcp = Receiver(), TcpStream()
        self.is_c37118 = False

    def events(self, chunks: list[bytes | None], last: bool = False) -> list[Event]:
        """None is a hole. Other protocols share the capture, and their bytes are not damage."""
        events: list[Event] = []
        for chunk in chunks:
            events += self.receiver.skip_hole() if chunk is None else self.receiver.feed(chunk)
        if last:
            events += self.receiver.finish()
        if not self.is_c37118:
            events = [event for event in events if not isinstance(event, Discarded)]
            self.is_c37118 = bool(events)
        return events

    def close(self) -> list[Event]:
        return self.events(self.tcp.finish(), last=True)


def read_capture(path: Path) -> Iterator[Event]:
    flows: dict[tuple[Any, ...], _Flow] = {}
    # A device may send its configuration over TCP and its data over UDP, or once for several connections.
    configurations: dict[tuple[bytes, int], bytes] = {}
    with path.open("rb") as file:
        try:
            for ip in _ip_packets(file, path):
                segment = ip.data
                key = (type(segment), ip.src, segment.sport, ip.dst, segment.dport)
                is_tcp = isinstance(segment, dpkt.tcp.TCP)
                is_syn = is_tcp and bool(segment.flags & dpkt.tcp.TH_SYN)
                if is_syn and key in flows and flows[key].tcp.first != segment.seq:
                    yield from flows.pop(key).close()
                flow = flows[key] = flows.pop(key) if key in flows else _Flow()  # now the newest
                if len(flows) > _MAX_FLOWS:
                    yield from flows.pop(next(iter(flows))).close()
                payload = bytes(segment.data)
                events = flow.events(flow.tcp.add(segment.seq, payload, is_syn) if is_tcp else [payload])
                if is_tcp and segment.flags & dpkt.tcp.TH_ACK:
                    back = flows.get((key[0], *key[3:], *key[1:3]))
                    events += back.events(back.tcp.acknowledged(segment.ack)) if back else []
                for event in events:
                    if isinstance(event, ConfigurationFrame) and len(configurations) < _MAX_FLOWS:
                        configurations[ip.src, event.stream_id] = event.raw
                yield from events
                for stream_id in () if is_tcp else flow.receiver.unconfigured:
                    if raw := configurations.pop((ip.src, stream_id), None):
                        yield from flow.events([raw])[1:]
        except _Damaged:
            yield Discarded(max(path.stat().st_size - file.tell(), 1), "the capture is cut off or damaged")
    for flow in flows.values():
        yield from flow.close()


def _ip_packets(file: BinaryIO, path: Path) -> Iterator[Any]:
    """Those that hold TCP or UDP."""
    fragments = Fragments()
    unknown_link, any_known = None, False
    is_pcapng = file.read(4) == _SECTION.to_bytes(4)
    file.seek(0)
    for link_type, packet in _pcapng_records(file) if is_pcapng else _pcap_records(file):
        if link_type == _ETHERNET:
            start = 12
            while packet[start : start + 2] in _VLAN_TAGS:
                start += 4
            packet = packet[start + 2 :] if packet[start : start + 2] in _IP_TYPES else b""
        elif link_type in _HEADER_BYTES:
            packet = packet[_HEADER_BYTES[link_type] :]
        else:
            unknown_link = link_type
            continue
        any_known = True
        try:
            if packet[:1] and packet[0] >> 4 == 6:
                ip = dpkt.ip6.IP6(packet)
            else:
                ip = dpkt.ip.IP(fragments.whole(packet))
        except Exception:  # dpkt raises all sorts on packets that it cannot read
            continue
        if isinstance(ip.data, dpkt.tcp.TCP | dpkt.udp.UDP):
            yield ip
    if unknown_link is not None and not any_known:
        raise UserError(f"{path} has link type {unknown_link}; capture on an Ethernet or loopback interface")


def _take(file: BinaryIO, count: int) -> bytes:
    if not 0 <= count <= _MAX_RECORD_BYTES or len(content := file.read(count)) < count:
        raise _Damaged
    return content


def _pcap_records(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    header = _take(file, 24)
    order = ">" if header[0] == 0xA1 else "<"
    link_type = struct.unpack_from(order + "I", header, 20)[0] & 0xFFFF
    while first := file.read(1):
        (size,) = struct.unpack(order + "8xI4x", first + _take(file, 15))
        yield link_type, _take(file, size)


def _pcapng_records(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    # dpkt's reader gives every packet the link type of the first interface, and reads one section.
    order = "<"
    link_types: list[int] = []
    while first := file.read(1):
        head = first + _take(file, 11)
        if head[:4] == _SECTION.to_bytes(4):
            order, link_types = ">" if head[8] == 0x1A else "<", []
        kind, size = struct.unpack_from(order + "II", head)
        body = head[8:] + _take(file, size - 12)
        try:
            if kind == _INTERFACE:
                link_types += struct.unpack_from(order + "H", body)
            elif kind in (_PACKET, _OLD_PACKET):
                interface, size = struct.unpack_from(order + ("I8xI" if kind == _PACKET else "H10xI"), body)
                yield link_types[interface], body[20 : 20 + size]
            elif kind == _SIMPLE_PACKET:
                yield link_types[0], body[4:-4]
        except (struct.error, IndexError):
            raise _Damaged from None
