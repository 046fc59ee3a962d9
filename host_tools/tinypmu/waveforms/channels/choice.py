"""Choose what to measure: three-phase voltages, or else currents alone, or else one phase."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tinypmu.errors import Note
from tinypmu.waveforms.channels.asked import as_asked
from tinypmu.waveforms.channels.doubts import doubts, left_out
from tinypmu.waveforms.channels.inventory import Inventory
from tinypmu.waveforms.channels.names import Group, has_odd_unit, is_input, is_residual, kind_of, some_of
from tinypmu.waveforms.channels.wiring import Wiring, single_phase
from tinypmu.waveforms.recording import Channel
from tinypmu_edge.settings import MAX_CURRENT_GROUPS

_FAINT = 0.02  # of the highest voltage: what a line that is switched off picks up from its neighbours
_LISTED = 12


def choose(inventory: Inventory, wanted: Sequence[Channel], note: Note) -> Wiring:
    """`wanted` is the user's choice, if any. Notes say what was chosen, what else there is, and any doubt."""
    if wanted:
        wiring = as_asked(inventory, wanted)
    else:
        wiring = (
            _three_phase(inventory, note) or _currents_alone(inventory, note) or _one_phase(inventory, note)
        )
    live_first = sorted(wiring.currents, key=lambda group: not inventory.size(group))
    if left := live_first[MAX_CURRENT_GROUPS:]:
        note(f"leaving out {len(left)} of {len(live_first)} sets of currents; --channels chooses others")
        wiring = replace(wiring, currents=[one for one in wiring.currents if one not in left])
    wiring = _in_phase_order(inventory, wiring)
    for remark in (*doubts(inventory, wiring), *(() if wanted else left_out(inventory, wiring))):
        note(remark)
    return wiring


def _three_phase(inventory: Inventory, note: Note) -> Wiring | None:
    candidates = [one for one in inventory.sets if one.kind == "voltage"]
    if not any(map(inventory.size, candidates)):
        unknown = [one for one in inventory.sets if one.kind is None]
        largest = max(map(inventory.size, unknown), default=0.0)
        candidates += sorted(unknown, key=lambda one: _unlike_voltage(inventory, one, largest))
    if not candidates:
        return None
    # Faint both as stored and in primary volts, since one record may hold both, and ratios may be wrong.
    highest = max(map(inventory.size, candidates))
    highest_primary = max(inventory.size(one) * one.channels[0].to_primary for one in candidates)
    least = {
        one: _FAINT * min(highest, highest_primary / one.channels[0].to_primary) for one in inventory.sets
    }
    voltages = min(candidates, key=lambda one: _rank(inventory, one, least[one]))
    others = [one for one in inventory.sets if one.kind != "current" and one != voltages]
    dead = [one for one in others if one.kind and inventory.size(one) <= least[one]]
    kinds = {
        "other voltages, for --channels": [one for one in others if one.kind and one not in dead],
        "other sets, which may be currents, for --channels": [one for one in others if not one.kind],
        f"dead, or under {_FAINT:.0%} of the highest voltage": dead,
    }
    if parts := [f"{what}: {_options(inventory, sets)}" for what, sets in kinds.items() if sets]:
        note("; ".join([f"taking {inventory.option(voltages.channels)}", *parts]))
    return Wiring(voltages, inventory.current_sets(voltages))


def _rank(inventory: Inventory, group: Group, least: float) -> tuple[bool, ...]:
    """Lower is better. A faulted set ranks with a sound one: it is what the record is about."""
    phasors = inventory.finder.phasors(group)
    live_phases = int((np.abs(phasors).max(axis=0) > least).sum())
    best = phasors[inventory.scan.best_window(group.channels)]
    are_in_phase = abs(best.sum()) > 0.95 * np.abs(best).sum()
    is_doubtful = group.found_by == "numbers" and not inventory.finder.may_be_faulted(group)
    return (
        not live_phases,
        live_phases < 2 or are_in_phase or is_doubtful,
        has_odd_unit(group.channels[0]),
        live_phases < 3 and not inventory.finder.may_be_faulted(group),
        group.is_line_to_line,
        len(group.channels) == 2,
    )


def _unlike_voltage(inventory: Inventory, group: Group, largest: float) -> tuple[int, bool]:
    """Where nothing says which set is which, voltages are the purer and steadier, and then the larger."""
    sizes, window = np.abs(inventory.finder.phasors(group)), inventory.scan.best_window(group.channels)
    roughness = 2 - inventory.scan.purity(group.channels)[window].min() - sizes[window].min() / sizes.max()
    return int(roughness / 0.03), bool(sizes[window].max() < largest / 4)


def _currents_alone(inventory: Inventory, note: Note) -> Wiring | None:
    sets, live = inventory.current_sets(), inventory.live(inventory.loose)
    if not sets or (live and not any(map(inventory.size, sets))):
        return None
    lead = max(sets, key=lambda one: (inventory.size(one) > 0, inventory.finder.is_plausible(one)))
    lone = [one for one in live if kind_of(one) == "voltage" and not is_residual(one)]
    advice = ""
    if lone:
        advice = f"; --channels {inventory.option([lone[0], lead.channels[0]])} would measure one phase"
    note(f"found no three-phase voltages, so the currents are measured alone{advice}")
    return Wiring(None, [lead, *inventory.current_sets(lead)])


def _one_phase(inventory: Inventory, note: Note) -> Wiring:
    scan, channels = inventory.scan, inventory.loose or inventory.channels
    least = _FAINT * scan.size([one for one in channels if kind_of(one) == "voltage"])
    lead = min(
        channels,
        key=lambda one: (
            not scan.size([one]),
            is_residual(one),
            ["voltage", None, "current"].index(kind_of(one)),
            kind_of(one) == "voltage" and scan.size([one]) < least,
        ),
    )
    is_current, currents = kind_of(lead) == "current", inventory.single_currents(lead)
    sampled = [one for one in inventory.channels if scan.has_samples(one)]
    if rest := [one for one in sampled if one not in (lead, *currents)]:
        # A second channel of about the same size is another phase, not a current probe's.
        size = scan.size([lead])
        probes = [one for one in inventory.live(rest) if not 0.75 < scan.size([one]) / size < 1.33]
        probes = [one for one in probes if is_input(one) or not kind_of(one)]
        advice = "--list shows every channel"
        if probes and not (currents or is_current or is_residual(probes[0])):
            advice = (
                f"if {probes[0].name} is its current, add --channels {inventory.option([lead, probes[0]])}"
            )
        why = f"{some_of([one for one in sampled if one not in currents])} are no three-phase set"
        if inventory.sets:
            why = f"{inventory.sets[0].names} have no signal"
        note(f"{why}, so {lead.name} is measured as one phase; {advice}")
    return single_phase(None, [lead, *currents]) if is_current else single_phase(lead, currents)


def _in_phase_order(inventory: Inventory, wiring: Wiring) -> Wiring:
    """Names that give the phases stand. A set without them is put in the order of the first live one."""
    if wiring.phases == 1:
        return wiring
    is_reversed = inventory.finder.is_reversed
    first = next(filter(inventory.size, wiring.groups), wiring.lead)
    backwards = first.found_by != "signals" and is_reversed(first)
    groups = [
        replace(one, channels=(one.channels[0], one.channels[2], one.channels[1]))
        if one.found_by == "signals" and is_reversed(one) != backwards
        else one
        for one in wiring.groups
    ]
    return Wiring(groups.pop(0) if wiring.voltages else None, groups, backwards)


def _options(inventory: Inventory, groups: Sequence[Group]) -> str:
    more = f" and {len(groups) - _LISTED} more" if len(groups) > _LISTED else ""
    return "; ".join(inventory.option(one.channels) for one in groups[:_LISTED]) + more
