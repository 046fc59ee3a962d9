import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linux_bench import make_iio
from tinypmu.errors import UserError
from tinypmu.linux.scans import Column, Layout, ScanType
from tinypmu.linux.sources import IioSource


def decoded(text, stored):
    return ScanType.parse(text).decode(np.frombuffer(stored, np.uint8)[None])[0]


@given(st.data(), st.sampled_from([8, 16, 24, 32, 64]), st.sampled_from(["be", "le"]), st.sampled_from("su"))
def test_every_integer_type_is_shifted_then_masked(data, storage, order, kind):
    bits = data.draw(st.integers(1, storage))
    shift, word = data.draw(st.integers(0, storage - bits)), data.draw(st.integers(0, 2**storage - 1))
    code, half = (word >> shift) % 2**bits, 2 ** (bits - 1)
    expected = code - half if kind == "u" else code - 2 * half * (code >= half)
    stored = word.to_bytes(storage // 8, "big" if order == "be" else "little")
    assert decoded(f"{order}:{kind}{bits}/{storage}>>{shift}", stored) == expected


def test_floats():
    assert decoded("be:f32/32>>0", struct.pack(">f", -0.25)) == -0.25
    assert decoded("le:f64/64", struct.pack("<d", 0.1)) == 0.1


@pytest.mark.parametrize(
    "text", ["", "S16_LE", "le:s17/16", "le:s12/16>>5", "le:s12/12", "le:f24/32", "le:s0/8"]
)
def test_impossible_types_are_refused(text):
    with pytest.raises(ValueError, match="not a scan type"):
        ScanType.parse(text)


def test_clipped_counts_are_marked_but_a_clipped_pulse_is_not():
    kind = ScanType.parse("le:u12/16")
    layout = Layout(4, [Column(0, kind)], pulse=Column(2, kind))
    values = layout.decode(struct.pack("<8H", 0, 0, 1, 2048, 4094, 3072, 4095, 0)).values
    np.testing.assert_equal(values, [[np.inf, -1], [-2047, 0], [2046, 0.5], [np.inf, -1]])


DOCUMENTED = {"c0": "be:u16/16>>0", "c1": "be:u32/32>>0", "c2": "be:u32/32>>0", "c3": "be:u64/64>>0"}


@pytest.mark.parametrize(
    ("types", "channels", "offsets", "scan_bytes"),
    [
        (DOCUMENTED, ["c0", "c1", "c2", "c3"], [0, 4, 8, 16], 24),  # the kernel's own two examples
        (DOCUMENTED, ["c3", "c0"], [8, 0], 16),
        ({"z": "le:s32/32>>0", "a": "le:s8/8>>0"}, ["a", "z"], [4, 0], 8),
        ({"a": "le:s16/16>>0", "b": "le:s16/16X2>>0"}, ["a", "b"], [0, 4, 6], 8),
    ],
)
def test_elements_follow_their_index_and_align_to_their_size(tmp_path, types, channels, offsets, scan_bytes):
    make_iio(tmp_path, types)
    source = IioSource(tmp_path, "adc", channels, None, True, 4800)
    source.close()
    assert [column.offset_bytes for column in source.layout.channels] == offsets
    assert source.layout.scan_bytes == scan_bytes


def test_a_size_that_kernels_pad_differently_is_refused(tmp_path):
    make_iio(tmp_path, {"a": "le:s16/16X3>>0"})
    with pytest.raises(UserError, match="pad in different ways"):
        IioSource(tmp_path, "adc", ["a"], None, True, 4800)
