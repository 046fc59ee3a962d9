"""What a dashboard is told, as plain values. None stands for whatever is not known to be true."""

import cmath
import math
from typing import Any

from tinypmu.links.statistics import PmuStatistics
from tinypmu.phasors.events import PmuEvent
from tinypmu.report import Report

Values = dict[str, Any]


def _number(value: float | None, digits: int = 7) -> float | None:
    """Seven digits are all that a frame's float holds."""
    return float(f"{value:.{digits}g}") if value is not None and math.isfinite(value) else None


def reading(report: Report) -> Values:
    """An invalid report keeps its flags and its channels' names, and has no values."""
    trust = 1 if report.valid else math.nan
    has_signal = report.valid and (any(report.phasors.values()) or not report.phasors)
    states = report.digital_states
    return {
        "valid": report.valid,
        "synchronised": report.synchronised,
        "predicted": report.predicted,
        "stat": report.stat,
        "freq_hz": _number(report.freq_hz) if has_signal else None,
        "rocof_hz_s": _number(report.rocof_hz_s) if has_signal else None,
        "phasors": {name: _polar(phasor * trust) for name, phasor in report.phasors.items()},
        "analogs": {name: _number(value * trust) for name, value in report.analogs.items()},
        "digitals": {name: int(is_set) if report.valid else None for name, is_set in states.items()},
    }


def _polar(phasor: complex) -> Values:
    magnitude = _number(math.hypot(phasor.real, phasor.imag))
    return {
        "magnitude": magnitude,
        "angle_deg": _number(math.degrees(cmath.phase(phasor))) if magnitude else None,
    }


def health(pmu: PmuStatistics, records_lost: int) -> Values:
    report = pmu.last if pmu.state == "streaming" else None
    return {
        "state": pmu.state,
        "problem": pmu.problem,
        "valid": report and report.valid,
        "synchronised": report and report.synchronised,
        "time_uncertainty_us": report and _number(report.time_uncertainty_us, 3),
        "latency_s": report and _number(pmu.latency_s, 4),
        "completeness": _number(pmu.completeness) if pmu.last else None,
        "received": pmu.received,
        "missing": pmu.missing,
        "late": pmu.late,
        "records_lost": records_lost,
    }


def happening(event: PmuEvent, is_ongoing: bool) -> Values:
    return {
        "kind": event.kind,
        "channel": event.channel,
        "value": _number(event.value),
        "unit": event.unit,
        "duration_s": round(event.end_s - event.start_s, 4),
        "ongoing": is_ongoing,
        "amplitude": _number(event.amplitude),
        "amplitude_unit": event.amplitude_unit or None,
        "damping_percent": _number(event.damping_percent),
        "text": event.summary,
    }
