"""Find three-phase sets among a recording's channels, by unit, phase field and name."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from tinypmu.errors import Note, UserError
from tinypmu.waveforms.recording import Channel, Kind

Phases = tuple[Channel, ...]
"""Phases A, B and C."""

_TO_NEUTRAL = [tuple(letters) for letters in ("abc", "авс", "rst", "ryb", "123", "uvw")]
_LINE_TO_LINE = [("ab", "bc", "ca"), ("rs", "st", "tr"), ("12", "23", "31")]
_SYMBOL = {"voltage": r"(?:voltage|volts?|v|u)", "current": r"(?:current|curr|i)"}
_NOT_A_WAVE = re.compile(r"(?<![a-z])(rms|mag|magnitude|ang|angle|phasor|dc)(?![a-z])|直流")
_SCOPE_INPUT = re.compile(r"(ch|chan|channel|c|ai)? ?\d|channel [a-h]")


def choose_channels(
    path: Path, channels: Sequence[Channel], wanted: Sequence[str], note: Note
) -> tuple[Phases, list[Phases]]:
    """The voltages and the sets of currents. `wanted` names the voltages, then perhaps the currents."""
    if len(wanted) % 3:
        raise UserError("--channels takes three voltages, then three to each set of currents, as in VA,VB,VC")
    named = [_by_name(path, channels, name) for name in wanted]
    if len(set(named)) < len(named):
        raise UserError("--channels names a channel twice; give each phase its own")
    for channel in named[:3]:
        if channel.kind == "current":
            raise UserError(
                f"{path}: {channel.name} is in {channel.unit}; start --channels with three voltages"
            )
    voltages = tuple(named[:3]) or _first_voltages(path, channels, note)
    currents = [tuple(named[first : first + 3]) for first in range(3, len(named), 3)]
    others = [channel for channel in channels if channel not in voltages]
    currents = currents or _find_sets(others, "current", _TO_NEUTRAL)
    if not currents and (loose := [channel for channel in others if _is_kind(channel, "current")]):
        note(f"leaving out {names_of(loose[:16])}: currents come in sets of three, which --channels can name")
    unknown = [one for one in others if not (_is_kind(one, "voltage") or _is_kind(one, "current"))]
    if unknown and not wanted:
        more = f" and {len(unknown) - 8} more" if len(unknown) > 8 else ""
        note(f"leaving out {names_of(unknown[:8])}{more}: neither voltages nor currents, by unit and name")
    return voltages, currents


def names_of(phases: Sequence[Channel]) -> str:
    return ",".join(channel.name for channel in phases)


def _by_name(path: Path, channels: Sequence[Channel], name: str) -> Channel:
    name = name.strip()
    found = [channel for channel in channels if channel.name == name]
    found = found or [channel for channel in channels if channel.name.casefold() == name.casefold()]
    if not found and re.fullmatch(r"[1-9][0-9]{0,5}", name):
        found = [channel for channel in channels if channel.index == int(name) - 1]
    if len(found) != 1:
        problem = f"{len(found)} channels" if found else "no channel"
        raise UserError(
            f"{path} has {problem} named {name!r}; use a name or number from {_listing(channels)}"
        )
    return found[0]


def _listing(channels: Sequence[Channel]) -> str:
    shown = ", ".join(f"{channel.index + 1} {channel.name[:40]!r}" for channel in channels[:16])
    return shown + (f" and {len(channels) - 16} more" if len(channels) > 16 else "") or "none"


def _first_voltages(path: Path, channels: Sequence[Channel], note: Note) -> Phases:
    sets = _find_sets(channels, "voltage", _TO_NEUTRAL)
    if not sets and (sets := _find_sets(channels, "voltage", _LINE_TO_LINE)):
        note(f"{names_of(sets[0])} are line-to-line: V1 is √3 times the phase voltage, and leads it by 30°")
    inputs = [one for one in channels if one.kind != "current" and _SCOPE_INPUT.fullmatch(one.name.lower())]
    if not sets and len(inputs) == 3:
        note(f"taking {names_of(inputs)} as the voltages of phases A, B and C; --channels chooses otherwise")
        return tuple(inputs)
    if not sets:
        raise UserError(
            f"{path}: found no three voltages among its channels ({_listing(channels)}); "
            "name them with --channels A,B,C"
        )
    counts = Counter(channel.name for channel in channels)
    if twin := next((one for one in sets[0] if counts[one.name] > 1), None):
        note(f"{counts[twin.name]} channels are named {twin.name}; taking number {twin.index + 1}")
    if others := [
        ",".join(one.name if counts[one.name] == 1 else str(one.index + 1) for one in phases)
        for phases in sets[1:]
    ]:
        note(f"other voltages, for --channels: {'; '.join(others)}")
    return sets[0]


def _find_sets(channels: Sequence[Channel], kind: Kind, schemes: Sequence[tuple[str, ...]]) -> list[Phases]:
    """In the file's order. The phase field counts first, then a name such as Ua, then a lone letter."""
    names = {channel.name.casefold() for channel in channels}
    free = [
        channel
        for channel in channels
        if _is_kind(channel, kind)
        and not _NOT_A_WAVE.search(channel.name.casefold())
        and f"{channel.name.casefold()} angle" not in names
    ]
    sets: list[Phases] = []
    patterns = [None, _SYMBOL[kind] + r"[ _.-]?l?({})(?!{})", r"(?<![a-z0-9])(?:l|ph|phase)?({})(?![a-z]|{})"]
    for pattern in patterns:
        for scheme in schemes:
            found = _by_pattern(free, pattern, scheme) if pattern else _by_phase_field(free, scheme)
            taken: set[Channel] = set()
            for phases in found:
                if taken.isdisjoint(phases):
                    sets.append(phases)
                    taken.update(phases)
            free = [channel for channel in free if channel not in taken]
    return sorted(sets, key=lambda phases: min(channel.index for channel in phases))


def _is_kind(channel: Channel, kind: Kind) -> bool:
    name = channel.name.casefold()
    if channel.unit.casefold() not in ("", "pu", "p.u."):
        return channel.kind == kind
    return bool(re.search(rf"(?<![a-z0-9]){_SYMBOL[kind]}(?![a-z]{{3}})", name))


def _by_phase_field(channels: list[Channel], scheme: tuple[str, ...]) -> Iterator[Phases]:
    for phases in zip(channels, channels[1:], channels[2:], strict=False):
        fields = [re.sub(r"^(l|v|u|i)(?=\d)|(?<=.)-?[ng]$", "", one.phase.casefold()) for one in phases]
        if tuple(fields) == scheme:
            yield phases


def _by_pattern(channels: list[Channel], pattern: str, scheme: tuple[str, ...]) -> Iterator[Phases]:
    """Sets whose names differ only in the phase."""
    numbered = scheme[0].isdigit()
    if numbered:
        pattern = pattern.replace("(?:l|ph|phase)?", "(?:l|ph|phase) ?")  # a lone digit could count anything
    regex = re.compile(pattern.format("|".join(scheme), r"\d" if numbered else "(?!)"))
    by_stem: dict[tuple[str, str, str], dict[str, Channel]] = {}
    for channel in channels:
        name = re.sub(r"^\d+ ?[-.:] ?", "", channel.name.casefold())
        for match in regex.finditer(name):
            stem = (name[: match.start(1)], name[match.end(1) :], channel.circuit)
            phases = by_stem.setdefault(stem, {})
            phases.setdefault(match[1], channel)
            if len(phases) == 3:
                del by_stem[stem]
                yield tuple(phases[letter] for letter in scheme)
