"""The live detector's log and listeners."""

import time

import pytest

from stream_support import EPOCH, RATE
from tinypmu.gateway.events import EventWatch
from tinypmu.phasors.events import Thresholds
from tinypmu.report import Report


def watched(volts_at, seconds, epoch=EPOCH, thresholds=None):
    """The log, and what a listener heard, with the second at which it did."""
    notes, heard = [], []
    watch = EventWatch(thresholds, notes.append)
    watch.on_event.append(lambda event, is_ongoing: heard.append((event, is_ongoing, step / RATE)))
    for step in range(seconds * RATE):
        watch.add(Report(epoch + step / RATE, 7, {"VA": volts_at(step / RATE)}, 50, 0, 0))
        if step % 25 == 0:
            watch.review(step / RATE)
    watch.finish()
    return notes, heard


def test_a_long_interruption_is_told_while_it_lasts_and_again_at_its_end():
    notes, heard = watched(lambda second: 2 if 5 <= second < 20 else 230, 30)
    (early, is_ongoing, told_s), (whole, is_still, _) = heard
    assert (early.kind, is_ongoing, is_still) == ("interruption", True, False) and told_s < 11
    assert whole.end_s - whole.start_s == pytest.approx(15, abs=0.05)
    assert ["so far" in note for note in notes] == [True, False]


def test_a_flood_is_summed_up_in_the_log_and_reaches_the_listeners_whole():
    notes, heard = watched(lambda second: 150 if 4 <= second % 5 < 4.1 else 230, 40)
    assert len(heard) == 8 and notes[5:] == ["PMU 7: 3 more sag events within a minute"]


def test_a_failure_of_the_detector_is_told_once_and_later_events_are_found():
    notes, heard = watched(
        lambda second: "no number" if second < 3 else 150 if 9 <= second < 9.2 else 230, 12
    )
    assert (
        "starts afresh" in notes[0] and [event.kind for event, _, _ in heard] == ["sag"] and len(notes) == 2
    )


def test_the_thresholds_count_and_a_clock_in_1970_gives_way_to_ours(monkeypatch):
    def dip(second):
        monkeypatch.setattr(time, "time", lambda: EPOCH + second)
        return 215 if 4 <= second < 4.2 else 230

    assert watched(dip, 6) == ([], [])
    ((sag, _, _),) = watched(dip, 6, 100, Thresholds(sag_percent=95))[1]
    assert sag.start_s == pytest.approx(EPOCH + 4, abs=0.05)
