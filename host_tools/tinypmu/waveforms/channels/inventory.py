"""What a recording holds: its three-phase sets, and the channels that are in none."""

from collections import Counter
from collections.abc import Iterable, Sequence

from tinypmu.waveforms.channels.names import Group, has_odd_unit, is_residual, kind_of, waveforms_among
from tinypmu.waveforms.channels.scan import Scan
from tinypmu.waveforms.channels.sets import SetFinder
from tinypmu.waveforms.recording import Channel


class Inventory:
    def __init__(self, channels: Sequence[Channel], scan: Scan) -> None:
        self.channels, self.scan = channels, scan
        self.finder = SetFinder(scan)
        self.sets = self.finder.find(channels)
        self.name_counts = Counter(channel.name for channel in channels)
        in_sets = {channel for group in self.sets for channel in group.channels}
        self.loose = [one for one in waveforms_among(channels) if one not in in_sets]

    def live(self, channels: Iterable[Channel]) -> list[Channel]:
        return [one for one in channels if self.scan.size([one])]

    def size(self, group: Group) -> float:
        return self.scan.size(group.channels)

    def current_sets(self, lead: Group | None = None) -> list[Group]:
        """Those that can be measured with `lead`. Dead ones keep their places, as in every other record.

        Sets in a unit such as "one" are computed values, and count only where there are no others.
        """
        sets = [one for one in self.sets if one.kind == "current"]
        if lead:
            sets = [one for one in sets if one.channels[0].clock == lead.channels[0].clock]
            sets = [one for one in sets if set(one.channels).isdisjoint(lead.channels)]
            own = lead.channels[0]
            if own.clock:  # of several streams, the lead's own comes first
                sets.sort(key=lambda one: one.channels[0].circuit != own.circuit)
        sets.sort(key=lambda one: not one.channels[0].unit)
        return [one for one in sets if not has_odd_unit(one.channels[0])] or sets

    def single_currents(self, lead: Channel) -> list[Channel]:
        currents = [one for one in self.loose if kind_of(one) == "current" and one != lead]
        currents = list(filter(self.scan.has_samples, currents))
        return [one for one in currents if not is_residual(one) and one.clock == lead.clock]

    def are_two_phases(self, first: Channel, second: Channel) -> bool:
        """Whether they are of like size and 120° apart."""
        return self.finder.is_balanced(Group((first, second), "voltage", "user", True, (1, 1, 0)))

    def option(self, channels: Iterable[Channel]) -> str:
        """As --channels takes them: by number where the name would not do."""
        return ",".join(
            one.name
            if one.name and self.name_counts[one.name] == 1 and "," not in one.name
            else str(one.index + 1)
            for one in channels
        )
