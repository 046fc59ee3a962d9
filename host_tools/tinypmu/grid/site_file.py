"""Site files that tinypmu writes: PMUs at chosen buses, with the channel names that the firmware sends."""

import json
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from tinypmu.errors import UserError, listing
from tinypmu.grid.balanced import nodes_by_bus
from tinypmu.grid.binding import Circuits
from tinypmu.grid.model import Grid
from tinypmu.site import DEFAULT_SIGMA_PU, Channel, Pmu

_PHASES = {"1": "A", "2": "B", "3": "C"}
_SEAL = "# tinypmu may replace this file until you edit it ({:08x})\n"
_LARGEST_SEALED_BYTES = 8 << 20


def full_pmus(grid: Grid, buses: Iterable[str], currents: bool = True) -> list[Pmu]:
    """Each measures its voltage and, with a current group for each, its branches in service.

    ID codes are the buses' numbers if all have a fitting one, and else count from 1.
    """
    buses, nodes, circuits = list(buses), nodes_by_bus(grid), Circuits(grid)
    ends_at: dict[int, list[int]] = defaultdict(list)
    for end, bus in enumerate(grid.branches.end_bus.tolist()):
        if currents and grid.branches.closed[end % len(grid.branches)] and not grid.branches.repeats[end]:
            ends_at[bus].append(end)
    are_numbers = all(_is_number(bus) and 1 <= int(bus) <= 65534 for bus in buses)
    pmus = []
    for number, bus in enumerate(buses, 1):
        wired = [node for node in nodes[bus] if _phase(grid, node)]  # not a neutral
        name = _site_name(grid, bus)
        voltages = [
            Channel(f"V{_phase(grid, node)}", "voltage", grid.buses[node] if grid.has_phases else name)
            for node in sorted(wired, key=grid.buses.__getitem__)
        ]
        ends = [end for node in wired for end in ends_at[node]]
        channels = (*voltages, *_currents(grid, circuits, name, ends))
        pmus.append(Pmu(int(bus) if are_numbers else number, name, channels))
    return pmus


def current_groups(pmu: Pmu) -> int:
    return len({channel.name.partition("_")[2] for channel in pmu.channels if channel.kind == "current"})


def _is_number(name: str) -> bool:
    return name.isascii() and name.isdigit() and str(int(name)) == name


def _phase(grid: Grid, node: int) -> str | None:
    return _PHASES.get(grid.buses[node].rpartition(".")[2]) if grid.has_phases else "1"


def _site_name(grid: Grid, bus: str) -> str:
    return bus if grid.find(f"name:{bus}") in (None, grid.find(bus)) else f"index:{bus}"


def _currents(grid: Grid, circuits: Circuits, bus: str, ends: list[int]) -> Iterator[Channel]:
    branches = grid.branches
    by_element: dict[int, list[int]] = defaultdict(list)
    for end in sorted(ends, key=lambda end: end % len(branches)):
        by_element[branches.element[end % len(branches)]].append(end)
    for group, conductors in enumerate(by_element.values(), 1):
        for end in conductors:
            far = int(branches.far_bus[end])
            far_bus = _site_name(grid, grid.buses[far if (real := grid.added.get(far)) is None else real])
            counted, usual = circuits.between(bus, far_bus)
            name = f"I{_phase(grid, branches.end_bus[end])}" + (f"_{group}" if group > 1 else "")
            yield Channel(name, "current", bus, far_bus, None if usual == [end] else counted.index(end) + 1)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _bus(name: str | None) -> str:
    return str(name) if _is_number(str(name)) else _quoted(str(name))


def grid_line(grid: str, site_path: Path) -> str:
    """A site file names a grid file from its own folder."""
    if Path(grid).suffix:
        try:
            grid = Path(os.path.relpath(Path(grid).resolve(), site_path.resolve().parent)).as_posix()
        except ValueError:  # on another drive
            grid = Path(grid).resolve().as_posix()
    return f"grid = {_quoted(grid)}"


def pmu_lines(pmu: Pmu, without_source: Iterable[str] = ()) -> list[str]:
    lines = ["", "[[pmu]]", f"id = {pmu.id}"]
    lines += [f"source = {_quoted(pmu.source)}"] if pmu.source else without_source
    if pmu.bus is None:
        return lines
    lines.append(f"bus = {_bus(pmu.bus)}")
    voltages = [channel for channel in pmu.channels if channel.kind == "voltage"]
    if voltages[0].bus != pmu.bus:
        phases = (f"{channel.name} = {channel.bus.rpartition('.')[2]}" for channel in voltages)
        lines.append(f"voltage = {{ {', '.join(phases)} }}")
    currents = [
        f"{c.name} = "
        + (f"{{ to = {_bus(c.far_bus)}, circuit = {c.circuit} }}" if c.circuit else _bus(c.far_bus))
        for c in pmu.channels
        if c.kind == "current"
    ]
    lines += [f"currents = {{ {', '.join(currents)} }}"] * bool(currents)
    return lines + [f"sigma_pu = {pmu.sigma_pu:g}"] * (pmu.sigma_pu != DEFAULT_SIGMA_PU)


def hardware_lines(grid: Grid, pmus: list[Pmu]) -> Iterator[str]:
    """What the PMUs need, and what they leave out."""
    by_groups = defaultdict(list)
    for pmu in pmus:
        by_groups[current_groups(pmu)].append(str(pmu.bus).removeprefix("index:"))
    for groups in sorted(by_groups.keys() - {0}):
        yield f"  {groups} current group{'s' * (groups > 1)}: bus {', '.join(by_groups[groups])}"
    if max(by_groups) > 1:
        yield "  a Pico with an AD7606 has one current group; put several at a bus, or use a Raspberry Pi"
    if dead := np.array(grid.buses)[~grid.is_live & ~grid.is_added].tolist():
        yield f"  left out, as no source feeds them: bus {listing(dead)}"


def lines_to_fill_in(
    path: Path, source: str, grid: Grid, pmus: list[Pmu], zero_injection: str | list[str]
) -> Iterator[str]:
    yield grid_line(source, path)
    yield f"nominal_hz = {grid.nominal_hz:g}" if grid.nominal_hz in (50, 60) else "nominal_hz = 60  # or 50"
    if np.isnan(grid.base_kv).any():
        yield "# base_kv = 138  # fill in: line to line, for the buses to which the grid file gives none"
    yield "accuracy_class = 0.5  # of the sensors"
    if zero_injection == "auto":
        yield 'zero_injection = "auto"'
    elif zero_injection:
        yield f"zero_injection = [{', '.join(map(_bus, zero_injection))}]"
    for pmu in pmus:
        yield from pmu_lines(pmu, ['# source = "/dev/ttyACM0"  # fill in: its serial port or tcp:// address'])


def check_replaceable(path: Path) -> None:
    """A file may be replaced only if it is as `write_site` left it, so that nobody's edits are lost."""
    if path.is_file() and path.stat().st_size:
        with path.open(encoding="utf-8", errors="replace") as file:
            text = file.read(_LARGEST_SEALED_BYTES)
        body = text[: -len(_SEAL.format(0))]
        if text != _sealed(body):
            raise UserError(f"{path} exists, and may hold your own work; remove it, or give another --site")


def _sealed(text: str) -> str:
    return text + _SEAL.format(zlib.crc32(text.encode()))


def write_site(path: Path, lines: Iterable[str]) -> None:
    check_replaceable(path)
    path.write_text(_sealed("\n".join([*lines, "", ""])), encoding="utf-8")
