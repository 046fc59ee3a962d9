import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_support import EPOCH, RATE, report, steps_of
from tinypmu.align import Aligner, Strays, align
from tinypmu.links.arrival import ArrivalSorter
from tinypmu.links.statistics import Tally

UNLOCKED = 0x2000


def aligner_of(*pmus, wait_s=0.1, **options):
    aligner = Aligner(pmus, wait_s, wall_clock=lambda: 2e9, **options)
    for pmu in pmus:
        aligner.set_rate(pmu, RATE)
    return aligner


def run(aligner, arrivals):
    """`arrivals` are (time on the receiver's clock, report). Return (time released, snapshot)."""
    released = []
    for now_s, each in sorted(arrivals, key=lambda arrival: arrival[0]):
        while (due_s := aligner.deadline_s) <= now_s:
            released += [(due_s, snapshot) for snapshot in aligner.poll(due_s)]
        released += [(now_s, snapshot) for snapshot in aligner.add(each, now_s)]
    return released + [(None, snapshot) for snapshot in aligner.flush()]


def on_time(pmu, steps, delay_s=0.0, **changes):
    return [(step / RATE + delay_s, report(pmu, step, **changes)) for step in steps]


def members(released):
    return [sorted(snapshot.reports) for _, snapshot in released]


def test_a_snapshot_leaves_with_its_last_report():
    released = run(aligner_of(1, 2), on_time(1, range(50)) + on_time(2, range(50), 0.03))
    assert [(at_s, sorted(s.reports)) for at_s, s in released] == [
        (k / RATE + 0.03, [1, 2]) for k in range(50)
    ]


def test_a_pmu_that_stops_delays_the_rest_by_the_wait_and_then_not_at_all():
    released = run(aligner_of(1, 2), on_time(1, range(200)) + on_time(2, range(10)))
    delays_s = [at_s - step / RATE for step, (at_s, _) in enumerate(released)]
    assert members(released) == [[1, 2]] * 10 + [[1]] * 190
    assert 0.099 < max(delays_s) < 0.101 and max(delays_s[100:]) == 0


def test_a_pmu_slower_than_the_wait_is_counted_late():
    aligner = aligner_of(1, 2)
    run(aligner, on_time(1, range(100)) + on_time(2, range(90), 0.15))
    assert aligner.strays == {1: Strays(), 2: Strays(late=90)}


def test_slightly_uneven_timestamps_are_not_missing_data():
    rng, aligner = random.Random(1), aligner_of(1, 2)
    uneven = [(k / RATE, report(2, k + RATE * rng.uniform(-9e-4, 9e-4))) for k in range(100)]
    released = run(aligner, on_time(1, range(100)) + uneven)
    assert members(released) == [[1, 2]] * 100 and aligner.strays[2] == Strays()
    assert all(abs(s.time_s - EPOCH - k / RATE) < 1e-6 for k, (_, s) in enumerate(released))


def test_a_pmu_in_1970_is_set_aside_until_it_finds_the_sky():
    aligner = aligner_of(1, 2)
    lost = on_time(2, range(100), -0.001, epoch=0, stat=UNLOCKED)  # and it is the first to be heard
    released = run(aligner, on_time(1, range(200)) + lost + on_time(2, range(100, 200), -0.001))
    assert members(released) == [[1]] * 100 + [[1, 2]] * 100
    assert aligner.strays == {1: Strays(), 2: Strays(misdated=100)}


def test_a_lone_pmu_in_1970_is_followed_through_its_step():
    released = run(aligner_of(1), on_time(1, range(20), epoch=0, stat=UNLOCKED) + on_time(1, range(20, 40)))
    assert [round(s.reports[1].phasors["VA"].imag) for _, s in released] == list(range(40))


def test_one_wild_date_does_not_make_the_rest_late():
    for leap_s in (2, 3600):
        aligner = aligner_of(1, 2)
        wild = on_time(2, range(30)) + on_time(2, [30], epoch=EPOCH + leap_s) + on_time(2, range(31, 300))
        assert members(run(aligner, on_time(1, range(300)) + wild)) == [[1, 2]] * 30 + [[1]] + [[1, 2]] * 269
        assert aligner.strays == {1: Strays(), 2: Strays(misdated=1)}


def test_a_clock_that_runs_seconds_ahead_does_not_make_the_rest_late():
    aligner = aligner_of(1, 2, 3)
    ahead = on_time(3, range(300), epoch=EPOCH + 2, stat=UNLOCKED)
    released = run(aligner, on_time(1, range(300)) + on_time(2, range(300), 0.01) + ahead)
    assert sum({1, 2} <= set(pmus) for pmus in members(released)) == 300


def test_an_outage_of_everything_loses_nothing_afterwards():
    steps = [*range(10), *range(5000, 5010)]
    assert members(run(aligner_of(1, 2), on_time(1, steps) + on_time(2, steps, 0.01))) == [[1, 2]] * 20


def test_recorded_reports_of_different_rates():
    reports = [report(pmu, step) for step in range(100) for pmu in (1, 2) if pmu == 1 or step % 2 == 0]
    assert [sorted(snapshot.reports) for snapshot in align(reports, [1, 2])] == [[1, 2], [1]] * 50


@given(
    st.lists(
        st.tuples(
            st.integers(1, 3),
            st.integers(0, 40),
            st.sampled_from([0, 0, 0, 0.4, 150, 1e4, -1e9]),
            st.booleans(),
        )
    )
)
def test_every_report_is_released_once_or_counted(arrivals):
    aligner = aligner_of(1, 2, 3)
    reports = [report(pmu, step + shift, stat=UNLOCKED * lost) for pmu, step, shift, lost in arrivals]
    released = run(aligner, [(k / 20, each) for k, each in enumerate(reports)])
    strays = sum(s.late + s.duplicate + s.off_grid + s.misdated for s in aligner.strays.values())
    assert strays + sum(len(snapshot.reports) for _, snapshot in released) == len(reports)
    assert all(len(set(steps_of(snapshot.reports.values()))) == 1 for _, snapshot in released)


def tally_of(arrivals):
    tally = Tally(1)
    tally.rate_hz = RATE
    for now_s, each in arrivals:
        tally.add(each, EPOCH + now_s)
    return tally


def test_completeness_counts_gaps_and_silence_but_no_clock_step():
    tally = tally_of(on_time(1, range(10), epoch=0) + on_time(1, [*range(10, 40), *range(50, 100)]))
    assert tally.statistics(EPOCH + 2).completeness == 0.9
    silent = tally.statistics(EPOCH + 12)
    assert silent.state == "silent" and abs(silent.missing - 510) <= 1


def test_a_report_that_was_overtaken_is_not_missing():
    assert tally_of(on_time(1, [0, 3, 1, 2, 4, 5])).statistics(EPOCH).missing == 0


@pytest.mark.parametrize("delay_s", [0.19, 0.7, 1.9])
def test_a_learnt_wait_holds_every_report_of_a_slow_pmu_with_jitter(delay_s):
    rng, aligner = random.Random(1), aligner_of(1, 2, 3, max_delay_s=2)
    slow = [(at_s + rng.uniform(0, 0.019), each) for at_s, each in on_time(2, range(500), delay_s)]
    released = run(aligner, on_time(1, range(500)) + slow + on_time(3, range(500), 0.01))
    assert members(released) == [[1, 2, 3]] * 500
    assert aligner.delay_s(2) == pytest.approx(delay_s, abs=0.02) and aligner.delay_s(1) == 0


def test_a_learnt_wait_follows_a_link_that_slows_and_recovers():
    aligner = aligner_of(1, 2, max_delay_s=2)
    second = on_time(2, range(500)) + on_time(2, range(500, 1000), 0.6) + on_time(2, range(1030, 5000))
    lacking = [
        k for k, pmus in enumerate(members(run(aligner, on_time(1, range(5000)) + second))) if pmus == [1]
    ]
    assert set(lacking) <= {*range(500, 531), *range(1000, 1030)}
    assert aligner.wait_s < 0.12


def test_a_pmu_too_slow_to_wait_for_does_not_hold_the_others_up():
    aligner = aligner_of(1, 2, 3, max_delay_s=2)
    released = run(aligner, on_time(1, range(1000)) + on_time(2, range(840), 3) + on_time(3, range(1000)))
    assert max(at_s - step / RATE for step, (at_s, _) in list(enumerate(released))[300:900]) < 0.11
    assert aligner.strays[2].late == 840 and aligner.delay_s(2) == pytest.approx(3)


@pytest.mark.parametrize(
    "dates_s",
    [
        {1: range(0, 500, 10)},
        {1: [0, 900]},
        {1: [0, 6, 10, 17, 21, 26, 33]},
        {1: [0, 60, 300, 360, 420, 3600, 3660], 2: [0, 60, 120, 360, 420, 3600, 3660]},
        {1: range(120, 600, 60), 2: range(0, 600, 60)},
        {1: range(0, 200, 60), 2: [k / 10 for k in range(2000)]},
    ],
    ids=["10 s", "two frames", "uneven", "gaps", "a late start", "beside a quick one"],
)
def test_a_recording_with_seconds_or_minutes_between_frames_is_whole(dates_s):
    dated = sorted((EPOCH + time_s, pmu) for pmu, times_s in dates_s.items() for time_s in times_s)
    snapshots = list(align((replace(report(pmu, 0), time_s=time_s) for time_s, pmu in dated), dates_s))
    assert [(each.time_s, pmu) for each in snapshots for pmu in sorted(each.reports)] == dated
    assert len(snapshots) == len({time_s for time_s, _ in dated})


def sorted_by_arrival(arrivals):
    sorter = ArrivalSorter(0.05)
    arrivals = sorted(arrivals, key=lambda arrival: arrival[0])
    return [(now_s, sorter.place(each, RATE, now_s, EPOCH + now_s)) for now_s, each in arrivals]


@pytest.mark.parametrize("apart_s", [-30, -2.3, -0.3, 0.3, 2.3, 1.6e9])
def test_boards_without_gps_meet_in_each_snapshot_and_say_how(apart_s):
    first = on_time(1, range(200), epoch=100, stat=UNLOCKED)
    second = on_time(2, range(200), 0.004, epoch=100 + apart_s, stat=UNLOCKED)
    released = run(aligner_of(1, 2), sorted_by_arrival(first + second))
    assert members(released) == [[1, 2]] * 200
    for step, (_, snapshot) in enumerate(released):
        assert [(r.stat, r.phasors["VA"].imag) for r in snapshot.reports.values()] == [
            (UNLOCKED, step),
            (UNLOCKED | 0x1000, step),
        ]


@pytest.mark.parametrize("skew", [-2e-3, 2e-3])
def test_crystals_that_drift_apart_slip_a_few_reports_and_stay_together(skew):
    second = [(at_s * (1 + skew), each) for at_s, each in on_time(2, range(6000), epoch=7, stat=UNLOCKED)]
    arrivals = on_time(1, range(6000), epoch=100, stat=UNLOCKED) + second
    assert members(run(aligner_of(1, 2), sorted_by_arrival(arrivals))).count([1, 2]) > 5960


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"epoch": 0, "stat": UNLOCKED}),
        ({"stat": UNLOCKED | 4 << 6}, {"stat": UNLOCKED | 4 << 6, "epoch": EPOCH - 3}),
        ({"stat": UNLOCKED}, {"stat": UNLOCKED}),
    ],
    ids=["beside GPS", "in holdover", "on network time"],
)
def test_no_date_is_changed_while_there_is_a_true_time(first, second):
    arrivals = on_time(1, range(100), **first) + on_time(2, range(100), 0.2, **second)
    assert not any(each.sorted_by_arrival for _, each in sorted_by_arrival(arrivals))
