"""The three-bus grid behind the fixtures. Its voltages are chosen, and the rest follows by Ohm's law."""

import csv
from pathlib import Path

import numpy as np
import pytest

FIXTURES = Path(__file__).parent / "fixtures"
EPOCH, RATE, STEPS, FREQ_HZ = 1_797_000_000, 50, 20, 50.1
BASE_MVA, BASE_VOLTS = 10, 20e3 / 3**0.5
BASE_AMPERES = BASE_MVA * 1e6 / 3 / BASE_VOLTS
VOLTAGE_PU = np.array([1.02, 1.01, 1.0]) * np.exp(1j * np.radians([0, -0.8, -1.5]))
BRANCHES = [(1, 2, 0.02 + 0.06j), (1, 2, 0.03 + 0.1j), (2, 3, 0.03 + 0.08j)]
FLOW_PU = [(VOLTAGE_PU[a - 1] - VOLTAGE_PU[b - 1]) / z for a, b, z in BRANCHES]
PHASOR_COLUMNS = ["time", "pmu", "channel", "magnitude", "angle_deg", "freq_hz", "rocof_hz_s", "stat"]
STATE_COLUMNS = ["time", "bus", "vm_pu", "va_deg", "vm_sigma_pu", "va_sigma_deg", "clock_error_us", "flag"]


def step_of(time_s):
    return round((float(time_s) - EPOCH) * RATE)


def turn(step):
    return np.exp(2j * np.pi * (FREQ_HZ - 50) * step / RATE)


def phasors(pmu, step):
    """PMU 7 is at bus 1. PMU 9 is at bus 3, behind transformers that halve volts and double amperes."""
    if pmu == 7:
        values = VOLTAGE_PU[0] * BASE_VOLTS, FLOW_PU[0] * BASE_AMPERES, FLOW_PU[1] * BASE_AMPERES
    else:
        values = VOLTAGE_PU[2] * BASE_VOLTS / 2, *[-FLOW_PU[2] * BASE_AMPERES * 2] * 2
    return dict(zip(("V1", "I1", "I1_2"), (value * turn(step) for value in values), strict=True))


def assert_reports(reports, steps=range(STEPS), pmus=(7, 9), rel=1e-5):
    reports = list(reports)
    assert sorted((step_of(r.time_s), r.pmu) for r in reports) == [(s, p) for s in steps for p in pmus]
    for report in reports:
        assert report.time_s == pytest.approx(EPOCH + step_of(report.time_s) / RATE, rel=0, abs=2e-6)
        assert report.phasors == pytest.approx(phasors(report.pmu, step_of(report.time_s)), rel=rel)
        assert report.freq_hz == pytest.approx(FREQ_HZ, abs=1e-4)
        assert report.valid and report.synchronised


def rows(text, columns):
    """Columns may be added, but only after the released ones."""
    reader = csv.DictReader(text.splitlines())
    assert reader.fieldnames[: len(columns)] == columns
    return list(reader)


def polar(magnitude, angle_deg):
    return float(magnitude) * np.exp(1j * np.radians(float(angle_deg)))


def assert_phasor_csv(text, pmus=(7, 9)):
    found = rows(text, PHASOR_COLUMNS)
    assert sorted((step_of(row["time"]), int(row["pmu"]), row["channel"]) for row in found) == [
        (step, pmu, name) for step in range(STEPS) for pmu in pmus for name in sorted(phasors(pmu, 0))
    ]
    for row in found:
        true = phasors(int(row["pmu"]), step_of(row["time"]))[row["channel"]]
        assert polar(row["magnitude"], row["angle_deg"]) == pytest.approx(true, rel=1e-4)
        assert float(row["freq_hz"]) == pytest.approx(FREQ_HZ, abs=1e-4)
        assert (float(row["rocof_hz_s"]), row["stat"]) == (0, "0x0000")


def assert_state_csv(text):
    found = rows(text, STATE_COLUMNS)
    assert [(step_of(row["time"]), row["bus"]) for row in found] == [
        (step, bus) for step in range(STEPS) for bus in "123"
    ]
    for row in found:
        true = VOLTAGE_PU[int(row["bus"]) - 1] * turn(step_of(row["time"]))
        assert polar(row["vm_pu"], row["va_deg"]) == pytest.approx(true, abs=1e-3)
        assert float(row["vm_sigma_pu"]) > 0 and float(row["va_sigma_deg"]) > 0
        assert abs(float(row["clock_error_us"] or 0)) < 3
