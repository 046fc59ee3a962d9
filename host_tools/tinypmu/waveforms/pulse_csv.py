"""The pulse file: when each GPS pulse came on a waveform's own clock, and which second it marks."""

from array import array
from pathlib import Path

import numpy as np

from tinypmu.errors import Note, UserError
from tinypmu.tables.cells import SECONDS
from tinypmu.tables.table import open_table

MAX_PULSES = 10_000_000


def read_pulses(path: Path, note: Note) -> np.ndarray:
    """Rows of the time on the waveform's clock and the Unix second that the pulse marks."""
    pulses, named_at_s = array("d"), 0.0
    with open_table(path, ["local_time", "utc"], note) as table:
        local, utc = table.column("local_time", units=SECONDS), table.column("utc", "utc_time", units=SECONDS)
        for row in table:
            local_s, utc_s = local.seconds(row), round(utc.seconds(row), 6)
            if not utc_s.is_integer() or not 0 <= utc_s < 2**32:
                raise utc.error(row, "is not a whole Unix second; check that the columns are not swapped")
            if pulses and [local_s, utc_s] == list(pulses[-2:]):
                continue
            if pulses and local_s <= pulses[-2]:
                raise local.error(row, "does not follow the row before; sort the rows, and keep every digit")
            if not pulses or utc_s != pulses[-1]:
                named_at_s = local_s
            elif local_s - named_at_s > 1.5:  # sooner, it is a false pulse for the clock model to reject
                raise utc.error(row, "marks the same second as earlier pulses; save it with every digit")
            if len(pulses) >= 2 * MAX_PULSES:
                raise table.error(f"over the limit of {MAX_PULSES:,} pulses; split the recording")
            pulses.extend((local_s, utc_s))
    if not pulses:
        raise UserError(f"{path} has no pulses under its header; leave out --pps to trust the time column")
    return np.array(pulses).reshape(-1, 2)
