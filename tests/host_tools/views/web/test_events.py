"""The page's list of events."""

from tinypmu.gateway.events import EventWatch
from tinypmu.phasors.events import PmuEvent
from tinypmu.views.web.events import EventList


def test_one_disturbance_is_one_row_with_its_worst_and_what_goes_on_comes_first():
    watch = EventWatch(None, print)
    watch.ended += [
        PmuEvent(10 + pmu / 100, 10.2, pmu, "sag", "VB", 60 + abs(pmu - 3), "%") for pmu in range(1, 9)
    ]
    watch.ended += [PmuEvent(20, 20.1, 1, "sag", "VA", 80, "%")]
    watch.ended += [PmuEvent(30, 30, pmu, "digital", "TRIP", 1, "") for pmu in (1, 2)]
    watch.in_progress = [
        PmuEvent(5, 40, 4, "frequency", "", 49.5, "Hz"),
        PmuEvent(1, 40, 2, "unsynchronised", "", 39, "s"),
    ]
    rows = EventList(watch).rows()
    assert [(row["time_s"], row["where"]) for row in rows] == [
        (5, "PMU 4"),
        (30, "PMU 1"),
        (30, "PMU 2"),
        (20, "PMU 1"),
        (10.01, "PMU 3 and 7 more"),
        (1, "PMU 2"),
    ]
    assert "to 60.0 %" in rows[4]["text"] and [row["is_ongoing"] for row in rows].count(True) == 2
