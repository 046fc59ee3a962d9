"""The chosen channels as the firmware's inputs, and its reports as those of the chosen channels."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tinypmu.report import Report
from tinypmu.waveforms.channels.names import Group
from tinypmu.waveforms.recording import Channel, Samples

_TURN = cmath.rect(1, 2 * cmath.pi / 3)


@dataclass(frozen=True)
class Wiring:
    voltages: Group | None
    currents: list[Group]
    turns_backwards: bool = False
    """The phases follow each other as A, C, B, so the firmware gets B and C swapped."""

    @property
    def groups(self) -> list[Group]:
        return [*([self.voltages] if self.voltages else []), *self.currents]

    @property
    def lead(self) -> Group:
        return self.groups[0]

    @property
    def phases(self) -> int:
        return 1 if len(self.lead.channels) == 1 else 3

    @property
    def channels(self) -> list[Channel]:
        """Those to read."""
        return [channel for group in self.groups for channel in group.channels]

    @property
    def lead_names(self) -> list[str]:
        """Of the lead's phases."""
        names = [channel.name for channel in self.lead.channels]
        if len(names) == 2:
            names.insert(self.lead.signs.index(0), "from the other two")
        return names

    def skews_us(self) -> list[float]:
        """For each input."""
        skews_us = [channel.skew_us for channel in self.channels]
        if len(self.lead.channels) == 2:
            skews_us.insert(self.lead.signs.index(0), sum(skews_us[:2]) / 2)
        return self.in_turn(np.array([skews_us]))[0].tolist()

    def phases_of(self, samples: Samples) -> Samples:
        """From the columns of `channels`, a column for each phase of each group."""
        time_s, values, gamma = samples
        signs = self.lead.signs
        if len(self.lead.channels) == 2:
            whole = values[:, :2] / gamma[:, :2].clip(1e-6) * [sign for sign in signs if sign]
            share = gamma[:, :2].min(axis=1)
            values = np.insert(values, signs.index(0), -whole.sum(axis=1) * share, axis=1)
            gamma = np.insert(gamma, signs.index(0), share, axis=1)
        if min(signs) < 0:
            values = values * [*(sign or 1 for sign in signs), *[1] * (values.shape[1] - 3)]
        return Samples(time_s, values, gamma)

    def in_turn(self, columns: np.ndarray) -> np.ndarray:
        """A column for each phase, in the order in which the firmware takes them."""
        if not self.turns_backwards:
            return columns
        return columns.reshape(len(columns), -1, 3)[:, :, [0, 2, 1]].reshape(columns.shape)

    def restore(self, report: Report) -> None:
        """Give each phasor of the firmware's report the name of its own phase."""
        phasors = report.phasors
        for name in _second_phases(list(phasors)) if self.turns_backwards else ():
            other = name.replace("B", "C")
            phasors[name], phasors[other] = phasors[other], phasors[name]
        if len(self.lead.channels) == 2 and len({one.skew_us for one in self.lead.channels}) == 2:
            # Their sum had no one instant of sampling, so it is taken again from their phasors.
            third = "V" + "ABC"[self.lead.signs.index(0)]
            phasors[third] -= phasors["VA"] + phasors["VB"] + phasors["VC"]
            turn = _TURN.conjugate() if self.turns_backwards else _TURN
            phasors["V1"] = (phasors["VA"] + turn * phasors["VB"] + turn**2 * phasors["VC"]) / 3


def single_phase(voltage: Channel | None, currents: Sequence[Channel]) -> Wiring:
    groups = [Group((channel,), "current", "user") for channel in currents]
    return Wiring(Group((voltage,), "voltage", "user") if voltage else None, groups)


def _second_phases(names: Sequence[str]) -> list[str]:
    return [name for name in names if name[1] == "B"]
