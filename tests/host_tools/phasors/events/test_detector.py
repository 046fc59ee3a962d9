"""Flags, gaps, dates and digital channels; and the detector as the gateway uses it."""

import math
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from disturbances import events_in
from stream_support import EPOCH, RATE, stream
from tinypmu.c37118 import DigitalWord, PhasorChannel
from tinypmu.c37118.data import ReportWithDigitals
from tinypmu.errors import UserError
from tinypmu.phasors.block import Block, Channels, is_current_name
from tinypmu.phasors.events import Detector, Thresholds
from tinypmu.report import Report
from tinypmu.site import Site
from tinypmu_edge import status


def steady(seconds, rate=RATE, **phasors):
    return [Report(EPOCH + k / rate, 7, phasors or {"VA": 230}, 50, 0, 0) for k in range(seconds * rate)]


def during(reports, start_s, end_s, **changes):
    return [replace(r, **changes) if start_s <= round(r.time_s - EPOCH, 3) < end_s else r for r in reports]


def without(reports, start_s, end_s):
    return [r for r in reports if not start_s <= round(r.time_s - EPOCH, 3) < end_s]


def rows(events):
    return [(e.kind, e.channel, round(e.start_s - EPOCH, 2), round(e.end_s - EPOCH, 2)) for e in events]


@pytest.mark.parametrize("stat", [0x4000, 0x8000, 0xC000, status.PREDICTED])
def test_invalid_and_predicted_reports_raise_no_grid_event(stat):
    wild = {"phasors": {"VA": -40j}, "freq_hz": 47, "rocof_hz_s": 9, "stat": stat}
    assert rows(events_in(during(steady(8), 3, 4, **wild))) == [("gap", "invalid", 3, 4)]
    assert events_in(during(steady(8), 3, 3.06, **wild)) == []
    assert events_in(during(steady(8), 0, 1, **wild)) == []


def test_gaps_and_lost_time():
    reports = during(without(without(steady(40), 2, 2.06), 5, 25), 30, 33, stat=status.SYNC_LOST)
    events = events_in(reports)
    assert rows(events) == [("gap", "", 5, 25), ("unsynchronised", "", 30, 33)]
    assert [(event.value, event.unit) for event in events] == [(20, "s"), (3, "s")]


def test_the_angle_turns_when_the_clock_is_set_and_that_is_no_jump():
    reports = during(steady(8), 0, 4, stat=status.SYNC_LOST, phasors={"VA": 230j})
    assert rows(events_in(during(reports, 0, 2, phasors={"VA": -230}))) == [("unsynchronised", "", 0, 4)]


def test_learning_the_date_is_no_gap():
    booted = [replace(r, time_s=r.time_s - EPOCH, stat=status.SYNC_LOST) for r in steady(3)]
    assert [(e.kind, e.start_s, e.end_s) for e in events_in(booted + steady(3))] == [("unsynchronised", 0, 3)]


@pytest.mark.parametrize("leap_s", [-1e9, -30, 30, 86400])
@pytest.mark.parametrize("where", [0, 200, -3])
def test_misdated_and_repeated_frames_change_nothing(leap_s, where):
    reports = during(steady(10), 6, 6.5, phasors={"VA": 115})
    reports[where] = replace(reports[where], time_s=reports[where].time_s + leap_s)
    assert rows(events_in(reports[:400] + reports[250:])) == [("sag", "VA", 6, 6.5)]


def test_a_new_rate_is_no_gap():
    later = [replace(r, time_s=r.time_s + 5) for r in during(steady(20, rate=5), 12, 13, phasors={"VA": 115})]
    assert rows(events_in(steady(5) + later)) == [("sag", "VA", 17, 18)]


def test_a_fault_record_with_three_reports_before_its_fault():
    assert rows(events_in(during(steady(1), 0.06, 0.4, phasors={"VA": 99}))) == [("sag", "VA", 0.06, 0.4)]


def test_one_report_a_second():
    reports = during(without(steady(120, rate=1), 90, 95), 40, 42, phasors={"VA": 115})
    assert rows(events_in(reports)) == [("sag", "VA", 40, 42), ("gap", "", 90, 95)]


def test_currents_residuals_and_dead_inputs_raise_nothing():
    reports = steady(6, VA=230, V0=2, IA=100, FEEDER=80, SPARE=0)
    fault = during(reports, 3, 4, phasors={"VA": 228, "V0": 4, "IA": 900, "FEEDER": 0, "SPARE": 0.1})
    names = ("VA", "V0", "IA", PhasorChannel("FEEDER", is_current=True), "SPARE")
    detector = Detector()
    detector.describe(stream(7, names=names).pmus[0])
    for report in fault:
        detector.feed(report)
    assert detector.flush() == []


@pytest.mark.parametrize(
    ("name", "is_current"),
    [
        *((name, True) for name in ("I1_2", "IAWPM", "Line 3 Ia", "C1", "SUB V:I+", "CURRENT A", "B1:IPH")),
        *((name, False) for name in ("V1", "VALPM", "BUS I VA", "L1", "U L1", "IOWA:V1", "PHASOR CH 1")),
    ],
)
def test_names_of_currents(name, is_current):
    assert is_current_name(name) == is_current


def test_one_dead_phase_is_a_sag_and_all_an_interruption():
    reports = steady(10, VA=230, VB=230, VC=230)
    reports = during(reports, 2, 3, phasors={"VA": 230, "VB": 0, "VC": 230})
    reports = during(reports, 6, 7, phasors={"VA": 4, "VB": 5, "VC": 6}, freq_hz=0, rocof_hz_s=-80)
    assert rows(events_in(reports)) == [("sag", "VB", 2, 3), ("interruption", "VA", 6, 7)]


def test_each_digital_change_is_a_row_and_a_bounce_is_not():
    detector = Detector()
    detector.describe(stream(7, digitals=(DigitalWord(("BREAKER", "ALARM", *[""] * 14)),)).pmus[0])
    for step, r in enumerate(steady(6)):
        word = (step == 100 or 102 <= step < 150) | 2 * (step < 120) | 4 * (step % 2)
        detector.feed(ReportWithDigitals(r.time_s, 7, r.phasors, 50, 0, 0, digitals=(word,)))
    events = sorted(detector.flush(), key=lambda event: event.start_s)
    assert [(e.channel, round(e.start_s - EPOCH, 2), e.value) for e in events] == [
        ("BREAKER", 2, 1),
        ("ALARM", 2.4, 0),
        ("BREAKER", 3, 0),
    ]


def test_an_event_shows_while_it_lasts_and_comes_out_once():
    detector, seen, ended = Detector(), [], []
    for report in during(steady(30), 5, 20, phasors={"VA": 0}):
        detector.feed(report)
        if report.time_s % 1 == 0:
            seen += [report.time_s - EPOCH for _ in detector.in_progress()]
            ended += [(report.time_s - EPOCH, event) for event in detector.poll(report.time_s)]
    ((when_s, event),) = ended
    assert seen[0] <= 7 and 20 < when_s <= 23 and detector.flush() == []
    assert event.summary == "interruption for 15 s, VA down to 0.0 %"


def test_a_sag_in_a_pmus_last_breath_comes_out():
    detector = Detector()
    for report in during(steady(3), 2.9, 3, phasors={"VA": 100}):
        detector.feed(report)
    assert detector.poll(0.0) == []
    assert rows(detector.poll(6.0)) == [("sag", "VA", 2.9, 3)]


def test_blocks_of_any_size_give_the_same_events():
    reports = during(during(without(steady(20), 3, 4), 8, 9, phasors={"VA": 150j}), 12, 15, freq_hz=49.5)
    detector, chance, first = Detector(), random.Random(0), 0
    while first < len(reports):
        end = first + chance.choice([1, 7, 300])
        detector.feed_block(Block.of(reports[first:end], Channels(("VA",))))
        first = end
    assert set(detector.flush()) == set(events_in(reports))
    assert {event.kind for event in events_in(reports)} == {"gap", "sag", "angle_jump", "frequency"}


_ANY = st.floats(width=32) | st.sampled_from([0.0, 50.0, 50.5, 230.0])


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 90),
            st.sampled_from([0.02, 0.02, 0.02, 0.0, 1e-6, 1.0, -0.02, 700.0]),
            *[_ANY] * 4,
            st.sampled_from([0, 0, 0, 0xC000, 0x2000]),
        ),
        max_size=8,
    )
)
@pytest.mark.filterwarnings("error")
def test_any_numbers_give_only_finite_events(runs):
    time_s, reports = float(EPOCH), []
    for count, step_s, real, imaginary, freq_hz, rocof, stat in runs:
        for _ in range(count):
            time_s += step_s
            reports.append(
                Report(time_s, 1, {"VA": complex(real, imaginary), "VB": 230}, freq_hz, rocof, stat)
            )
    for event in events_in(reports):
        assert math.isfinite(event.value) and event.start_s <= event.end_s and event.summary


def test_the_site_file_sets_thresholds():
    reports = during(during(steady(9), 2, 3, phasors={"VA": 213}), 5, 7, freq_hz=49)
    assert [event.kind for event in events_in(reports)] == ["frequency"]
    site = Site((), options={"events": {"sag_percent": 95, "frequency_hz": math.inf}})
    assert [event.kind for event in events_in(reports, Thresholds.of(site))] == ["sag"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"sag": 80}, "unknown key 'sag'.*sag_percent"),
        ({"sag_percent": 0.9}, "between 10 and 100"),
        ({"swell_percent": 10}, "between 100 and 300"),
        ({"gap_s": "1"}, "without quotes"),
        ({"rocof_hz_s": math.nan}, "above zero"),
        ({"angle_jump_deg": True}, "above zero"),
        ({"interruption_percent": 95}, "not below sag_percent"),
    ],
)
def test_faulty_thresholds_are_named(table, words):
    with pytest.raises(UserError, match=words):
        Thresholds.of(Site((), options={"events": table}))
