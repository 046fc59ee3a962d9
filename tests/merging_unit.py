"""Captures of IEC 61850-9-2LE sampled values, of the signal in recorded.py."""

import struct

import numpy as np

from recorded import START_S, waves

AMPERES = 50.0


def _element(tag, body):
    size = bytes([len(body)]) if len(body) < 128 else b"\x82" + len(body).to_bytes(2)
    return bytes([tag]) + size + body


def frames(
    seconds=0.3,
    rate_hz=4000,
    *,
    first=3700,
    per_frame=1,
    name="MU01",
    vlan=False,
    synch=2,
    gain=1,
    hz=50.2,
    bad=(),
    unwired=(),
):
    """Pairs of capture time and packet. `first` is the first sample's number; those in `bad` are garbage."""
    numbers = first + np.arange(round(seconds * rate_hz / per_frame) * per_frame)
    amperes, volts = waves(numbers / rate_hz, hz, AMPERES, 0.2), gain * waves(numbers / rate_hz, hz)
    words = np.zeros((len(numbers), 8, 2), ">i4")
    words[:, :3, 0], words[:, 4:7, 0] = np.rint(amperes * 1000), np.rint(volts * 100)
    words[:, [3, 7], 1] = 0x2000  # the neutrals are derived
    words[list(bad), 5] = 10**6, 1
    words[:, list(unwired)] = 0, 1
    asdus = [
        _element(
            0x30,
            _element(0x80, name.encode())
            + _element(0x82, int(number % rate_hz).to_bytes(2))
            + _element(0x83, (1).to_bytes(4))
            + _element(0x85, bytes([synch]))
            + _element(0x87, sample.tobytes()),
        )
        for number, sample in zip(numbers, words, strict=True)
    ]
    link = bytes.fromhex("010ccd040001 020000000001" + "81008005" * vlan + "88ba")
    packets = []
    for at in range(0, len(asdus), per_frame):
        pdu = _element(
            0x60, _element(0x80, bytes([per_frame])) + _element(0xA2, b"".join(asdus[at : at + per_frame]))
        )
        captured_s = START_S + numbers[at + per_frame - 1] / rate_hz + 0.0015
        packets.append((captured_s, link + struct.pack(">HH4x", 0x4000, 8 + len(pdu)) + pdu))
    return packets


def pcap(packets):
    records = (
        struct.pack("<IIII", *divmod(round(time_s * 1e6), 10**6), len(packet), len(packet)) + packet
        for time_s, packet in packets
    )
    return struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records)
