"""A picture of a stretch of a recording. Each line keeps its extremes, however long the stretch."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from tinypmu.history.export import Table
from tinypmu.phasors.block import wrapped_deg
from tinypmu.phasors.spool import Rows, taken
from tinypmu.phasors.wide_layout import ANGLE_SUFFIX, MAGNITUDE_SUFFIX
from tinypmu_edge import status

_BINS = 2000
_COLOURS = ("#000000", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#999999")
_STYLES = ("-", "--")
_LEAST_SPAN = 1e-4  # of the values
_MOST_LABELS = 16
_MOST_LINES = 200  # in a panel
_SECONDS_UP_TO = 600  # a longer stretch is labelled with the time of day
_VOLTAGE, _CURRENT, _FREQUENCY, _ROCOF = (
    "Voltage (V RMS)",
    "Current (A RMS)",
    "Frequency (Hz)",
    "ROCOF (Hz/s)",
)
_ANGLE, _ANALOG, _STATE = "Angle (°)", "Analogs", ""
_HEIGHTS = {_VOLTAGE: 2.6, _CURRENT: 1.9, _ANGLE: 1.6, _FREQUENCY: 2.1, _ROCOF: 1.5, _ANALOG: 1.6}


@dataclass
class _Trace:
    """The first time, and the least and greatest value, in each bin."""

    time_s: np.ndarray = field(default_factory=lambda: np.full(_BINS, np.nan))
    low: np.ndarray = field(default_factory=lambda: np.full(_BINS, np.nan))
    high: np.ndarray = field(default_factory=lambda: np.full(_BINS, np.nan))

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """With a break where reports are missing."""
        filled = ~np.isnan(self.time_s)
        time_s, low, high = self.time_s[filled], self.low[filled], self.high[filled]
        step_s = np.diff(time_s)
        breaks = np.flatnonzero(step_s > 2.5 * np.median(step_s)) + 1 if len(step_s) else np.arange(0)
        values = np.column_stack([low, high]).ravel()
        return np.insert(time_s.repeat(2), 2 * breaks, np.nan), np.insert(values, 2 * breaks, np.nan)


class _Traces:
    def __init__(self, table: Table) -> None:
        self.first_s, last_s = table.main_span_s()
        self.seconds = max(last_s - self.first_s, 1e-3)
        self._columns = table.columns
        self.pmus = sorted(table.columns.channels)
        self.panels: dict[str, dict[str, _Trace]] = defaultdict(dict)
        self.strays = 0
        for rows in table:
            is_inside = (rows["time"] > self.first_s - 1e-6) & (rows["time"] < last_s + 1e-6)
            self.strays += int((~is_inside).sum())
            self._add(taken(rows, is_inside))

    def _add(self, rows: Rows) -> None:
        reference = None
        for pmu in self.pmus:
            own = taken(rows, rows["pmu"] == pmu)
            series = self._series(pmu, own)
            if len(self.pmus) > 1:  # angles turn together, and their differences are what matters
                reference = reference or (own["time"], series[_ANGLE].get("", own["time"] * np.nan))
                series[_ANGLE] = {n: _relative(own["time"], v, *reference) for n, v in series[_ANGLE].items()}
            if len(own["time"]):
                self._bin(pmu, own["time"] - self.first_s, series)

    def _series(self, pmu: int, rows: Rows) -> dict[str, dict[str, np.ndarray]]:
        """Of several PMUs, only the first voltage and current of each are drawn."""
        channels, count = self._columns.channels[pmu], None if len(self.pmus) == 1 else 1
        voltages = channels.voltages
        currents = [name for name in channels.phasors if name not in voltages]

        def shown(names: dict[str, str]) -> dict[str, np.ndarray]:
            return {
                label: np.where(rows["valid"], rows[n], np.nan) for label, n in names.items() if n in rows
            }

        states = {name: rows[name] for name, *_ in channels.bits if name in rows}
        flags = {
            "invalid": ~rows["valid"],
            "predicted": rows["predicted"],
            "unsynchronised": ~rows["synchronised"],
        }
        return {
            _VOLTAGE: shown({name: name + MAGNITUDE_SUFFIX for name in voltages[:count]}),
            _CURRENT: shown({name: name + MAGNITUDE_SUFFIX for name in currents[:count]}),
            _ANGLE: shown({"": next(iter(voltages or currents), "") + ANGLE_SUFFIX}),
            _FREQUENCY: shown({"": "freq_hz"}),
            _ROCOF: shown({"": "rocof_hz_s"}),
            _ANALOG: shown({name: name for name in channels.analogs if name not in status.ANALOGS}),
            _STATE: states | flags,
        }

    def _bin(self, pmu: int, time_s: np.ndarray, series: dict[str, dict[str, np.ndarray]]) -> None:
        bins = (time_s / self.seconds * _BINS).astype(int).clip(0, _BINS - 1)
        firsts = np.flatnonzero(np.diff(bins, prepend=-1))
        bins = bins[firsts]
        for panel, named in series.items():
            traces = self.panels[panel]
            for name, values in named.items():
                label = name if len(self.pmus) == 1 else f"PMU {pmu} {name}".strip()
                values = np.where(np.isfinite(values), values, np.nan)
                is_blank = not (values == 1).any() if panel == _STATE else np.isnan(values).all()
                if label not in traces and (is_blank or len(traces) >= _MOST_LINES):
                    continue
                trace = traces.get(label) or traces.setdefault(label, _Trace())
                trace.time_s[bins] = np.fmin(trace.time_s[bins], time_s[firsts])
                trace.low[bins] = np.fmin(trace.low[bins], np.fmin.reduceat(values, firsts))
                trace.high[bins] = np.fmax(trace.high[bins], np.fmax.reduceat(values, firsts))


def _relative(
    time_s: np.ndarray, angle_deg: np.ndarray, known_s: np.ndarray, known_deg: np.ndarray
) -> np.ndarray:
    if not len(known_s):
        return angle_deg * np.nan
    rows = known_s.searchsorted(time_s - 1e-4).clip(0, len(known_s) - 1)
    return np.where(abs(known_s[rows] - time_s) < 1e-4, wrapped_deg(angle_deg - known_deg[rows]), np.nan)


def draw(table: Table, file: BinaryIO) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure_of(table).savefig(file, format="png", dpi=110)


def figure_of(table: Table) -> Figure:
    traces = _Traces(table)
    if traces.strays:
        table.recording.note(f"{traces.strays:,} reports with far-off dates are not drawn")
    heights = {name: height for name, height in _HEIGHTS.items() if traces.panels[name]}
    if states := dict(list(traces.panels[_STATE].items())[:_MOST_LABELS]):
        heights[_STATE] = 0.3 + 0.22 * len(states)
    heights = heights or {_VOLTAGE: 2.6}
    figure = Figure(figsize=(11, 1 + sum(heights.values())), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=[*heights.values()])[
        :, 0
    ]

    is_long = traces.seconds > _SECONDS_UP_TO
    origin, scale = (traces.first_s / 86_400, 1 / 86_400) if is_long else (traces.first_s % 1, 1.0)
    for panel, name in zip(panels, heights, strict=True):
        if name == _STATE:
            _draw_states(panel, states, origin, scale, traces.seconds / _BINS)
        else:
            _draw_lines(panel, name, traces, origin, scale)
        panel.grid(alpha=0.3)
    start = f"{datetime.fromtimestamp(traces.first_s // 1, UTC):%Y-%m-%d %H:%M:%S} UTC"
    panels[-1].set(xlim=(origin, origin + scale * traces.seconds), xlabel=f"Seconds after {start}")
    if is_long:
        panels[-1].xaxis.set_major_locator(locator := AutoDateLocator(UTC))
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, UTC))
        panels[-1].set_xlabel("UTC")
    whose = f"PMU {traces.pmus[0]}" if len(traces.pmus) == 1 else f"{len(traces.pmus)} PMUs"
    name = table.recording.path.resolve().name.encode(errors="replace").decode()
    figure.suptitle(f"{name}: {whose}", parse_math=False)
    return figure


def _draw_lines(panel: Axes, name: str, traces: _Traces, origin: float, scale: float) -> None:
    lines = []
    for number, trace in enumerate(traces.panels[name].values()):
        time_s, values = trace.points()
        style = _STYLES[number // len(_COLOURS) % len(_STYLES)]
        # A line would cross the panel where an angle wraps, and would not show a lone report.
        marker = "." if name == _ANGLE or len(values) < 200 else ""
        lines += panel.plot(
            *(origin + scale * time_s, values, marker + ("" if name == _ANGLE else style)),
            color=_COLOURS[number % len(_COLOURS)],
            linewidth=0.9,
            markersize=2,
        )
    low, high = panel.get_ylim()
    if high - low < (least := _LEAST_SPAN * abs(high)):  # or it would show the rounding of floats
        panel.set_ylim(low - least / 2, high + least / 2)
    is_relative = name == _ANGLE and len(traces.pmus) > 1
    panel.set_ylabel(f"Angle from PMU {traces.pmus[0]} (°)" if is_relative else name)
    panel.ticklabel_format(axis="y", useOffset=False)
    labels = list(traces.panels[name])
    is_told = name in (_ANGLE, _FREQUENCY, _ROCOF) and len(labels) == len(traces.panels[_VOLTAGE])
    if any(labels) and len(labels) <= _MOST_LABELS and not is_told:
        legend = panel.legend(
            lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small",
            ncols=1 + (len(labels) > 8),
        )  # fmt: skip
        for text in legend.get_texts():
            text.set_parse_math(False)


def _draw_states(panel: Axes, states: dict[str, _Trace], origin: float, scale: float, bin_s: float) -> None:
    """A lane for each digital channel or flag that is ever set."""
    for lane, trace in enumerate(states.values()):
        known_s = trace.time_s[~np.isnan(trace.time_s)]
        width_s = max(np.median(np.diff(known_s)) if len(known_s) > 1 else 0, 2 * bin_s)
        bars = [(origin + scale * time_s, scale * width_s) for time_s in trace.time_s[trace.high == 1]]
        panel.broken_barh(bars, (lane - 0.35, 0.7), color=_COLOURS[6], linewidth=0.3)
    panel.set_yticks(range(len(states)), list(states), parse_math=False, fontsize="small")
    panel.set_ylim(len(states) - 0.4, -0.6)
