"""Watching one source: counts for each PMU, and remarks on what looks wrong."""

import math
import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from tinypmu.c37118 import ConfigurationFrame, DataFrame, Discarded, Event, UnreadFrame
from tinypmu.c37118.data import is_absent
from tinypmu.errors import UserError
from tinypmu.links.conversation import SILENCE_S
from tinypmu.links.statistics import PmuStatistics, Tally
from tinypmu.phasors.wiring_check import WiringCheck
from tinypmu.report import Report
from tinypmu_edge import status


class Monitor:
    """With `id_code`, only that PMU or that stream is watched."""

    def __init__(self, name: str, is_live: bool, id_code: int | None, note: Callable[[str], None]) -> None:
        self._name, self._is_live, self._id_code, self._note = name, is_live, id_code, note
        self._tallies: dict[int, Tally] = {}
        self._others: set[int] = set()
        self._checks: dict[int, WiringCheck] = {}
        self._silent: set[int] = set()
        self._started_s = time.monotonic()
        self._damaged_bytes = 0
        self._unread: Counter[str] = Counter()
        self._first_s: float | None = None
        self._has_explained_wait = not (is_live and sys.stderr.isatty())

    @property
    def has_data(self) -> bool:
        return self._first_s is not None

    def has_run_for(self, seconds: float, event: Event | None) -> bool:
        """Since the first report: by the computer's clock if live, else by the date of `event`."""
        if self._first_s is None:
            return False
        if self._is_live:
            return time.monotonic() - self._first_s >= seconds
        dated = event.reports[:1] if type(event) is DataFrame else []
        return any(report.time_s - self._first_s >= seconds - 1e-5 for report in dated)

    def take(self, event: Event | None) -> list[Report]:
        """Return the reports in the event that are being watched."""
        if type(event) is DataFrame:
            return self._count(event)
        if type(event) is ConfigurationFrame and event.in_force:
            self._configure(event)
        elif type(event) is UnreadFrame:
            self._unread[event.reason.partition(":")[0]] += 1
        elif type(event) is Discarded and (self.has_data or not self._is_live):
            # Before its first frame, a live link is joined at an arbitrary byte.
            if self._is_live and not self._damaged_bytes:
                self._note(
                    f"damaged frames from {self._name}; look for noise on the line, or lower the baud rate"
                )
            self._damaged_bytes += event.byte_count
        elif not (self.has_data or self._has_explained_wait) and self._waited_s() > SILENCE_S + 1:
            self._has_explained_wait = True  # silence would have ended the wait by now
            self._note(
                "waiting for the configuration, which a PMU that takes no commands sends once a minute"
            )
        return []

    def _waited_s(self) -> float:
        return time.monotonic() - self._started_s

    def _configure(self, frame: ConfigurationFrame) -> None:
        for pmu in frame.configuration.pmus:
            if self._id_code not in (None, pmu.pmu, frame.stream_id):
                self._others.add(pmu.pmu)
                continue
            tally = self._tallies.setdefault(pmu.pmu, Tally(pmu.pmu))
            if tally.configuration not in (None, pmu):
                self._note(f"PMU {pmu.pmu} has changed its configuration")
            if tally.configuration != pmu:
                names, note = [channel.name for channel in pmu.phasors], partial(self._note_on, pmu.pmu)
                self._checks[pmu.pmu] = WiringCheck(names, pmu.nominal_hz, note)
            tally.configuration, tally.rate_hz = pmu, frame.configuration.rate_hz

    def _meet(self, reports: list[Report]) -> None:
        """A phasor CSV has no configuration, so its reports introduce their PMUs."""
        for report in reports:
            if self._id_code not in (None, report.pmu):
                self._others.add(report.pmu)
                continue
            if report.pmu not in self._tallies:
                self._tallies[report.pmu] = Tally(report.pmu)
                note = partial(self._note_on, report.pmu)
                self._checks[report.pmu] = WiringCheck(list(report.phasors), math.nan, note)
            self._tallies[report.pmu].learn_rate(report)

    def _note_on(self, pmu: int, remark: str) -> None:
        self._note(f"PMU {pmu}: {remark}")

    def _count(self, frame: DataFrame) -> list[Report]:
        if not frame.raw:
            self._meet(frame.reports)
        reports = [
            report for report in frame.reports if report.pmu in self._tallies and not is_absent(report)
        ]
        for report in reports:
            if self._first_s is None:
                self._first_s = time.monotonic() if self._is_live else report.time_s
            tally = self._tallies[report.pmu]
            told = len(tally.remarks)
            tally.add(report, time.time() if self._is_live else None)
            for remark in tally.remarks[told:]:
                self._note_on(report.pmu, remark)
            self._checks[report.pmu].take(report)
        if not self._tallies and self._is_live and self._waited_s() > SILENCE_S:
            self.finish()
        return reports

    def statistics(self) -> list[PmuStatistics]:
        """Also remarks on a PMU that has fallen silent or returned since the last call."""
        if not self._is_live:
            return [replace(tally.statistics(None), state="ended") for tally in self._tallies.values()]
        pmus = [tally.statistics(time.time()) for tally in self._tallies.values()]
        silent = {pmu.pmu for pmu in pmus if pmu.state == "silent"}
        for pmu in silent - self._silent:
            self._note(f"PMU {pmu} has fallen silent; check its power and its link")
        for pmu in self._silent - silent:
            self._note(f"PMU {pmu} is back")
        self._silent = silent
        return pmus

    def other_channels(self) -> list[str]:
        """The analogs and digitals of the PMUs watched, without those in which tinypmu describes itself."""
        pmus = filter(None, (tally.configuration for tally in self._tallies.values()))
        names = (c.name for pmu in pmus for channels in (pmu.analogs, pmu.digital_bits) for c in channels)
        return [name for name in dict.fromkeys(names) if name not in status.ANALOGS]

    def finish(self) -> None:
        if not self._tallies and self._others:
            others = ", ".join(map(str, sorted(self._others)[:12]))
            raise UserError(f"{self._name} has no PMU {self._id_code}; choose --id from {others}")
        if self._damaged_bytes:
            self._note(f"skipped {self._damaged_bytes} bytes that were damaged or cut off")
        for reason, count in self._unread.items():
            self._note(f"skipped {count} frames: {reason}")
