"""Puts captured TCP segments and IPv4 fragments back in order."""

import heapq
import struct

_SEQUENCE_SPAN = 1 << 32
_MAX_EARLY_SEGMENTS = 256
_MAX_DATAGRAMS = 64
_MORE_FRAGMENTS, _OFFSET = 0x2000, 0x1FFF


class TcpStream:
    """One direction. The methods return its bytes in order, once each, with None for a hole."""

    def __init__(self) -> None:
        self.first: int | None = None
        self._next = 0  # a sequence number that does not wrap
        self._early: list[tuple[int, bytes]] = []

    def _unwrapped(self, sequence: int) -> int:
        half = _SEQUENCE_SPAN // 2
        return self._next + (sequence - self._next + half) % _SEQUENCE_SPAN - half

    def add(self, sequence: int, payload: bytes, is_syn: bool) -> list[bytes | None]:
        if self.first is None and (payload or is_syn):
            self.first, self._next = sequence, sequence + is_syn
        if payload:
            heapq.heappush(self._early, (self._unwrapped(sequence + is_syn), payload))
        return self._drain(self._early[0][0] if len(self._early) > _MAX_EARLY_SEGMENTS else self._next)

    def acknowledged(self, sequence: int) -> list[bytes | None]:
        """The receiver has what the capture missed, so it will not be sent again."""
        return self._drain(self._unwrapped(sequence)) if self._early else []

    def finish(self) -> list[bytes | None]:
        return self._drain(max(self._early)[0]) if self._early else []

    def _drain(self, give_up_before: int) -> list[bytes | None]:
        chunks: list[bytes | None] = []
        while self._early and self._early[0][0] <= max(self._next, give_up_before):
            start, payload = heapq.heappop(self._early)
            if start > self._next:
                chunks.append(None)
                self._next = start
            if fresh := payload[self._next - start :]:
                chunks.append(fresh)
                self._next += len(fresh)
        return chunks


class Fragments:
    """A configuration frame often exceeds the 1500 bytes that Ethernet carries in one UDP packet."""

    def __init__(self) -> None:
        self._datagrams: dict[bytes, dict[int, tuple[bytes, bool]]] = {}

    def whole(self, packet: bytes) -> bytes:
        """The IPv4 packet that this one is or completes; nothing while fragments are missing."""
        size, flags = struct.unpack_from(">2xH2xH", packet)
        if not flags & (_MORE_FRAGMENTS | _OFFSET):
            return packet
        header = packet[: 4 * (packet[0] & 15)]
        key = header[4:6] + header[12:20]
        parts = self._datagrams.setdefault(key, {})
        parts[8 * (flags & _OFFSET)] = packet[len(header) : size], bool(flags & _MORE_FRAGMENTS)
        if len(self._datagrams) > _MAX_DATAGRAMS:
            del self._datagrams[next(iter(self._datagrams))]
        body, more = b"", True
        while more:
            part, more = parts.get(len(body), (b"", True))
            if not part:
                return b""
            body += part
        self._datagrams.pop(key, None)
        return header[:2] + (len(header) + len(body)).to_bytes(2) + header[4:6] + bytes(2) + header[8:] + body
