import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from recorded import VOLTS, assert_true, replayed, save, times, waves
from tinypmu.errors import UserError

FULL_SCALE = 400


def sound(tmp_path, name="wave.wav", subtype=None, rate_hz=8000, values=None):
    values = waves(times(rate_hz)) if values is None else values
    soundfile.write(tmp_path / name, values / FULL_SCALE, rate_hz, subtype)
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "subtype", "rate_hz"),
    [
        ("a.wav", "PCM_24", 44_100),
        ("a.wav", "FLOAT", 96_000),
        ("a.wav", "PCM_16", 400),
        ("a.flac", "PCM_16", 8000),
        ("a.rf64", "PCM_32", 8000),
    ],
)
def test_each_format_gives_the_truth(tmp_path, name, subtype, rate_hz):
    assert_true(replayed(sound(tmp_path, name, subtype, rate_hz), scales=(FULL_SCALE, 1))[0])


def test_full_scale_is_one_in_another_programs_file_of_any_name(tmp_path):
    wavfile.write(tmp_path / "take 1", 8000, np.rint(100 * waves(times(8000))[:, 0]).astype("<i2"))
    assert_true(replayed(tmp_path / "take 1")[0], channel="VA", rms=100 * VOLTS / 2**15)


def test_stereo_is_one_phase_with_a_note(tmp_path):
    path = sound(tmp_path, values=waves(times(8000))[:, [0, 0]] * [1, 0.1])
    reports, notes = replayed(path, scales=(FULL_SCALE, 1))
    assert_true(reports, channel="VA")
    assert list(reports[0].phasors) == ["VA"] and "--channels CH1,CH2" in notes
    assert_true(replayed(path, channels=["1", "2"], scales=(1, FULL_SCALE))[0], channel="IA", rms=VOLTS / 10)


def test_clipped_peaks_are_not_taken_as_samples(tmp_path):
    values = waves(times(8000, 0.5), rms=300).clip(-FULL_SCALE, FULL_SCALE)
    assert_true(replayed(sound(tmp_path, values=values), scales=(FULL_SCALE, 1))[0], rms=300, tve=1e-3)


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_a_file_cut_short_is_read_as_far_as_it_goes(tmp_path, name):
    content = sound(tmp_path, name, values=waves(times(8000, 4))).read_bytes()
    reports, notes = replayed(save(tmp_path, content[: len(content) // 2], name), scales=(FULL_SCALE, 1))
    assert_true(reports, least=20)
    assert "truncated" in notes


def test_a_broken_header_is_named(tmp_path):
    with pytest.raises(UserError, match="sound file that cannot be read"):
        replayed(save(tmp_path, sound(tmp_path).read_bytes()[:30], "cut.wav"))
