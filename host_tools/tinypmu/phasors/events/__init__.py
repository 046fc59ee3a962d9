"""Finds what happened in a PMU's reports, live or recorded. See docs/history.md."""

from tinypmu.phasors.events.detector import Detector
from tinypmu.phasors.events.event import GRID_KINDS, KINDS, PmuEvent
from tinypmu.phasors.events.thresholds import Thresholds

__all__ = ["GRID_KINDS", "KINDS", "Detector", "PmuEvent", "Thresholds"]
