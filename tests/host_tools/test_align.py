import random

from hypothesis import given
from hypothesis import strategies as st

from stream_support import EPOCH, RATE, report, steps_of
from tinypmu.align import Aligner, Strays, align
from tinypmu.links.statistics import Tally

UNLOCKED = 0x2000


def aligner_of(*pmus, wait_s=0.1):
    aligner = Aligner(pmus, wait_s, wall_clock=lambda: 2e9)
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
