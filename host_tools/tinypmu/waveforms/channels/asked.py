"""`--channels`: the user's own choice."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tinypmu.errors import UserError
from tinypmu.waveforms.channels.inventory import Inventory
from tinypmu.waveforms.channels.names import Group, kind_of, line_sets, names_of
from tinypmu.waveforms.channels.wiring import Wiring, single_phase
from tinypmu.waveforms.recording import Channel

_FORMS = (
    "--channels takes three voltages, or two line voltages, then any currents in threes; "
    "or one phase, as V or V,I; or currents alone"
)


def channels_named(path: Path, channels: Sequence[Channel], names: Sequence[str]) -> list[Channel]:
    named = [_by_name(path, channels, name.strip()) for name in names]
    if len(set(named)) < len(named):
        raise UserError("--channels names a channel twice; give each phase its own")
    if len({one.clock for one in named}) > 1:
        raise UserError("--channels names channels that are not sampled together; take them from one stream")
    return named


def _by_name(path: Path, channels: Sequence[Channel], name: str) -> Channel:
    found = [channel for channel in channels if channel.name == name]
    found = found or [channel for channel in channels if channel.name.casefold() == name.casefold()]
    if not found and re.fullmatch(r"[1-9][0-9]{0,5}", name):
        found = [channel for channel in channels if channel.index == int(name) - 1]
    if len(found) != 1:
        problem = f"{len(found)} channels" if found else "no channel"
        shown = ", ".join(f"{channel.index + 1} {channel.name[:40]!r}" for channel in channels[:16])
        more = f" and {len(channels) - 16} more, which --list shows" if len(channels) > 16 else ""
        raise UserError(f"{path} has {problem} named {name!r}; use a name or number from {shown}{more}")
    return found[0]


def as_asked(inventory: Inventory, wanted: Sequence[Channel]) -> Wiring:
    """Three-phase voltages without currents get those of the file."""
    count = _voltage_count(inventory, wanted)
    voltages, currents = tuple(wanted[:count]), wanted[count:]
    if count == 1 or (not count and len(currents) % 3):
        return single_phase(voltages[0] if count else None, currents)
    if len(currents) % 3:
        raise UserError(_FORMS)
    sets = [Group(tuple(currents[at : at + 3]), "current", "user") for at in range(0, len(currents), 3)]
    if not count:
        return Wiring(None, sets)
    lead = Group(voltages, "voltage", "user", count == 2, (1, 1, 1) if count == 3 else (1, 1, 0))
    for named in line_sets(voltages):
        if len(named.channels) == count and (count == 2 or named.channels == voltages):
            lead = replace(named, found_by="user")
    return Wiring(lead, sets or inventory.current_sets(lead))


def _voltage_count(inventory: Inventory, wanted: Sequence[Channel]) -> int:
    """A current probe's channel is in volts, so the count of channels and their signals decide too."""
    is_current = [kind_of(one) == "current" for one in wanted]
    leading = [*is_current, True].index(True)
    if not leading and not all(is_current):
        raise UserError(f"{wanted[0].name} is a current, and voltages follow it; {_FORMS}")
    if leading < 2:
        return leading
    if leading > 2 and len(wanted) % 3 == 0:
        return 3
    if line_sets(wanted[:2]):
        return 2
    if any(set(wanted[:2]) < set(one.channels) and not one.is_line_to_line for one in inventory.sets):
        raise UserError(f"{names_of(wanted[:2])} are two phases of one set; {_FORMS}")
    return 2 if inventory.are_two_phases(*wanted[:2]) else 1
