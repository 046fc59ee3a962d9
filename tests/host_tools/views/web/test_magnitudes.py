"""Which phasors the voltage trend follows."""

import math

from tinypmu.report import Report
from tinypmu.views.web.magnitudes import Magnitudes


def extremes(*states):
    """Of (VA, VB, V2), each held for a second."""
    magnitudes, found = Magnitudes(lambda report: list(report.phasors)), []
    for second, volts in enumerate(states):
        magnitudes.add(Report(second, 1, dict(zip(("VA", "VB", "V2"), volts, strict=True)), 50, 0, 0))
        found.append(magnitudes.take().get(1))
    return found


def test_a_lost_phase_stays_and_the_negative_sequence_of_a_fault_does_not_join():
    found = extremes((230, 229, 1), (230, 0, 77), (230, 0, 77), (115, 115, 115), (230, 229, 1))
    assert found == [(229, 230), (0, 230), (0, 230), (115, 115), (229, 230)]


def test_a_bus_that_is_dead_at_first_and_a_phase_that_comes_late():
    found = extremes((0.2, 0.3, 0.2), (230, 0, 77), (230, 229, 1), (230, 229, 1))
    assert found == [(0.2, 0.3), (230, 230), (230, 230), (229, 230)]


def test_what_is_no_number_is_left_out():
    assert extremes((math.nan,) * 3, (230, 229, 1), (math.inf, 229, 1)) == [None, (229, 230), (229, 229)]
