"""Opens a table of phasors of any layout. The whole file is checked before anything comes out of it."""

from collections.abc import Iterator
from itertools import chain
from operator import attrgetter
from pathlib import Path

from tinypmu.errors import Note, UserError, print_note
from tinypmu.phasors.block import Block, blocks_of
from tinypmu.phasors.long_table import read_long
from tinypmu.phasors.wide_layout import MAGNITUDE_SUFFIX
from tinypmu.phasors.wide_table import read_parquet, read_wide, wide_layout
from tinypmu.report import Report
from tinypmu.site import Site
from tinypmu.tables.table import open_table
from tinypmu.tables.text import open_input

_HEADER_WORDS = ("time", "pmu", "channel", "magnitude", "angle", "freq", "rocof", "stat", "timestamp", "date")


def table_reports(path: Path, site: Site | None = None, note: Note = print_note) -> Iterator[Report]:
    """In order of time, then PMU. The site file says whose each pair of columns is, if the table does not."""
    for part in _read(path, site, note):
        if isinstance(part, list):
            yield from sorted(chain.from_iterable(map(Block.reports, part)), key=attrgetter("time_s", "pmu"))
        else:
            yield from part


def table_blocks(path: Path, site: Site | None = None, note: Note = print_note) -> Iterator[Block]:
    """Each PMU's are in order of time."""
    for part in _read(path, site, note):
        yield from part if isinstance(part, list) else blocks_of(part)


def _read(path: Path, site: Site | None, note: Note) -> Iterator[list[Block] | Iterator[Report]]:
    if path.is_file():
        with open_input(path) as file:
            is_parquet = file.read(5) == b"PAR1\x15"
        if is_parquet:
            yield from read_parquet(path, site, note)
            return
    with open_table(path, _HEADER_WORDS, note) as table:
        names = {heading.name for heading in table.headings}
        is_export = any(heading.label.endswith(MAGNITUDE_SUFFIX) for heading in table.headings)
        if {"va", "vb", "vc"} <= names and not is_export:
            raise UserError(f"{path} holds waveforms; turn them into phasors with `tinypmu replay` first")
        if ("channel" in names or {"pmu", "magnitude"} <= names) and not is_export:
            yield read_long(table)
        elif (layout := wide_layout(table)).pairs:
            yield from read_wide(table, layout, site, note)
        elif "pmu" in names:
            yield read_long(table)  # which names the column that it misses
        else:
            labels = ", ".join(heading.label for heading in table.headings)
            raise UserError(
                f"{path} has no pair of magnitude and angle columns, only {labels[:200]!r}; name a pair like "
                "V1_magnitude and V1_angle, or give waveforms to `tinypmu replay`"
            )
