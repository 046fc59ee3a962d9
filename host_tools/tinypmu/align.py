"""Time alignment without I/O: reports in, snapshots out in time order.

The streams themselves say what time it is, so they may carry any date and run at any speed. The
timeline belongs to the PMUs that agree, synchronised ones first; the computer's clock only breaks
ties. Order is broken in one case: when those PMUs step back together, the snapshots do too.
"""

import heapq
import math
import time
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from statistics import median_low

from tinypmu.report import Report, Snapshot

DEFAULT_WAIT_S = 0.1  # for live sources
DEFAULT_TOLERANCE_S = 0.001
YEAR_2001_S = 978_307_200  # clocks that were never set start in 1970 or 2000
_RECORDED_WAIT_S = 2.0  # nobody is kept waiting, and frames may have been held for their configuration
_MAX_JUMP_S = 5.0  # further from the timeline than this, a date is implausible
_SLOW_STEP_S = 1.5
_MAX_LEAD_S = 0.5  # a PMU further ahead than this must not make the others late
_SILENCE_S = 1.0  # a PMU unheard for this long, beyond the wait, is not waited for
_STEADY_REPORTS = 3  # this many in a row make a new date more than a glitch
_DELAY_MEMORY_S = 20.0  # over this time, a learnt delay fades to the present one
_MAX_PENDING = 4096
_MEMORY_REPORTS = 128
_MEMORY_INSTANTS = 1024
_LOOK_AHEAD_REPORTS = 100_000


@dataclass(slots=True)
class Strays:
    """The reports of one PMU that were set aside."""

    late: int = 0
    duplicate: int = 0
    off_grid: int = 0
    misdated: int = 0


@dataclass(slots=True)
class _Device:
    strays: Strays = field(default_factory=Strays)
    rate_hz: float = 0.0
    slack_s: float = 0.0  # two reporting periods
    heard_s: float = -math.inf  # on the caller's clock
    time_s: float = -math.inf  # of its last report on the timeline
    has_leapt: bool = False  # that report came after a gap, or has a wrong date
    synchronised: bool = False
    delay_s: float = 0.0  # of its last report, after the first for that instant
    awaited_delay_s: float = 0.0  # the recent worst that was worth a wait
    delay_heard_s: float = -math.inf
    accepted_s: deque[float] = field(default_factory=lambda: deque(maxlen=_MEMORY_REPORTS))
    # Its latest run of reports away from the timeline, in case the timeline moves there.
    astray: deque[Report] = field(default_factory=lambda: deque(maxlen=_MEMORY_REPORTS))

    @property
    def claimed_s(self) -> float:
        return self.astray[-1].time_s if self.astray else self.time_s

    def may_yet_send(self, time_s: float) -> bool:
        is_doubtful = self.has_leapt and self.time_s > time_s + _MAX_LEAD_S
        return (self.time_s < time_s or is_doubtful) and len(self.astray) < 2


class Aligner:
    """A snapshot leaves when every PMU that is sending has reached it, or `wait_s` after its first report.

    `now_s` is any steady clock. Reports of PMUs that are not in `pmus` are ignored. With `max_delay_s`,
    the wait grows by the delay of the slowest PMU that is no further behind than that.
    """

    def __init__(
        self,
        pmus: Iterable[int],
        wait_s: float = _RECORDED_WAIT_S,
        tolerance_s: float = DEFAULT_TOLERANCE_S,
        wall_clock: Callable[[], float] = time.time,
        max_delay_s: float = 0.0,
    ) -> None:
        self._devices = {pmu: _Device() for pmu in pmus}
        self.strays = {pmu: device.strays for pmu, device in self._devices.items()}
        self._least_wait_s, self._max_delay_s = wait_s, max_delay_s
        self.wait_s = wait_s + max_delay_s
        self._tolerance_s = tolerance_s
        self._wall_clock = wall_clock
        self._started_s = math.inf
        self._election_s = -math.inf
        self._begin_timeline(math.nan)

    def set_rate(self, pmu: int, rate_hz: float) -> None:
        """With its rate known, a PMU's reports are moved onto its grid, or counted as off it."""
        if device := self._devices.get(pmu):
            device.rate_hz = rate_hz
            device.slack_s = 2 / rate_hz if rate_hz else 0.0

    def expect_step(self, pmu: int, step_s: float) -> None:
        """For a PMU whose rate is not known: this long between two reports is no jump of its clock."""
        if (device := self._devices.get(pmu)) and not device.rate_hz:
            device.slack_s = 2 * step_s

    def delay_s(self, pmu: int) -> float:
        """How long after the first report of its instant the PMU's last one came."""
        return self._devices[pmu].delay_s

    @property
    def deadline_s(self) -> float:
        """When to call `poll` at the latest."""
        return self._deadlines[0][0] if self._deadlines else math.inf

    def add(self, report: Report, now_s: float) -> list[Snapshot]:
        device = self._devices.get(report.pmu)
        if device is None:
            return []
        time_s = report.time_s
        if not math.isfinite(time_s):
            device.strays.misdated += 1
            return []
        if now_s < self._started_s:
            self._started_s, self._timeline_s = now_s, time_s
        device.heard_s, device.synchronised = now_s, report.synchronised
        reach_s = _MAX_JUMP_S + device.slack_s
        if abs(time_s - device.time_s) > reach_s and not self._is_near_timeline(time_s, reach_s):
            return self._set_aside(device, report, now_s)
        if device.astray:
            device.astray.clear()
        self._place(device, report, now_s)
        return [] if self._awaited else self._release(now_s)

    def poll(self, now_s: float) -> list[Snapshot]:
        """The snapshots whose wait is over."""
        due_s = -math.inf
        while self._deadlines and self._deadlines[0][0] <= now_s:
            time_s = heapq.heappop(self._deadlines)[1]
            if time_s in self._pending:
                due_s = max(due_s, time_s)
        return self._release(now_s, due_s)

    def flush(self) -> list[Snapshot]:
        return self._release(math.inf, math.inf)

    def _begin_timeline(self, time_s: float) -> None:
        self._timeline_s = time_s
        self._opened_s: dict[float, float] = {}  # when the wait for each recent instant began
        self._released_s = -math.inf
        self._anyone_synchronised = False
        self._pending: dict[float, dict[int, Report]] = {}
        self._times_s: list[float] = []
        self._deadlines: list[tuple[float, float]] = []
        self._untimed: set[float] = set()
        self._awaited: set[int] | None = None  # by the oldest pending snapshot

    def _learn_delay(self, device: _Device, now_s: float) -> None:
        faded_s = device.awaited_delay_s * math.exp((device.delay_heard_s - now_s) / _DELAY_MEMORY_S)
        device.awaited_delay_s = max(faded_s, device.delay_s if device.delay_s <= self._max_delay_s else 0.0)
        device.delay_heard_s = now_s

    def _is_near_timeline(self, time_s: float, reach_s: float) -> bool:
        oldest_s = min(self._times_s[:1] + [self._timeline_s])
        return oldest_s - reach_s <= time_s <= self._timeline_s + reach_s

    def _sending(self, now_s: float) -> dict[int, _Device]:
        since_s = now_s - self.wait_s - _SILENCE_S
        return {
            pmu: device
            for pmu, device in self._devices.items()
            if max(device.heard_s, self._started_s) + device.slack_s >= since_s
        }

    def _place(self, device: _Device, report: Report, now_s: float) -> None:
        step_s, reach_s = report.time_s - device.time_s, _MAX_LEAD_S + device.slack_s
        if device.has_leapt and step_s < -reach_s and device.time_s in self._pending:
            self._withdraw(report.pmu, device.time_s)  # it has stepped back, so the leap was a wrong date
        device.has_leapt = reach_s < step_s < math.inf
        time_s = self._instant(device, report.time_s)
        if time_s is None:
            device.strays.off_grid += 1
            time_s = report.time_s
        elif time_s <= self._released_s:
            if time_s in device.accepted_s:
                device.strays.duplicate += 1
                return
            device.strays.late += 1
        else:
            device.time_s = time_s
            self._join(device, report, time_s, now_s)
        device.time_s = time_s
        device.delay_s = now_s - self._opened_s.get(time_s, now_s)
        if self._max_delay_s:
            self._learn_delay(device, now_s)
        if self._awaited and time_s >= self._times_s[0]:
            self._awaited.discard(report.pmu)

    def _instant(self, device: _Device, time_s: float) -> float | None:
        """The time of the snapshot that a report belongs to, or None if it is off the PMU's grid."""
        if device.rate_hz:
            grid_s = round(time_s * device.rate_hz) / device.rate_hz
            if abs(grid_s - time_s) > self._tolerance_s:
                return None
            time_s = grid_s
        if time_s in self._pending:
            return time_s
        index = bisect_left(self._times_s, time_s - self._tolerance_s)
        for known_s in (*self._times_s[index : index + 1], self._released_s):
            if abs(known_s - time_s) <= self._tolerance_s:
                return known_s
        return time_s

    def _join(self, device: _Device, report: Report, time_s: float, now_s: float) -> None:
        reports = self._pending.get(time_s)
        if reports is None:
            reports = self._pending[time_s] = {}
            insort(self._times_s, time_s)
            if time_s == self._times_s[0] or len(self._times_s) > _MAX_PENDING:
                self._awaited = None
            self._follow_majority(now_s)
            self._untimed.add(time_s)
        elif report.pmu in reports:
            device.strays.duplicate += 1
            return
        if time_s in self._untimed:
            if self._may_start_wait(device, time_s):
                self._untimed.remove(time_s)
                self._opened_s[time_s] = now_s
                if len(self._opened_s) > _MEMORY_INSTANTS:
                    del self._opened_s[next(iter(self._opened_s))]
                heapq.heappush(self._deadlines, (now_s + self.wait_s, time_s))
            elif not reports:
                heapq.heappush(self._deadlines, (now_s + self.wait_s + _MAX_JUMP_S, time_s))
        reports[report.pmu] = report
        device.accepted_s.append(time_s)

    def _follow_majority(self, now_s: float) -> None:
        sending = [d for d in self._sending(now_s).values() if d.time_s > -math.inf and not d.astray]
        synchronised = [device for device in sending if device.synchronised]
        self._anyone_synchronised = bool(synchronised)
        self._timeline_s = median_low(d.time_s + now_s - d.heard_s for d in synchronised or sending)
        if self._max_delay_s and now_s > self._started_s + self._max_delay_s:
            self.wait_s = self._least_wait_s + max(device.awaited_delay_s for device in sending)

    def _may_start_wait(self, device: _Device, time_s: float) -> bool:
        if self._anyone_synchronised and not device.synchronised:
            return False
        return time_s - self._timeline_s <= _MAX_LEAD_S or abs(time_s - self._wall_clock()) <= _MAX_LEAD_S

    def _withdraw(self, pmu: int, time_s: float) -> None:
        reports = self._pending[time_s]
        if reports.pop(pmu, None):
            self.strays[pmu].misdated += 1
        if not reports:
            del self._pending[time_s]
            self._times_s.remove(time_s)
            self._untimed.discard(time_s)
            self._awaited = None

    def _release(self, now_s: float, due_s: float = -math.inf) -> list[Snapshot]:
        snapshots = []
        while self._times_s:
            time_s = self._times_s[0]
            if time_s > due_s and len(self._times_s) <= _MAX_PENDING:
                if self._awaited is None:
                    sending = self._sending(now_s).items()
                    self._awaited = {pmu for pmu, d in sending if d.may_yet_send(time_s)}
                if self._awaited:
                    break
            self._released_s, self._awaited = self._times_s.pop(0), None
            self._untimed.discard(time_s)
            snapshots.append(Snapshot(time_s, self._pending.pop(time_s)))
        if not self._times_s:
            self._deadlines.clear()
        return snapshots

    def _set_aside(self, device: _Device, report: Report, now_s: float) -> list[Snapshot]:
        if not 0 < report.time_s - device.claimed_s <= _MAX_JUMP_S + device.slack_s:
            device.astray.clear()
        device.astray.append(report)
        device.strays.misdated += 1
        # An election looks at every PMU, so one that stays astray calls for it only now and then.
        is_news = len(device.astray) == _STEADY_REPORTS or (len(device.astray) == 1 and not device.accepted_s)
        if not is_news and (len(device.astray) < _STEADY_REPORTS or now_s < self._election_s + 0.1):
            return []
        self._election_s = now_s
        heard = [d for d in self._sending(now_s).values() if d.heard_s > -math.inf]
        movers = [d for d in heard if d.astray and abs(d.claimed_s - report.time_s) <= _MAX_JUMP_S]
        stayers = [d for d in heard if not d.astray]
        if self._rank(movers, report.time_s) <= self._rank(stayers, self._timeline_s):
            return []
        return self._move_timeline(movers, now_s)

    def _rank(self, devices: list[_Device], time_s: float) -> tuple[int, int, bool, bool]:
        is_today = abs(time_s - self._wall_clock()) <= _MAX_JUMP_S
        return sum(device.synchronised for device in devices), len(devices), is_today, time_s > YEAR_2001_S

    def _move_timeline(self, movers: list[_Device], now_s: float) -> list[Snapshot]:
        for pmu, device in self._sending(now_s).items():
            if not device.astray:  # outvoted
                for time_s in self._times_s[:]:
                    self._withdraw(pmu, time_s)
        snapshots = self.flush()
        reports = sorted((report for device in movers for report in device.astray), key=lambda r: r.time_s)
        self._begin_timeline(reports[0].time_s)
        for device in self._devices.values():
            device.time_s = -math.inf
        for device in movers:
            device.strays.misdated -= len(device.astray)
            device.astray.clear()
        for report in reports:
            self._place(self._devices[report.pmu], report, now_s)
        return snapshots + self._release(now_s)


def align(
    reports: Iterable[Report], pmus: Iterable[int] | Aligner, wait_s: float = _RECORDED_WAIT_S
) -> Iterator[Snapshot]:
    """Align the recorded reports of `pmus`, which are roughly in time order.

    The wait counts in the reports' own time. Pass an Aligner to read its `strays` afterwards.
    """
    aligner = pmus if isinstance(pmus, Aligner) else Aligner(pmus, wait_s)
    now_s = 0.0
    last_s: dict[int, float] = {}
    heard_s: dict[int, float] = {}
    for report in _with_steps_expected(iter(reports), aligner):
        # Time passes when the same PMU speaks twice; a jump in its dates counts as one short step.
        step_s = min(max(report.time_s - last_s.get(report.pmu, math.inf), 0.0), _MAX_LEAD_S)
        last_s[report.pmu] = report.time_s
        now_s = max(now_s, heard_s.get(report.pmu, now_s) + step_s)
        heard_s[report.pmu] = now_s
        yield from aligner.add(report, now_s)
        if now_s >= aligner.deadline_s:
            yield from aligner.poll(now_s)
    yield from aligner.flush()


def _with_steps_expected(reports: Iterator[Report], aligner: Aligner) -> Iterator[Report]:
    """A file may not state its rate. A long step is the rate, and no jump, if the PMU's next is long too."""
    ahead: deque[Report] = deque()
    last_s: dict[int, float] = {}
    is_slow: dict[int, bool] = {}
    previous_s = math.nan

    def next_date_s(pmu: int) -> float | None:
        found = next((each for each in ahead if each.pmu == pmu), None)
        while not found and len(ahead) < _LOOK_AHEAD_REPORTS and (each := next(reports, None)):
            ahead.append(each)
            found = each if each.pmu == pmu else None
        return found.time_s if found else None

    while report := ahead.popleft() if ahead else next(reports, None):
        pmu, time_s = report.pmu, report.time_s
        step_s = time_s - last_s.get(pmu, previous_s)
        if step_s > _MAX_JUMP_S and pmu in aligner.strays:
            next_s = next_date_s(pmu)
            is_slow[pmu] = is_slow.get(pmu, True) if next_s is None else next_s - time_s > _SLOW_STEP_S
            aligner.expect_step(pmu, step_s * is_slow[pmu])
        elif 0 < step_s < _SLOW_STEP_S and pmu in last_s and is_slow.get(pmu, True):
            is_slow[pmu] = False
            aligner.expect_step(pmu, 0.0)
        last_s[pmu] = previous_s = time_s
        yield report
