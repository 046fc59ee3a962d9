"""What the columns of a wide table mean: pairs of magnitude and angle, and what goes with each pair."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tinypmu.errors import Note, UserError, listing
from tinypmu.phasors.long_table import DEGREES, HERTZ, HERTZ_PER_S, MAGNITUDES
from tinypmu.phasors.phasor_csv import name_in
from tinypmu.site import Site
from tinypmu.tables.cells import Units, unit_factor
from tinypmu.tables.header import Heading

EXPORT_COLUMNS = ("time", "pmu", "valid", "synchronised", "predicted", "freq_hz", "rocof_hz_s", "stat")
MAGNITUDE_SUFFIX, ANGLE_SUFFIX = ".magnitude", ".angle_deg"

# The surest spellings come first. Single letters pair VAM with VAA, and PM1 with PA1.
_PAIRINGS = (
    ("magnitude|amplitude|modulus|magn|mag|rms|abs", r"phase[ _]?angle|angle|ang|phase|phi|arg"),
    ("m", "a"),
)
_ROLES = {
    "rocof": r"rocof|dfreq|df/?dt|df$",
    "freq": r"frequency|freq|fq$|(?<![a-z])f$",
    "stat": r"status[ _]?flags|status|stat(?![a-z])|(?<![a-z])sf$",
}
_EDGES = " _.:-/!"


@dataclass(frozen=True)
class Source:
    index: int
    factor: float = 1.0


@dataclass
class Device:
    """The columns of one PMU. Without an ID, the table's `pmu` column says whose each row is."""

    pmu: int | None
    pairs: dict[str, tuple[Source, Source]]
    roles: dict[str, Source] = field(default_factory=dict)
    """Of "freq", "rocof", "stat", "valid", "synchronised" and "predicted"."""
    others: dict[str, Source] = field(default_factory=dict)


class Layout:
    """`reserved` are the columns of the time and the PMU."""

    def __init__(self, path: Path, headings: Sequence[Heading], reserved: set[int]) -> None:
        self._path = path
        self._headings = headings = list(map(_with_wide_brackets, headings))
        self._free = {k: name_in(h.label) for k, h in enumerate(headings) if h.label and k not in reserved}
        self.pairs: dict[str, tuple[Source, Source]] = {}
        self._roles: dict[str, dict[str, Source]] = {}
        self.is_export = {"pmu", "freq_hz", "stat"} <= {heading.name for heading in headings} and any(
            label.lower().endswith(MAGNITUDE_SUFFIX) for label in self._free.values()
        )
        for index in list(self._free):
            if (name := headings[index].name) in EXPORT_COLUMNS[2 : None if self.is_export else 5]:
                self._roles.setdefault(name.partition("_")[0], {"": Source(index)})
                del self._free[index]
        if self.is_export:
            self._pair(re.escape(MAGNITUDE_SUFFIX) + "$", r"\.angle(?:[_ ]?deg)?$")
            return
        for magnitude, angle in _PAIRINGS:
            self._pair(magnitude, angle)
        for role, words in _ROLES.items():
            units = {"freq": HERTZ, "rocof": HERTZ_PER_S}.get(role, {})
            for index, (before, after), unit in list(self._split(words, units)):
                if index in self._free and (not unit or unit_factor(unit, units) or role == "stat"):
                    self._roles.setdefault(role, {}).setdefault(_stem(before, after), Source(index))
                    del self._free[index]

    def _split(self, words: str, units: Units) -> Iterator[tuple[int, tuple[str, str], str]]:
        """Each free column that holds one of the words: the text around it, and the column's unit."""
        for index, label in self._free.items():
            unit = self._headings[index].unit
            suffix = re.search(r"[_ ](hz_s|[^_ ]+)$", label, re.IGNORECASE)
            readings = [(label, unit)]
            if suffix and not unit and not self.is_export and unit_factor(suffix[1], units):
                readings.append((label[: suffix.start()], suffix[1]))
            for text, own_unit in readings:
                for match in reversed(list(re.finditer(words, text, re.IGNORECASE))):
                    yield index, (text[: match.start()], text[match.end() :]), own_unit

    def _pair(self, magnitude: str, angle: str) -> None:
        labels = [label.casefold() for label in self._free.values()]
        angles = {_key(around): (index, unit) for index, around, unit in self._split(angle, DEGREES)}
        for index, around, unit in list(self._split(magnitude, MAGNITUDES)):
            other, angle_unit = angles.get(_key(around), (index, ""))
            if index == other or index not in self._free or other not in self._free:
                continue
            stem = around[0] if self.is_export else _stem(*around) or self._path.stem
            if stem in self.pairs or labels.count(self._free[index].casefold()) > 1:
                raise UserError(f"{self._path} has two pairs of columns for {stem}; rename one")
            self.pairs[stem] = self._source(index, unit, MAGNITUDES), self._source(other, angle_unit, DEGREES)
            del self._free[index], self._free[other]

    def _source(self, index: int, unit: str, units: Units) -> Source:
        factor = unit_factor(unit.replace(" ", ""), units) if unit else 1.0
        if factor is None:
            wanted = "degrees" if units is DEGREES else "V or A"
            raise UserError(
                f"{self._path}: column {self._free[index]} is in {unit[:40]!r}; convert it to {wanted}"
            )
        return Source(index, factor)

    def devices(self, has_ids: bool, site: Site | None, note: Note) -> list[Device]:
        if has_ids:
            return [self._device(None, {stem: stem for stem in self.pairs}, is_alone=True)]
        if site and any(pmu.channels for pmu in site.pmus):
            return self._claimed(site, note)
        groups: dict[str, dict[str, str]] = {}
        for stem in self.pairs:
            owners = [owner for owner in self._roles.get("freq", {}) if _fit(owner, stem)]
            owner = max(owners, key=len) if owners else stem.rpartition(":")[0]
            groups.setdefault(owner, {})[stem] = stem
        if len(groups) > 1:
            names = (
                f"{pmu} is {owner or listing(stems)}" for pmu, (owner, stems) in enumerate(groups.items(), 1)
            )
            note(f"{self._path} gives no ID codes; PMU {listing(names)}")
        return [self._device(pmu, stems, len(groups) == 1) for pmu, stems in enumerate(groups.values(), 1)]

    def _claimed(self, site: Site, note: Note) -> list[Device]:
        """A channel's name in the site file is a stem, or the file's name, a colon and a stem."""
        spellings = {f"{self._path.stem}:{stem}".casefold(): stem for stem in self.pairs}
        spellings |= {stem.casefold(): stem for stem in self.pairs} | {stem: stem for stem in self.pairs}
        found = f"{self._path} has the phasors {listing(map(repr, self.pairs))}"
        devices, owners = [], dict[str, int]()
        for pmu in site.pmus:
            names = [channel.name for channel in pmu.channels]
            stems = {
                name: s for name in names if (s := spellings.get(name) or spellings.get(name.casefold()))
            }
            for stem in stems.values():
                if owners.setdefault(stem, pmu.id) != pmu.id:
                    raise UserError(
                        f"{site.path}: PMU {owners[stem]} and {pmu.id} both name {stem!r} of {self._path}; "
                        f'give each its own stem, or put its file first, as in "{self._path.stem}:{stem}"'
                    )
            if stems and (absent := [name for name in names if name not in stems]):
                note(f"{found}, but not {listing(absent)} of PMU {pmu.id}")
            devices += [self._device(pmu.id, stems, is_alone=False)] if stems else []
        if not devices:
            example = f'voltage = "{next(iter(self.pairs))}"'
            raise UserError(f"{found}, and {site.path} names none; name each by its stem, as in {example}")
        return devices

    def _device(self, pmu: int | None, stems: dict[str, str], is_alone: bool) -> Device:
        device = Device(pmu, {name: self.pairs[stem] for name, stem in stems.items()})
        for role, columns in self._roles.items():
            owners = [owner for owner in columns if any(_fit(owner, stem) for stem in stems.values())]
            if owners or (is_alone and len(columns) == 1):
                device.roles[role] = columns[max(owners or columns, key=len)]
        prefixes = {stem.partition(":")[0] for stem in stems.values()}
        for index, label in self._free.items():
            if is_alone or label.partition(":")[0] in prefixes:
                unit = self._headings[index].unit
                device.others[f"{label} ({unit})" if unit else label] = Source(index)
        return device


def _with_wide_brackets(heading: Heading) -> Heading:
    """East Asian text puts a unit in full-width brackets."""
    match = re.fullmatch(r"(.*?) *[（［](.*)[）］]", heading.label)
    return Heading(match[1], match[2]) if match else heading


def _key(around: tuple[str, str]) -> tuple[str, str]:
    return around[0].strip(_EDGES).casefold(), around[1].strip(_EDGES).casefold()


def _stem(before: str, after: str) -> str:
    return (before + after.lstrip(_EDGES)).strip(_EDGES)


def _fit(owner: str, stem: str) -> bool:
    """Whether a frequency or status column with the stem `owner` can be of that pair: NORTH of NORTH:V1."""
    name = re.escape(owner)
    whole = rf"^{name}(?:$|[\W_])|(?:^|[\W_]){name}$" if not owner.isdigit() else rf"(?<!\d){name}$"
    return not owner or bool(re.search(whole, stem, re.IGNORECASE))
