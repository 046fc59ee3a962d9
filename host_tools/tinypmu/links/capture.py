"""pcap and pcapng: every TCP connection and UDP flow in the file, on any port."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dpkt

from tinypmu.c37118 import ConfigurationFrame, Discarded, Event
from tinypmu.c37118.receiver import Receiver
from tinypmu.errors import UserError
from tinypmu.links.packets import IPV4, IPV6, LINK_TYPES, SAMPLED_VALUES, Damaged, read_packets, unwrap
from tinypmu.links.reassembly import Fragments, TcpStream

_MAX_FLOWS = 4096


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
    other_traffic: set[str] = set()
    has_frames = False
    for event in _flow_events(_ip_packets(path, other_traffic)):
        has_frames = has_frames or type(event) is not Discarded
        yield event
    if other_traffic and not has_frames:
        raise UserError(f"{path} {max(other_traffic)}")


def _flow_events(ip_packets: Iterator[Any]) -> Iterator[Event]:
    flows: dict[tuple[Any, ...], _Flow] = {}
    # A device may send its configuration over TCP and its data over UDP, or once for several connections.
    configurations: dict[tuple[bytes, int], bytes] = {}
    try:
        for ip in ip_packets:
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
    except Damaged as damage:
        yield Discarded(damage.byte_count, "the capture is cut off or damaged")
    for flow in flows.values():
        yield from flow.close()


def _ip_packets(path: Path, other_traffic: set[str]) -> Iterator[Any]:
    """Those that hold TCP or UDP. `other_traffic` gets a remedy for each other kind that needs one."""
    fragments = Fragments()
    for _, link_type, packet in read_packets(path):
        ether_type, payload = unwrap(link_type, packet)
        if ether_type == SAMPLED_VALUES:
            other_traffic.add(
                "holds IEC 61850-9-2 sampled values, which are waveforms; measure them with `tinypmu replay`"
            )
        elif link_type not in LINK_TYPES:
            other_traffic.add(f"has link type {link_type}; capture on an Ethernet or loopback interface")
        elif ether_type in (IPV4, IPV6):
            try:
                ip = dpkt.ip6.IP6(payload) if ether_type == IPV6 else dpkt.ip.IP(fragments.whole(payload))
            except Exception:  # dpkt raises all sorts on packets that it cannot read
                continue
            if isinstance(ip.data, dpkt.tcp.TCP | dpkt.udp.UDP):
                yield ip
