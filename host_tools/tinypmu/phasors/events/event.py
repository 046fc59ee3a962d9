"""One thing that happened at one PMU."""

from collections.abc import Callable
from dataclasses import dataclass

GRID_KINDS = ("sag", "swell", "interruption", "frequency", "rocof", "angle_jump", "oscillation")
KINDS = (*GRID_KINDS, "digital", "gap", "unsynchronised")

INVALID, NO_SIGNAL = "invalid", "no signal"
"""The channel of a gap in which reports came, but none was a valid measurement."""

_SUMMARIES = {
    "sag": "sag of {channel} to {value:.1f} % for {lasted}",
    "swell": "swell of {channel} to {value:.1f} % for {lasted}",
    "interruption": "interruption for {lasted}, {channel} down to {value:.1f} %",
    "frequency": "frequency out of its band for {lasted}, to {value:.3f} Hz",
    "rocof": "frequency changing by up to {value:+.2f} Hz/s for {lasted}",
    "angle_jump": "angle jump of {value:+.1f}° in {channel}",
    "oscillation": "oscillation of {channel} at {value:.3g} Hz for {lasted}",
    "digital": "{channel} changed to {value:.0f}",
    "gap": "no reports for {lasted}",
    INVALID: "no valid reports for {lasted}",
    NO_SIGNAL: "no signal for {lasted}: the supply was off, or the inputs were open",
    "unsynchronised": "unsynchronised for {lasted}",
}


@dataclass(frozen=True, slots=True)
class PmuEvent:
    start_s: float
    end_s: float
    pmu: int
    kind: str
    channel: str
    value: float
    unit: str
    amplitude: float | None = None
    """Of an oscillation, at its largest."""
    amplitude_unit: str = ""
    damping_percent: float | None = None
    """Of an oscillation; below zero if it grows."""

    @property
    def summary(self) -> str:
        """Plain words, without the PMU and the time."""
        seconds = self.end_s - self.start_s
        text = _SUMMARIES[self.kind == "gap" and self.channel or self.kind].format(
            channel=self.channel,
            value=self.value,
            lasted=f"{seconds:.{2 if seconds < 10 else 0}f} s",
        )
        if self.amplitude is not None:
            text += f", amplitude {self.amplitude:.3g} {self.amplitude_unit}"
        if self.damping_percent is not None:
            text += f", damping {round(self.damping_percent, 1) + 0:.1f} %"
        return text


Emit = Callable[[PmuEvent], None]
"""Takes each event when it has ended."""
