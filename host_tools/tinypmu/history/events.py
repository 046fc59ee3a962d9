"""The events of a recording or a live source, and their CSV."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from tinypmu.c37118 import ConfigurationFrame, DataFrame
from tinypmu.c37118.data import is_absent
from tinypmu.errors import Note, print_note
from tinypmu.history.recording import Recording
from tinypmu.history.table import pmu_set
from tinypmu.history.window import Moment, Window
from tinypmu.links.reading import read_events
from tinypmu.phasors.events import Detector, PmuEvent, Thresholds
from tinypmu.phasors.phasor_csv import name_cell
from tinypmu.report import utc
from tinypmu.site import Site, load_site, read_toml

HEADER = "start,end,pmu,kind,channel,value,unit,amplitude,amplitude_unit,damping_percent"

_LEAD_S, _TRAIL_S = 90.0, 30.0  # read around a window, to know the level before an event and how it ends
_MISDATED_S = 30 * 86_400
_POLL_S = 0.5
_LASTING_S = 3.0
_DECIMALS = {"%": 1, "Hz": 4, "Hz/s": 3, "degrees": 2, "s": 3, "": 0}
_MAX_SITE_BYTES = 8 << 20


def site_for_events(path: str | Path | None) -> Site | None:
    """A file that holds nothing but the [events] table will do."""
    if path is None:
        return None
    values = read_toml(Path(path), "site file", _MAX_SITE_BYTES)
    if list(values) == ["events"] and isinstance(values["events"], dict):
        return Site((), options=values, path=Path(path))
    return load_site(path)


def find_events(
    source: str | Path,
    start: Moment = None,
    end: Moment = None,
    pmus: int | Iterable[int] | None = None,
    site: str | Path | None = None,
) -> list[PmuEvent]:
    """The events of a recording that overlap the stretch from `start` to `end`, in order of their start.

    The arguments are those of `read`, and the site file with the thresholds.
    """
    window, settings = Window.of(start, end), site_for_events(site)
    thresholds = Thresholds.of(settings) if settings else Thresholds()
    detector = Detector(thresholds)
    recording = Recording(source, window, pmu_set(pmus), settings, margins_s=(_LEAD_S, _TRAIL_S))
    spans_s: dict[int, tuple[float, float]] = {}
    for block in recording.blocks():
        detector.feed_block(block)
        first_s, last_s = spans_s.get(block.pmu, (math.inf, -math.inf))
        spans_s[block.pmu] = min(first_s, block.time_s[0]), max(last_s, block.time_s[-1])
    found = detector.flush()
    untimed = {event.pmu for event in found if event.kind == "unsynchronised"}
    found += _open_gaps(recording, spans_s, untimed, thresholds.gap_s)
    # A folder may hold a copy of some of its own frames.
    events = {event for event in found if window.touches(event.start_s, event.end_s)}
    return sorted(events, key=lambda event: (event.start_s, event.pmu, event.kind, event.channel))


def _open_gaps(
    recording: Recording, spans_s: dict[int, tuple[float, float]], untimed: set[int], least_s: float
) -> Iterator[PmuEvent]:
    """Gaps with an end that the detector never saw: outside of what was read, or not in the recording."""
    for pmu in spans_s.keys() | recording.beyond_s.keys():
        before_s, after_s = recording.beyond_s.get(pmu, (-math.inf, math.inf))
        gaps = [(before_s, after_s)]
        if pmu in spans_s:
            first_s, last_s = spans_s[pmu]
            if after_s == math.inf and pmu not in untimed:  # it fell silent for good, and others went on
                timed = (span_s for other, span_s in spans_s.items() if other not in untimed)
                after_s = max(end_s for start_s, end_s in timed if start_s <= last_s)
            gaps = [(before_s, first_s), (last_s, after_s)]
        for start_s, end_s in gaps if recording.pmus is None or pmu in recording.pmus else ():
            if max(least_s, _LASTING_S) < end_s - start_s < _MISDATED_S:
                yield PmuEvent(float(start_s), float(end_s), pmu, "gap", "", float(end_s - start_s), "s")


def follow_events(
    source: str, window: Window, pmus: list[int] | None, site: Site | None, note: Note = print_note
) -> Iterator[PmuEvent]:
    """Each event of a live source when it has ended. A lasting one is noted while it goes on.

    Whatever stops the source, the events in progress come out first.
    """
    detector = Detector(Thresholds.of(site) if site else None)
    try:
        yield from _within(window, _follow(detector, source, window, pmus, note))
    except (Exception, KeyboardInterrupt):
        yield from _within(window, detector.flush())
        raise
    yield from _within(window, detector.flush())


def _within(window: Window, events: Iterable[PmuEvent]) -> Iterator[PmuEvent]:
    return (event for event in events if window.touches(event.start_s, event.end_s))


def _follow(
    detector: Detector, source: str, window: Window, pmus: list[int] | None, note: Note
) -> Iterator[PmuEvent]:
    polled_s, told, past_the_end = time.monotonic(), set[tuple[int, str, float]](), 0
    id_code = pmus[0] if pmus and len(pmus) == 1 else None
    with closing(read_events(source, id_code=id_code, idle_s=_POLL_S)) as frames:
        for frame in frames:
            if isinstance(frame, ConfigurationFrame) and frame.in_force:
                for configuration in frame.configuration.pmus:
                    detector.describe(configuration)
            for report in frame.reports if isinstance(frame, DataFrame) else ():
                if (pmus is None or report.pmu in pmus) and not is_absent(report):
                    detector.feed(report)
            if isinstance(frame, DataFrame) and frame.reports:
                past_the_end = past_the_end + 1 if frame.reports[0].time_s >= window.end_s else 0
                if past_the_end > 2:  # a frame or two may be misdated
                    return
            if (now_s := time.monotonic()) - polled_s > _POLL_S:
                polled_s = now_s
                yield from detector.poll(now_s)
                lasting = {(e.pmu, e.kind, e.start_s): e for e in _within(window, detector.in_progress())}
                told &= lasting.keys()
                for key, event in lasting.items():
                    if key not in told and event.end_s - event.start_s > _LASTING_S:
                        told.add(key)
                        note(f"going on since {plain_line(event)}")


def csv_line(event: PmuEvent) -> str:
    cells = [
        f"{event.start_s:.6f}",
        f"{event.end_s:.6f}",
        str(event.pmu),
        event.kind,
        name_cell(event.channel),
    ]
    cells += [f"{event.value:z.{_DECIMALS[event.unit]}f}", event.unit]
    cells += ["" if event.amplitude is None else f"{event.amplitude:.2f}", event.amplitude_unit]
    return ",".join([*cells, "" if event.damping_percent is None else f"{event.damping_percent:z.1f}"])


def plain_line(event: PmuEvent) -> str:
    return f"{utc(event.start_s)} UTC  PMU {event.pmu}  {event.summary}"
