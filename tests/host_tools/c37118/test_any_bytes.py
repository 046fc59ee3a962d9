"""No input crashes the decoder, hangs it or grows its memory, and damage stays local."""

import random
import tracemalloc
from binascii import crc_hqx

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_support import frame, recording, reports_in, steps_of, stream
from tinypmu.c37118 import AnalogChannel, Decoder, DigitalWord, Discarded, encode_configuration, splitter
from tinypmu.c37118.frames import FrameType, encode_frame
from tinypmu.c37118.receiver import Receiver

CONFIGURATION = stream(7, 8, analogs=(AnalogChannel("P"),), digitals=(DigitalWord(),), format=10)
FRAMES = [frame(CONFIGURATION, step) for step in range(12)]
CUTS = st.lists(st.integers(0, 3000), max_size=30)


def decode(content, cuts, decoder=None):
    decoder, edges = decoder or Decoder(), [0, *sorted(cuts), len(content)]
    return [event for a, b in zip(edges, edges[1:], strict=False) for event in decoder.feed(content[a:b])]


@given(CUTS)
def test_cuts_change_nothing(cuts):
    content = recording(CONFIGURATION, range(12))
    assert decode(content, cuts) == decode(content, []) == decode(content, range(len(content)))


@settings(max_examples=300)
@given(
    st.integers(0, 9), st.integers(0, len(FRAMES[0]) - 1), st.integers(0, 60), st.binary(max_size=60), CUTS
)
def test_a_damaged_frame_costs_only_itself_without_waiting_for_more(victim, at, removed, added, cuts):
    frames = list(FRAMES)
    frames[victim] = frames[victim][:at] + added + frames[victim][at + removed :]
    found = reports_in(decode(encode_configuration(CONFIGURATION) + b"".join(frames), cuts))
    assert set(steps_of(found)) | {victim} == set(range(12))
    assert all(each.phasors["VA"] == complex(100 + each.pmu, *steps_of([each])) for each in found)


def test_every_single_bit_error_is_caught_when_frames_come_one_by_one():
    decoder = Decoder()
    decoder.feed(recording(CONFIGURATION, [0]))
    for bit in range(8 * len(FRAMES[1])):
        damaged = (int.from_bytes(FRAMES[1]) ^ 1 << bit).to_bytes(len(FRAMES[1]))
        assert steps_of(reports_in(decoder.feed(damaged) + decoder.feed(FRAMES[2])), 7) == [2]


@given(st.lists(st.binary(max_size=40) | st.sampled_from([b"\xaa\x01", b"\xaa\x31\0", *FRAMES[:2]])), CUTS)
def test_every_byte_is_accounted_for(pieces, cuts):
    decoder, content = Decoder(), b"".join(pieces)
    events = decode(content, cuts, decoder) + decoder.finish()
    assert sum(e.byte_count if isinstance(e, Discarded) else len(e.raw) for e in events) == len(content)


@settings(max_examples=300)
@given(
    st.sampled_from([1, 2, 3]),
    st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), max_size=4),
    st.randoms(),
)
def test_nonsense_with_a_good_checksum_is_survived(kind, changes, rng):
    original = encode_configuration(CONFIGURATION, kind)
    body = bytearray(original[14:-2])
    for at, value in changes:
        body[at % len(body)] = value
    content = encode_frame(FrameType(original[1] >> 4), 7, bytes(body))
    content += encode_frame(FrameType.DATA, 7, rng.randbytes(len(FRAMES[0]) - 16))
    content += b"".join(encode_frame(t, 7, rng.randbytes(rng.choice([0, 1, 2, 80]))) for t in FrameType)
    receiver = Receiver()
    events = receiver.feed(content + recording(CONFIGURATION, [3])) + receiver.finish()
    assert steps_of(reports_in(events), 7)[-1] == 3


def test_false_starts_cost_work_in_proportion_to_their_length(monkeypatch):
    checked = []
    monkeypatch.setattr(
        splitter, "crc_hqx", lambda data, start: checked.append(len(data)) or crc_hqx(data, start)
    )
    content, decoder = b"\xaa\x01\xff\xff" * 40_000, Decoder()
    decode(content, range(0, len(content), 1000), decoder)
    assert sum(checked) < 200 * len(content)
    assert reports_in(decoder.feed(recording(CONFIGURATION, range(3))) + decoder.finish())


FLOODS = {
    "noise": lambda k: random.Random(k).randbytes(60_000),
    "unexplained data": lambda k: encode_frame(FrameType.DATA, k % 5000 + 1, bytes(60_000)),
    "endless fragments": lambda k: encode_frame(FrameType.CFG3, 7, (k + 1).to_bytes(2) + bytes(60_000)),
    "ever new streams": lambda k: encode_configuration(
        stream(k + 1, names=[f"{n:0250}" for n in range(99)]), 3
    ),
}


@pytest.mark.parametrize("flood", FLOODS)
def test_memory_is_bounded(flood):
    receiver, sizes = Receiver(), []
    tracemalloc.start()
    for k in range(200):
        receiver.feed(FLOODS[flood](k))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes[100:]) < max(sizes[:100]) + 500_000
