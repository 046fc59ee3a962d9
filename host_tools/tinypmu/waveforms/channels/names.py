"""What names, units and phase fields suggest of channels: their kind, and the sets that they form."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from tinypmu.waveforms.recording import Channel, Kind

_TO_NEUTRAL = [tuple(letters) for letters in ("abc", "rst", "ryb", "123", "uvw")]
_LINE_TO_LINE = [("ab", "bc", "ca"), ("rs", "st", "tr"), ("12", "23", "31")]
_LINE_TO_LINE += [("ry", "yb", "br"), ("uv", "vw", "wu")]
_SYMBOL = {"voltage": r"(?:voltage|volts?|v|u)", "current": r"(?:current|curr|i)", None: r"(?:phase|ph)"}
_WORDS: dict[Kind, str] = {
    "voltage": r"volt|tens[iaã]|spannung|напряж|电压|電圧",
    "current": r"curr|corr[ie]|courant|strom|\bток|电流|電流|\bamp(s|eres?)?\b",
}
_PLAINLY = re.compile(r"(?<![a-z0-9])([vui])_?(?:[abc]n?|l[123abc]|ab|bc|ca)\d?$")
_NOT_A_WAVE = re.compile(r"(rms|(?<![a-z])(mag|magnitude|ang|angle|phasor|dc|thd|harm))(?![a-z])|直流|有效值")
_RESIDUAL = re.compile(r"(?<![a-z0-9])3?[vui]_?(?:[0oоneg]|en|res)(?![a-z])|3[vui][0oо]|neutr|resid|零序")
_INPUT = re.compile(r"(ch|chan|channel|c|ai)?[ _]?\d+|channel [a-h]")
_LATIN = str.maketrans("авс", "abc")
_PREFIXED = re.compile(r"(?!in[dpv]|imp|id[lex]|it[e]|val|var|vel|vib|vec|un[it]|us[e]|utc)([vui])[a-z]")
_ANGLE_UNITS = ("deg", "degree", "degrees", "°", "rad", "radians")


@dataclass(frozen=True)
class Group:
    """A three-phase set in the order A, B, C; two line voltages that give the third; or a single phase."""

    channels: tuple[Channel, ...]
    kind: Kind | None
    found_by: Literal["letters", "numbers", "signals", "user"]
    """Bare numbers in names are the weaker hint, since they could count anything."""
    is_line_to_line: bool = False
    signs: tuple[int, ...] = (1, 1, 1)
    """-1 for a line voltage that is taken the other way round, as Vcb is."""

    @property
    def names(self) -> str:
        return names_of(self.channels)


def names_of(channels: Sequence[Channel]) -> str:
    return ",".join(channel.name for channel in channels)


def some_of(channels: Sequence[Channel]) -> str:
    return names_of(channels[:8]) + (f" and {len(channels) - 8} more" if len(channels) > 8 else "")


@lru_cache(maxsize=4096)
def kind_of(channel: Channel) -> Kind | None:
    """A name as plain as IA overrules the unit, which may be that of a transducer's output."""
    name = channel.name.casefold()
    if plainly := _PLAINLY.search(name.translate(_LATIN)):
        return "current" if plainly[1] == "i" else "voltage"
    if channel.kind:
        return channel.kind
    found = [
        (match.start(), kind)
        for kind, words in _WORDS.items()
        if (match := re.search(rf"{words}|(?<![a-z0-9])3?{_SYMBOL[kind]}(abc|(?![a-z]{{3}}))", name))
    ]
    if not found and (prefixed := _PREFIXED.match(name)):  # as in Vgrid_a and Iload_a
        return "current" if prefixed[1] == "i" else "voltage"
    return min(found)[1] if found else None


def has_odd_unit(channel: Channel) -> bool:
    return not channel.kind and channel.unit.casefold() not in ("", "pu", "p.u.")


def is_residual(channel: Channel) -> bool:
    """A neutral's or a zero-sequence channel."""
    return channel.phase.upper() in ("N", "G", "E") or bool(
        _RESIDUAL.search(re.sub(r"[ _]in[ _]", " ", channel.name.casefold()))
    )


def is_angle(channel: Channel) -> bool:
    name = channel.name.casefold()
    return channel.unit.casefold() in _ANGLE_UNITS or bool(re.search(r"ang(le)?(?![a-z])", name))


def waveforms_among(channels: Sequence[Channel]) -> list[Channel]:
    """Without those that are named as magnitudes, angles, harmonics or DC."""
    names = {channel.name.casefold() for channel in channels}
    return [
        channel
        for channel in channels
        if not _NOT_A_WAVE.search(channel.name.casefold()) and f"{channel.name.casefold()} angle" not in names
    ]


def is_input(channel: Channel) -> bool:
    """Whether it is named only as an instrument's input, to which any probe may be wired."""
    return bool(_INPUT.fullmatch(channel.name.casefold()) or re.fullmatch(r"Voltage(_\d+)?", channel.name))


def stem_of(channel: Channel) -> str:
    """What the inputs of one instrument have in common: the name without its number."""
    return "input" if is_input(channel) else re.sub(r"\d+", "#", channel.name.casefold())


def named_sets(channels: Sequence[Channel], kind: Kind | None) -> list[Group]:
    """Of these channels, all of one kind. In the file's order, but for the least sure, which come last."""
    patterns = [None, _SYMBOL[kind] + r"[ _.-]?l?({})(?!{})", r"(?<![a-z0-9])(?:l|ph|phase)?({})(?![a-z]|{})"]
    free = list(channels)
    sets = _take(free, kind, patterns, _TO_NEUTRAL)
    if kind != "current":
        # The phase field of Uab, Ubc and Uca often says A, B and C.
        sets = [next((line for line in line_sets(one.channels) if 0 not in line.signs), one) for one in sets]
        sets += line_sets(free)
        free = [one for one in free if not any(one in group.channels for group in sets)]
    return sets + _take(free, kind, [r"({})(?![a-z]{{2}}|{})"], _TO_NEUTRAL[:1])


def line_sets(channels: Sequence[Channel]) -> list[Group]:
    """Three line voltages, or two. Either may be written backwards: Vcb, or U21 and U32."""
    sets: list[Group] = []
    free = list(channels)
    for scheme in _LINE_TO_LINE:
        spellings = "|".join([*scheme, *(pair[::-1] for pair in scheme)])
        alone = "l" if scheme[0].isdigit() else "l?"  # a lone number could count anything
        regex = re.compile(rf"(?:{_SYMBOL['voltage']}[ _.-]?l?|(?<![a-z0-9]){alone})({spellings})(?!\d)")
        by_stem: dict[tuple[object, ...], list[dict[int, tuple[Channel, int]]]] = {}
        for channel in free:
            name = re.sub(r"(?<=[1-3])-?l(?=[1-3])|(?<=[abc])-(?=[abc]\b)", "", _bare(channel))
            field = re.sub(r"[l-]", "", channel.phase.casefold())
            if match := regex.search(name):
                pair, stem = match[1], (name[: match.start(1)], name[match.end(1) :])
            elif field in scheme:
                pair, stem = field, ("", "")
            else:
                continue
            side, sign = (scheme.index(pair), 1) if pair in scheme else (scheme.index(pair[::-1]), -1)
            started = by_stem.setdefault((*stem, _bay(channel)), [{}])
            if side in started[-1]:
                started.append({})
            started[-1][side] = channel, sign
        for sides in (sides for started in by_stem.values() for sides in started if len(sides) > 1):
            members = [sides[side] for side in sorted(sides)]
            signs = [sides[side][1] if side in sides else 0 for side in range(3)]
            if max(signs) < 1:
                signs = [-sign for sign in signs]
            found_by: Literal["letters", "numbers"] = "numbers" if scheme[0].isdigit() else "letters"
            sets.append(Group(tuple(one for one, _ in members), "voltage", found_by, True, tuple(signs)))
            free = [channel for channel in free if channel not in sets[-1].channels]
    return sorted(sets, key=lambda group: min(channel.index for channel in group.channels))


def _take(
    free: list[Channel], kind: Kind | None, patterns: Sequence[str | None], schemes: Sequence[tuple[str, ...]]
) -> list[Group]:
    """The phase field counts first, then a name such as Ua, then a lone letter. `free` keeps the rest."""
    sets = []
    for pattern in patterns:
        for scheme in schemes:
            found = _by_pattern(free, pattern, scheme) if pattern else _by_phase_field(free, scheme)
            taken: set[Channel] = set()
            for phases in found:
                if taken.isdisjoint(phases):
                    is_bare = (
                        scheme[0].isdigit() and "l1" not in f"{phases[0].name} {phases[0].phase}".lower()
                    )
                    sets.append(Group(phases, kind, "numbers" if is_bare else "letters"))
                    taken.update(phases)
            free[:] = [channel for channel in free if channel not in taken]
    return sorted(sets, key=lambda group: min(channel.index for channel in group.channels))


def _by_phase_field(channels: list[Channel], scheme: tuple[str, ...]) -> Iterator[tuple[Channel, ...]]:
    for phases in zip(channels, channels[1:], channels[2:], strict=False):
        fields = [
            re.sub(r"^(l|v|u|i)(?=\d)|(?<=.)-?[ng]$", "", one.phase.casefold().translate(_LATIN))
            for one in phases
        ]
        if tuple(fields) == scheme:
            yield phases


def _by_pattern(
    channels: list[Channel], pattern: str, scheme: tuple[str, ...]
) -> Iterator[tuple[Channel, ...]]:
    """Sets whose names differ only in the phase."""
    numbered = scheme[0].isdigit()
    if numbered:
        pattern = pattern.replace("(?:l|ph|phase)?", "(?:l|ph|phase) ?")  # a lone digit could count anything
    regex = re.compile(pattern.format("|".join(scheme), r"\d" if numbered else "(?!)"))
    names = {channel.name.casefold() for channel in channels}
    by_stem: dict[tuple[str, str, str], dict[str, Channel]] = {}
    for channel in channels:
        name = _bare(channel)
        for match in () if _INPUT.fullmatch(name) else regex.finditer(name):
            stem = (name[: match.start(1)], name[match.end(1) :], _bay(channel))
            if numbered and len(stem[0]) > 6 and f"{stem[0]}0{stem[1]}" in names:
                continue  # inputs counted from zero, as LabVIEW's Voltage_0 is
            phases = by_stem.setdefault(stem, {})
            phases.setdefault(match[1], channel)
            if len(phases) == 3:
                del by_stem[stem]
                yield tuple(phases[letter] for letter in scheme)


def _bare(channel: Channel) -> str:
    """Without the channel's own number in front, and in Latin letters where Cyrillic ones look the same."""
    return re.sub(r"^[a-z]?\d+ ?[-.:] ?", "", channel.name.casefold()).translate(_LATIN)


def _bay(channel: Channel) -> str:
    """Some relays number their channels in the circuit field."""
    return "" if channel.circuit.isdigit() else channel.circuit
