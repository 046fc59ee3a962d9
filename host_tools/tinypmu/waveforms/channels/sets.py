"""The three-phase sets of a recording: those that names suggest, and those that only signals show."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from tinypmu.waveforms.channels.names import (
    Group,
    has_odd_unit,
    is_input,
    is_residual,
    kind_of,
    named_sets,
    stem_of,
    waveforms_among,
)
from tinypmu.waveforms.channels.scan import Scan
from tinypmu.waveforms.recording import Channel

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))
_FLIPS = 1 - 2 * np.eye(3)
_MOST_SEARCHED = 400
# How far a phase may lie from its place in a balanced set, as a share of the set's size.
_NEIGHBOURS, _SCATTERED = 0.25, 0.1


class SetFinder:
    def __init__(self, scan: Scan) -> None:
        self._scan = scan

    def find(self, channels: Sequence[Channel]) -> list[Group]:
        """Named sets come first. A lettered set stands even if it is dead or faulted."""
        pools: dict[tuple[object, ...], list[Channel]] = {}
        for channel in waveforms_among(channels):
            pools.setdefault((kind_of(channel), has_odd_unit(channel), channel.clock), []).append(channel)
        named: list[Group] = []
        unnamed: list[Group] = []
        rest: dict[str, list[Channel]] = {}
        for pool in pools.values():
            hinted = named_sets(pool, kind_of(pool[0]))
            hinted = [one for one in hinted if kind_of(pool[0]) or self.is_plausible(one)]
            hinted = [one for one in hinted if not self._is_unwired(one)]
            doubted = [one for one in hinted if one.found_by == "numbers" and not self.may_be_faulted(one)]
            # U12 and U13 may be just the twelfth and the thirteenth input.
            hinted = [one for one in hinted if not (one in doubted and -1 in one.signs)]
            sure = _members(one for one in hinted if one not in doubted)
            live = [one for one in pool if one not in sure and self._scan.size([one])][:_MOST_SEARCHED]
            found = list(self._by_signals(live, _members(doubted)))
            taken = _members(found)
            named += [one for one in hinted if taken.isdisjoint(one.channels)]
            unnamed += found
            taken |= _members(named)
            faulted = list(self._faulted([one for one in pool if one not in taken]))
            unnamed += faulted
            taken |= _members(faulted)
            rest.setdefault(pool[0].clock, []).extend(one for one in live if one not in taken)
        # One phase's unit may be missing, or its name mislead.
        for pool in rest.values() if len(pools) > 1 else ():
            pool = sorted(pool, key=lambda one: one.index)[:_MOST_SEARCHED]
            unnamed += self._by_signals(pool, set(pool))
        sets = named + sorted(unnamed, key=lambda group: min(channel.index for channel in group.channels))
        return [replace(one, is_line_to_line=True) if self._spans_another(one, sets) else one for one in sets]

    def phasors(self, group: Group) -> np.ndarray:
        """Of phases A, B and C in each window."""
        phasors = self._scan.phasors(group.channels)
        if len(group.channels) == 2:
            phasors = np.insert(phasors, group.signs.index(0), 0, axis=1) * group.signs
            phasors[:, group.signs.index(0)] = -phasors.sum(axis=1)
            return phasors
        return phasors * group.signs

    def is_balanced(self, group: Group, tolerance: float = _NEIGHBOURS) -> bool:
        """In either phase order: at the start, at its best, or often. One window of a fault may be chance."""
        phasors = self.phasors(group)
        fits = np.minimum(_misfit(phasors), _misfit(phasors[:, ::-1])) < tolerance
        is_often = fits.sum() > phasors.any(axis=1).sum() / 4
        return bool(fits[0] or is_often or fits[self._scan.best_window(group.channels)])

    def is_reversed(self, group: Group) -> bool:
        """When it is first balanced, since a fault can turn currents round; or else for the most part."""
        phasors = self.phasors(group)
        forwards, backwards = _misfit(phasors) < _NEIGHBOURS, _misfit(phasors[:, ::-1]) < _NEIGHBOURS
        if (forwards | backwards).any():
            return bool(backwards[(forwards | backwards).argmax()])
        return bool(_are_spread(phasors[:, ::-1]).sum() > _are_spread(phasors).sum())

    def is_plausible(self, group: Group) -> bool:
        """Balanced, or as a sag, a fault between phases or one inverted phase would leave a set."""
        phasors = self.phasors(group)[[self._scan.best_window(group.channels)]]
        sizes, is_measured = np.abs(phasors), len(group.channels) == 3  # a derived third sums to zero anyway
        return (
            self.is_balanced(group)
            or bool(_are_spread(phasors)[0] or _are_spread(phasors[:, ::-1])[0])
            or self.inverted_phase(group) is not None
            or (abs(phasors.sum()) < 0.05 * sizes.max() and sizes.min() > 0.1 * sizes.max() and is_measured)
        )

    def may_be_faulted(self, group: Group) -> bool:
        """Plausible, or as in an earth fault: two phases as ever, and the third fallen or surged."""
        phasors = self.phasors(group)[self._scan.best_window(group.channels)]
        sizes = np.abs(phasors)
        if len(group.channels) == 3:
            odd = sizes.argmax() if group.kind == "current" else sizes.argmin()
            first, second = np.delete(phasors, odd)
            stands_out = not 0.7 * abs(first) < sizes[odd] < 1.4 * abs(first)
            if (
                stands_out
                and second
                and 0.7 < abs(first / second) < 1.4
                and 50 < abs(np.angle(first / second, True)) < 155
            ):
                return True
        return self.is_plausible(group)

    def inverted_phase(self, group: Group) -> str | None:
        """Three of like size, 60° apart, in either order."""
        flipped = self.phasors(group)[self._scan.best_window(group.channels)] * _FLIPS
        misfits = np.minimum(_misfit(flipped), _misfit(flipped[:, ::-1]))
        return "ABC"[misfits.argmin()] if misfits.min() < _NEIGHBOURS else None

    def stand_in(self, group: Group, others: Sequence[Channel]) -> tuple[Channel, Channel] | None:
        """A member, and one of `others` that would fit the set as well."""
        for place, member in enumerate(group.channels):
            for other in others[:_MOST_SEARCHED]:
                members = (*group.channels[:place], other, *group.channels[place + 1 :])
                if (other.kind or member.kind) == (member.kind or other.kind) and self.is_balanced(
                    replace(group, channels=members)
                ):
                    return member, other
        return None

    def _is_unwired(self, group: Group) -> bool:
        """A merging unit marks the inputs that it lacks as invalid: all voltages, or all phases but one."""
        sampled = sum(map(self._scan.has_samples, group.channels))
        return sampled == 1 or (not sampled and group.kind != "current")

    def _by_signals(self, pool: list[Channel], only_balanced: set[Channel]) -> Iterator[Group]:
        """Neighbours are tried first, since two buses in parallel look alike."""
        free = set(pool)

        def candidates() -> Iterator[tuple[Sequence[Channel], float | None]]:
            yield from ((three, _NEIGHBOURS) for three in _siblings(pool))
            yield from ((three, _NEIGHBOURS) for three in zip(pool, pool[1:], pool[2:], strict=False))
            yield from ((three, _SCATTERED) for three in self._matches(pool, free))
            rest = [one for one in pool if one in free and one not in only_balanced]
            yield from ((three, None) for three in _siblings(rest))

        for three, tolerance in candidates():
            # In an earth fault, a residual can stand in for a phase. But Vg:1 to Vg:3 are no residuals.
            if {"voltage", "current"} <= {one.kind for one in three} or len(set(map(is_residual, three))) > 1:
                continue
            kind, votes = Counter(map(kind_of, three)).most_common(1)[0]
            group = Group(tuple(three), kind if votes > 1 else None, "signals")
            if free.issuperset(three) and (
                self.is_balanced(group, tolerance) if tolerance else self.is_plausible(group)
            ):
                free.difference_update(three)
                yield group

    def _faulted(self, pool: list[Channel]) -> Iterator[Group]:
        """Sets that are never balanced, but come in threes: of one name, or the only three of their kind."""
        pool = [one for one in pool if kind_of(one) and not is_residual(one) and not is_input(one)]
        families = [list(members) for _, members in groupby(pool, stem_of)]
        for family in [pool] if len(pool) == 3 and pool[2].index - pool[0].index == 2 else families:
            for at in range(0, len(family) if len(family) % 3 == 0 else 0, 3):
                group = Group(tuple(family[at : at + 3]), kind_of(family[0]), "signals")
                phasors = self.phasors(group)
                # Without load, a fault's current flows in one phase or two.
                is_unloaded = group.kind == "current" and not phasors[0].any() and phasors.any()
                if is_unloaded or self.may_be_faulted(group):
                    yield group

    def _matches(self, pool: list[Channel], free: set[Channel]) -> Iterator[list[Channel]]:
        """For each channel still free, the two that are most nearly it, turned by 120° either way."""
        phasors = self._scan.phasors(pool)
        for at, first in enumerate(pool):
            if first in free:
                live = phasors[phasors[:, at] != 0]
                errors = np.abs((live / live[:, [at]])[..., None] - _TURNS[1:])
                errors[:, [one not in free for one in pool]] = np.inf
                for error in (np.median(errors, axis=0), errors[0]):  # as a rule, or else before a fault
                    if len(three := {at, *error.argmin(axis=0)}) == 3:
                        yield [pool[place] for place in sorted(three)]

    def _spans_another(self, group: Group, sets: list[Group]) -> bool:
        """Whether signals alone show it to be the line voltages of another set."""
        if group.found_by != "signals" or group.kind == "current":
            return False
        window = self._scan.best_window(group.channels)
        line = self.phasors(group)[window, 0]
        for phases in (self.phasors(one)[window] for one in sets if one.kind == group.kind and one != group):
            if (np.abs(phases[:, None] - phases - line) < 0.01 * abs(line)).any():
                return True
        return False


def _members(groups: Iterable[Group]) -> set[Channel]:
    return {channel for group in groups for channel in group.channels}


def _siblings(pool: list[Channel]) -> Iterator[Sequence[Channel]]:
    """Each run of three whose names differ only in a number, in the order of those numbers."""
    ordered = sorted(pool, key=lambda one: (stem_of(one), len(one.name), one.name.casefold(), one.index))
    for _, members in groupby(ordered, stem_of):
        family = list(members)
        if len({one.name for one in family}) < len(family):
            family.sort(key=lambda one: one.index)
        yield from zip(family, family[1:], family[2:], strict=False)


def _misfit(phasors: np.ndarray) -> np.ndarray:
    """For each row: the furthest that a phase lies from the positive sequence, as a share of it."""
    turned = phasors * _TURNS
    positive = turned.mean(axis=1, keepdims=True)
    return np.where(phasors.all(axis=1), np.abs(turned - positive).max(axis=1), np.inf) / np.maximum(
        np.abs(positive[:, 0]), 1e-30
    )


def _are_spread(phasors: np.ndarray) -> np.ndarray:
    """For each row: whether A, B and C follow each other at 120° ± 35°, and none is under a tenth."""
    sizes = np.abs(phasors)
    errors = np.angle(phasors * np.roll(phasors, -1, axis=1).conj() / _TURNS[1])
    return (np.abs(errors) < np.radians(35)).all(axis=1) & (sizes.min(axis=1) > 0.1 * sizes.max(axis=1))
