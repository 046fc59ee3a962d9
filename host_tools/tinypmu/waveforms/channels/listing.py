"""`replay --list`: each channel with its unit, RMS, angle and set."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from tinypmu.waveforms.channels.inventory import Inventory
from tinypmu.waveforms.channels.names import Group, kind_of
from tinypmu.waveforms.channels.wiring import Wiring
from tinypmu.waveforms.recording import Channel
from tinypmu_edge.frames import phasor_names

_RIGHT_ALIGNED = (0, 3, 4)


def list_channels(inventory: Inventory, wiring: Wiring, scales: tuple[float, float]) -> list[str]:
    """The lines of a table. `scales` are those of voltages and of currents."""
    channels, scan = inventory.channels, inventory.scan
    window = scan.best_window(wiring.lead.channels if scan.size(wiring.lead.channels) else channels)
    phasors, totals = scan.phasors(channels)[window], scan.rms(channels)[window]
    reference = next((one for one in (*scan.phasors(wiring.lead.channels)[window], *phasors) if one), 1)
    places = _places(inventory.sets, wiring)
    currents = {channel for group in wiring.currents for channel in group.channels}
    rows = [["", "channel", "unit", "RMS", "angle", "set"]]
    for channel, phasor, total in zip(channels, phasors, totals, strict=True):
        size = (abs(phasor) or total) * abs(scales[channel in currents or kind_of(channel) == "current"])
        unit = {"voltage": " V", "current": " A", None: ""}[channel.kind]
        angle = f"{round(np.angle(phasor / reference, deg=True), 1) + 0:.1f}°" if phasor else "no sine"
        shown = f"{size:.0f}" if 1e4 <= size < 1e9 else f"{size:.4g}"
        rows.append(
            [str(channel.index + 1), channel.name, channel.unit, shown + unit, angle, places.get(channel, "")]
        )
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            pad + cell if column in _RIGHT_ALIGNED else cell + pad
            for column, cell in enumerate(row)
            for pad in [" " * (widths[column] - _width(cell))]
        ).rstrip()
        for row in rows
    ]
    hz = scan.frequency_hz(wiring.lead.channels)
    at = f"At {scan.time_s[window] - scan.start_s:.2f} s into the recording"
    return [*lines, f"{at}; the frequency is near {hz:.0f} Hz." if hz else f"{at}."]


def _places(sets: Sequence[Group], wiring: Wiring) -> dict[Channel, str]:
    places = {}
    measured = {frozenset(group.channels) for group in wiring.groups}
    for number, group in enumerate((one for one in sets if frozenset(one.channels) not in measured), 1):
        for channel, phase in zip(group.channels, _phases(group), strict=True):
            places[channel] = f"other set {number}, {group.kind or 'unknown kind'} {phase}"
    names = phasor_names(len(wiring.groups), wiring.phases, wiring.voltages is not None)
    for group, name in zip(wiring.groups, names[:: 4 if wiring.phases == 3 else 1], strict=True):
        for channel, phase in zip(group.channels, _phases(group), strict=False):
            places[channel] = name if wiring.phases == 1 else f"{name}, phase {phase}"
    return places


def _phases(group: Group) -> list[str]:
    names = ("AB", "BC", "CA") if group.is_line_to_line else "ABC"
    return [name[::sign] for name, sign in zip(names, group.signs, strict=True) if sign]


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text)
