"""The terminal's table and plain lines."""

from dataclasses import replace

from rich.console import Console

from stream_support import EPOCH, stream
from tinypmu.c37118 import DigitalWord, PhasorChannel
from tinypmu.c37118.data import ReportWithDigitals
from tinypmu.links import PmuStatistics
from tinypmu.views.pmus import phasor_table, plain_line, pmu_table

WORD = DigitalWord(("[red]TRIP", "BREAKER", *[""] * 14))
(SINGLE_PHASE,) = stream(7, names=["VA", PhasorChannel("IA", is_current=True)], digitals=(WORD,)).pmus
ANALOGS = {"MW": 1.5, "FRAMES_DROPPED": 0}
REPORT = ReportWithDigitals(
    EPOCH, 7, {"VA": 230, "IA": 5j}, 50, 0, 0, ANALOGS, (2,), bits=SINGLE_PHASE.digital_bits
)
PMU = PmuStatistics(7, state="streaming", last=REPORT, received=10, configuration=SINGLE_PHASE)


def drawn(table):
    console = Console(width=100, color_system=None)
    with console.capture() as capture:
        console.print(table)
    return " ".join(capture.get().split())


def test_a_single_phase_with_its_analogs_and_digitals():
    line, table = plain_line(PMU), drawn(phasor_table(PMU))
    assert "VA 230.00 at 0.00 deg" in line and line.endswith("locked, MW = 1.5, [red]TRIP = 0, BREAKER = 1")
    assert all(
        text in table
        for text in ("VA 230.00 V 0.00", "IA 5.0000 A 90.00", "MW 1.5", "[red]TRIP 0", "BREAKER 1")
    )
    assert "predicted" not in line + table


def test_predictions_are_named_and_counted():
    pmu = replace(PMU, last=replace(REPORT, stat=0x0200), predicted=3)
    assert plain_line(pmu).startswith("PMU 7: predicted, 10 reports, 100.0 % complete, 3 predicted")
    assert "UTC (predicted), VA" in plain_line(replace(pmu, state="ended"))
    assert "7 predicted 50.0000" in drawn(pmu_table([pmu])) and "predicted, not measured" in drawn(
        phasor_table(pmu)
    )
