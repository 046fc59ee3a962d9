"""A picture of a replay: waveform, magnitude, angle, frequency and gaps. Its memory does not grow."""

import cmath
import io
import math
import warnings
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tinypmu.errors import UserError
from tinypmu.report import Report
from tinypmu.waveforms.channels.wiring import Wiring
from tinypmu.waveforms.recording import MIN_RATE_HZ, Samples

_FORMATS = (".png", ".svg", ".pdf")
_BINS = 4000
_PHASE_COLOURS = ("#0072b2", "#e69f00", "#009e73")  # told apart with any colour vision
_GAP_COLOUR = "#d55e00"
_BEYOND_THE_FONT = "\u0530"  # matplotlib's own has Latin, Greek and Cyrillic
_FIRST_DATE_S, _LAST_DATE_S = 1e8, 2**32  # other times are a count from the start, not a date


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise UserError(f"cannot draw {path}; end its name in {', '.join(_FORMATS)}")
    if path.is_dir() or not path.parent.is_dir():
        raise UserError(f"cannot write {path}; name a file in a folder that exists")


class _Envelope:
    """The least and greatest value of some series in each bin of time, so that no spike is thinned away."""

    def __init__(self, duration_s: float, step_s: float, series: int) -> None:
        self._step_s = step_s
        self.width_s = max(duration_s / _BINS, step_s / 4)
        self.time_s = np.full(int(duration_s / self.width_s) + 1, np.nan)
        self.low, self.high = np.full((2, len(self.time_s), series), np.nan)

    def add(self, time_s: np.ndarray, values: np.ndarray) -> None:
        bins = np.floor(time_s / self.width_s).astype(int)
        inside = (bins >= 0) & (bins < len(self.time_s))
        bins, time_s, values = bins[inside], time_s[inside], values[inside]
        firsts = np.flatnonzero(np.diff(bins, prepend=-1))
        bins = bins[firsts]
        self.time_s[bins] = time_s[firsts]
        self.low[bins] = np.fmin(self.low[bins], np.fmin.reduceat(values, firsts))
        self.high[bins] = np.fmax(self.high[bins], np.fmax.reduceat(values, firsts))

    def line(self, series: int, blank: float = math.nan) -> tuple[np.ndarray, np.ndarray]:
        """Points that trace the envelope, with `blank` where nothing came."""
        filled = ~np.isnan(self.time_s)
        time_s = self.time_s[filled].repeat(2)
        values = np.column_stack([self.low[filled, series], self.high[filled, series]]).ravel()
        breaks = np.flatnonzero(np.diff(time_s) > 1.5 * self._step_s + 2 * self.width_s) + 1
        edges_s = np.column_stack([time_s[breaks - 1], time_s[breaks]]).ravel()
        return np.insert(time_s, breaks.repeat(2), edges_s), np.insert(values, breaks.repeat(2), blank)


class Plot:
    """Of the voltages, or of the first currents where there are none."""

    def __init__(self, title: str, wiring: Wiring, span_s: tuple[float, float], report_rate: int) -> None:
        self._title, self._phases = title, wiring.phases
        drawable = max("".join(wiring.lead_names), default="") < _BEYOND_THE_FONT
        self._names = wiring.lead_names if drawable else ["phase A", "phase B", "phase C"]
        symbol, self._unit = ("V", "V") if wiring.voltages else ("I", "A")
        # The last is the one whose angle is drawn.
        self._phasors = [symbol + phase for phase in ("ABC1" if wiring.phases == 3 else "A")]
        self._start_s, self._duration_s = span_s[0], span_s[1] - span_s[0]
        self._waves = _Envelope(self._duration_s, 1 / MIN_RATE_HZ / 8, wiring.phases)
        self._present = np.zeros((2, min(_BINS // 4, int(self._duration_s * MIN_RATE_HZ / 2) + 1)))
        self._reports = _Envelope(self._duration_s, 1 / report_rate, len(self._phasors) + 3)

    def add_samples(self, samples: Samples) -> None:
        time_s, gamma = samples.time_s - self._start_s, samples.gamma[:, : self._phases]
        self._waves.add(time_s, np.where(gamma > 0, samples.values[:, : self._phases], np.nan))
        count = self._present.shape[1]
        bins = (time_s / self._duration_s * count).astype(int).clip(0, count - 1)
        self._present += [
            np.bincount(bins, gamma.clip(0).mean(axis=1), count),
            np.bincount(bins, None, count),
        ]

    def add_report(self, report: Report) -> None:
        row = [math.nan] * (len(self._phasors) + 2)
        if report.valid:
            phasors = [report.phasors[name] for name in self._phasors]
            row = [*map(abs, phasors), math.degrees(cmath.phase(phasors[-1])), report.freq_hz]
        self._reports.add(np.array([report.time_s - self._start_s]), np.array([[*row, not report.valid]]))

    def draw(self) -> Figure:
        figure = Figure(figsize=(11, 10), layout="constrained")
        panels = figure.subplots(5, sharex=True, height_ratios=[3, 3, 2, 3, 1.5])
        waves, sizes, angle, frequency, gaps = panels
        for phase, colour in enumerate(_PHASE_COLOURS[: self._phases]):
            waves.plot(*self._waves.line(phase), color=colour, linewidth=0.6, label=self._names[phase])
            sizes.plot(*self._reports.line(phase), color=colour, linewidth=0.9, label=self._phasors[phase])
        if self._phases == 3:
            sizes.plot(*self._reports.line(3), ".-", color="black", markersize=2, label=self._phasors[3])
        angle.plot(*self._reports.line(-3), ".", color="black", markersize=2)  # a line would cross at 180°
        frequency.plot(*self._reports.line(-2), ".-", color="black", markersize=2)
        self._draw_gaps(gaps)
        labels = [
            f"Waveform ({self._unit})",
            f"Magnitude ({self._unit} RMS)",
            f"Angle of {self._phasors[-1]} (°)",
        ]
        labels += ["Frequency (Hz)", "Gaps (%)"]
        for panel, label in zip(panels, labels, strict=True):
            panel.set_ylabel(label)
            panel.ticklabel_format(useOffset=False)
            panel.grid(alpha=0.3)
        for panel in (waves, sizes, gaps):
            legend = panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
            for text in legend.get_texts():
                text.set_parse_math(False)
        gaps.set(xlim=(0, self._duration_s), xlabel=f"Seconds after {_moment(self._start_s)}")
        figure.suptitle(self._title.encode(errors="replace").decode(), parse_math=False)
        return figure

    def _draw_gaps(self, panel: Axes) -> None:
        arrived, expected = self._present
        edges_s = np.linspace(0, self._duration_s, len(arrived) + 1)
        lost_percent = 100 * (1 - arrived / expected.clip(1))
        panel.stairs(lost_percent, edges_s, fill=True, color=_GAP_COLOUR, label="samples lost")
        time_s, invalid = self._reports.line(-1, blank=1.0)
        panel.fill_between(
            time_s, 100 * invalid, step="mid", color="grey", alpha=0.4, linewidth=0, label="no valid report"
        )
        panel.set_ylim(0, 100)

    def save(self, path: Path) -> None:
        """Drawn in memory first, so that Ctrl-C meanwhile leaves an older picture whole."""
        picture = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            self.draw().savefig(picture, format=path.suffix[1:].lower(), dpi=110)
        path.write_bytes(picture.getvalue())


def _moment(time_s: float) -> str:
    if _FIRST_DATE_S < time_s < _LAST_DATE_S:
        return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S.%f} UTC"
    return f"t = {time_s:.6g} s"
