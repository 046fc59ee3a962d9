"""What the user should know of a choice of channels: how it was found, and where signals and names differ."""

from collections.abc import Iterator

import numpy as np

from tinypmu.waveforms.channels.inventory import Inventory
from tinypmu.waveforms.channels.names import (
    Group,
    has_odd_unit,
    is_residual,
    kind_of,
    some_of,
    waveforms_among,
)
from tinypmu.waveforms.channels.wiring import Wiring


def doubts(inventory: Inventory, wiring: Wiring) -> Iterator[str]:
    lead = wiring.lead
    if found := [_found_by_signals(inventory, one) for one in wiring.groups if one.found_by == "signals"]:
        yield f"by their signals, phases A, B and C of {'; of '.join(found)}"
    if twin := next((one for one in lead.channels if inventory.name_counts[one.name] > 1), None):
        count = inventory.name_counts[twin.name]
        yield f"{count} channels are named {twin.name}; taking number {twin.index + 1}"
    for group in wiring.groups:
        odd = [one for one in group.channels if one.kind and one.kind != kind_of(one)]
        if odd and group.kind == kind_of(odd[0]):
            yield f"{odd[0].name} is in {odd[0].unit}, but is taken as the {group.kind} that its name says"
    if lead.is_line_to_line:
        third = " and give the third" if len(lead.channels) == 2 else ""
        yield f"{lead.names} are line-to-line{third}: V1 is √3 times the phase voltage, and 30° from it"
    first = next(filter(inventory.size, wiring.groups), lead)
    if first != lead:
        yield f"no signal on {lead.names}, so the frequency is that of {first.names}"
    if wiring.turns_backwards:
        yield (
            f"check the wiring of {first.names}: the phase order is reversed. Each phase keeps its name, "
            f"and {'V1' if wiring.voltages else 'I1'} is taken in the order A, C, B"
        )
    if wiring.phases == 3 and (fault := _fault(inventory, lead)):
        yield f"check the wiring of {lead.names}: {fault}"
    finder = inventory.finder
    for group in wiring.groups[1:] if wiring.phases == 3 else ():
        if finder.is_balanced(group) and finder.is_reversed(group) != wiring.turns_backwards:
            how = f"not that of {first.names}" if wiring.turns_backwards else "reversed"
            yield f"the phase order of {group.names} is {how}; --channels can swap two of them"
        if wiring.voltages and _are_swapped(finder.phasors(lead), finder.phasors(group)):
            yield f"{lead.names} surge while {group.names} sag; the file may have swapped their names"


def left_out(inventory: Inventory, wiring: Wiring) -> Iterator[str]:
    if wiring.phases == 1:
        return
    left = [one for one in waveforms_among(inventory.channels) if one not in wiring.channels]
    left = [one for one in left if not is_residual(one) and one.clock == wiring.lead.channels[0].clock]
    currents = [one for one in left if kind_of(one) == "current" and not has_odd_unit(one)]
    if wiring.currents:
        currents = inventory.live(one for one in currents if one in inventory.loose)
    if currents:
        yield f"leaving out {some_of(currents)}: currents come in sets of three, which --channels can name"
    unknown = [one for one in left if has_odd_unit(one) or (not kind_of(one) and one in inventory.loose)]
    if unknown:
        yield f"leaving out {some_of(unknown)}: neither voltages nor currents, by unit and name"


def _found_by_signals(inventory: Inventory, group: Group) -> str:
    text = (
        f"the {'currents' if group.kind == 'current' else 'voltages'} are {inventory.option(group.channels)}"
    )
    if not group.kind:
        text += " (no unit or name says that these are voltages)"
    if group.kind == "current" and not inventory.finder.is_balanced(group):
        text += " (they are never balanced; check with --list)"
    # Channels that are plainly of another set cannot have been mixed up with these.
    plain = [one for one in inventory.sets if one.found_by != "signals" or (_is_row(one) and _is_row(group))]
    settled = {channel for one in (group, *plain) for channel in one.channels}
    if twins := inventory.finder.stand_in(
        group, inventory.live(one for one in inventory.channels if one not in settled)
    ):
        text += f" ({twins[1].name} would fit as well as {twins[0].name}; check with --list)"
    return text


def _are_swapped(voltages: np.ndarray, currents: np.ndarray) -> bool:
    """Whether, in a fault that comes and goes, each behaves as the other should."""
    volts, amperes = np.abs(voltages).max(axis=1), np.abs(currents)
    fault, before = volts.argmax(), amperes[0].min()
    is_surge = volts[fault] > 3 * max(volts[0], volts[-1])
    return bool(is_surge and amperes[fault].min() < 0.9 * before and amperes.max() < 1.2 * before)


def _is_row(group: Group) -> bool:
    indices = [channel.index for channel in group.channels]
    return max(indices) - min(indices) == len(indices) - 1


def _fault(inventory: Inventory, group: Group) -> str | None:
    finder = inventory.finder
    if not inventory.size(group) or finder.is_balanced(group):
        return None
    phasors = finder.phasors(group)[inventory.scan.best_window(group.channels)]
    sizes = np.abs(phasors)
    if phase := finder.inverted_phase(group):
        return f"they are not 120° apart, and phase {phase} looks inverted"
    if sizes.min() > 0.7 * sizes.max():
        return "they are no three-phase set, since the phases are not 120° apart"
    if len(live := inventory.live(group.channels)) == 1:
        return f"only {live[0].name} has a signal, which --channels {inventory.option(live)} measures alone"
    turned = phasors / phasors[sizes.argmax()]
    found = ", ".join(
        f"{size:.4g}∠{round(np.angle(one, deg=True))}°" for size, one in zip(sizes, turned, strict=True)
    )
    return f"at {found} they are no three-phase set, unless it is faulted throughout"
