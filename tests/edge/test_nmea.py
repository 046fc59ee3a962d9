"""The NMEA parser against the standard library's calendar, and the seconds that it hands to the clock."""

import calendar
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import run_on_micropython, run_on_ulab
from tinypmu.c37118 import DataFrame, Decoder
from tinypmu.firmware.hosted import HostedPmu
from tinypmu_edge.nmea import Nmea
from tinypmu_edge.settings import Settings
from tinypmu_sim.micropython_process import firmware_files
from tinypmu_sim.pico.wiring import chatter, sentence
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

NEW_YEAR = calendar.timegm((2027, 1, 1, 0, 0, 0))
SECONDS = st.integers(calendar.timegm((2025, 1, 1, 0, 0, 0)), calendar.timegm((2079, 12, 31, 23, 59, 59)))


@st.composite
def timed_sentences(draw):
    unix, talker = draw(SECONDS), draw(st.sampled_from(["GP", "GN", "GL", "GA", "BD", "QZ"]))
    clock = "%H%M%S" + draw(st.sampled_from(["", ".0", ".00", ".000"]))
    rmc = f"RMC,{clock},A,4807.038,N,01131.000,E,022.4,,%d%m%y,003.1,W" + draw(
        st.sampled_from(["", ",A", ",D,V"])
    )
    form = draw(st.sampled_from([rmc, f"ZDA,{clock},%d,%m,%Y,00,00", f"ZDA,{clock},%d,%m,%Y,,"]))
    return unix, sentence(talker + time.strftime(form, time.gmtime(unix)))


def names(data, chunk=1):
    nmea, chunks = Nmea(), [data[at : at + chunk] for at in range(0, len(data), chunk)]
    return [nmea.second.high << 16 | nmea.second.low for part in chunks if nmea.feed(part, len(part))]


@given(timed_sentences(), st.binary(max_size=200), st.integers(1, 64))
def test_a_sentence_is_read_after_any_noise_and_at_any_cut(timed, noise, chunk):
    unix, text = timed
    assert names(noise + text, chunk) == [unix]


@given(timed_sentences(), st.integers(0, 255))
def test_no_damaged_byte_gives_another_second(timed, byte):
    unix, text = timed
    for at in range(len(text)):
        assert names(text[:at] + bytes([byte]) + text[at + 1 :] + text, 7) in ([unix], [unix, unix])


@given(st.sampled_from(["GPRMC", "GNZDA"]), st.lists(st.text("0123456789.A-", max_size=9), max_size=30))
def test_any_fields_with_a_good_checksum_are_survived(kind, fields):
    assert names(sentence(",".join([kind, *fields])) + chatter(NEW_YEAR))[-1] == NEW_YEAR


@pytest.mark.parametrize(
    "body",
    [
        "GPRMC,120000,V,,,,,,,211226,,,N",
        "GPRMC,120000.20,A,,,,,,,211226,,",
        "GPRMC,,A,,,,,,,211226,,",
        "GPRMC,120000,A,,,,,,,,,",
        "GPRMC,120000,A",
        "GPRMC,126000,A,,,,,,,211226,,",
        "GPRMC,120060,A,,,,,,,211226,,",
        "GPRMC,120000,A,,,,,,,290227,,",
        "GPRMC,120000,A,,,,,,,060180,,",
        "PGRMC,120000,A,,,,,,,211226,,",
        "GPZDA,120000,06,01,1980,,",
        "GPZDA,120000,21,13,2026,,",
        "GPGGA,120000,A,,,,,,,211226,,",
    ],
)
def test_what_names_no_whole_second_is_ignored(body):
    assert names(sentence(body)) == []


def test_zda_is_not_believed_without_a_fix():
    zda = sentence("GPZDA,000000,01,01,2027,,")
    assert names(sentence("GPRMC,000000,V,,,,,,,010127,,") + zda + chatter(NEW_YEAR) + zda) == [NEW_YEAR] * 2


def test_a_wrapped_week_number_is_put_right():
    assert names(chatter(NEW_YEAR - 1024 * 7 * 86400)) == [NEW_YEAR]


def test_a_leap_second_repeats_the_second_before():
    assert names(sentence("GPZDA,235960,31,12,2026,,")) == [NEW_YEAR - 1]


@pytest.mark.parametrize("run", [run_on_micropython, run_on_ulab])
def test_it_does_not_allocate(run):
    script = f"""
import micropython
from tinypmu_edge.nmea import Nmea
nmea, data = Nmea(), bytearray({chatter(NEW_YEAR) + sentence("GPZDA,235959.00,31,12,2079,,")!r})
named = None
micropython.heap_lock()
named = nmea.feed(data, len(data))
micropython.heap_unlock()
print(named, nmea.second.high, nmea.second.low)
"""
    high, low = divmod(calendar.timegm((2079, 12, 31, 23, 59, 59)), 65536)
    assert run(script, firmware_files()).split() == ["True", str(high), str(low)]


@pytest.mark.parametrize(
    ("at", "correction_s", "flags"),
    [(NEW_YEAR + 1, -1, 0x20), (NEW_YEAR - 1, 1, 0x60), (NEW_YEAR + 750, -3, 0), (NEW_YEAR + 750, 1, 0)],
    ids=["leap_inserted", "leap_deleted", "cold_start", "cold_start_by_one"],
)
def test_a_correction_of_whole_seconds_is_flagged(at, correction_s, flags):
    """From the fifth pulse on, the receiver's names are `correction_s` off those it gave before."""
    rig = Rig(Settings(sample_rate_hz=2400), steady(), 9)
    pulses = [(2400.0 * count, at - 5 + count + correction_s * (count >= 5)) for count in range(1, 9)]
    sent = b"".join(map(HostedPmu(rig.settings, pulses=pulses).feed, rig.blocks()))
    frames = [event for event in Decoder().feed(sent) if isinstance(event, DataFrame)]

    before, doubting, after = frames[110:240], frames[255:345], frames[355:]
    assert all(frame.reports[0].synchronised for frame in before + after)
    assert not any(frame.reports[0].synchronised for frame in doubting)
    assert {frame.raw[10] for frame in before} == {0} and {frame.raw[10] for frame in after} == {flags}
    elapsed_s = after[0].reports[0].time_s - before[0].reports[0].time_s
    assert elapsed_s == pytest.approx((355 - 110) / 50 + correction_s)
