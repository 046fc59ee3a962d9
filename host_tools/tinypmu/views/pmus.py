"""PMUs in the terminal: a table that redraws itself, or the same facts as plain lines."""

import cmath
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tinypmu.links.statistics import PmuStatistics
from tinypmu.report import Report, utc
from tinypmu_edge import status

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.table import Table

MAX_LATENCY_S = 3.0
"""Beyond this, either way, a report is not of the present."""

_MAX_IN_LINE = 8  # analogs, and digitals
_STATE_COLOURS = {"streaming": "green", "ended": "green", "predicted": "yellow"}
_UNLOCKED_FOR = ("", " over 10 s", " over 100 s", " over 1000 s")


def clock_state(report: Report) -> str:
    """Such as "locked ±0.2 us", in the PMU's own words."""
    bound_us = report.time_uncertainty_us
    bound = "" if bound_us is None or not bound_us < 1e6 else f" ±{float(f'{bound_us:.2g}'):g} us"
    if report.synchronised:
        return "locked" + bound
    if bound:
        return "holdover" + bound
    return "unlocked" + _UNLOCKED_FOR[report.stat >> status.UNLOCKED_SHIFT & 3]


def phasor_units(pmu: PmuStatistics) -> dict[str, str]:
    """V or A by name, if the source says."""
    phasors = pmu.configuration.phasors if pmu.configuration else ()
    return {phasor.name: "A" if phasor.is_current else "V" for phasor in phasors}


def _state(pmu: PmuStatistics) -> str:
    if pmu.state == "streaming" and pmu.last and (pmu.last.predicted or not pmu.last.valid):
        return "predicted" if pmu.last.valid else "invalid"
    is_stale = pmu.state in ("silent", "down") and pmu.age_s is not None
    return f"{pmu.state} {pmu.age_s:.0f} s" if is_stale else pmu.state


def _losses(pmu: PmuStatistics) -> list[str]:
    counts = {
        "missing": pmu.missing,
        "late": pmu.late,
        "duplicate": pmu.duplicate,
        "off-grid": pmu.off_grid,
        "implausibly dated": pmu.implausible,
    }
    return [f"{count} {name}" for name, count in counts.items() if count]


def _predictions(pmu: PmuStatistics) -> list[str]:
    return [f"{pmu.predicted} predicted"] if pmu.predicted else []


def _percent(share: float) -> str:
    """Rounded down, so that 100 means that nothing was lost."""
    return f"{math.floor(1000 * share) / 10:.1f} %"


def plain_line(pmu: PmuStatistics) -> str:
    name, report = pmu.name, pmu.last
    if report is None:
        return f"{name}: no reports" + (f"; {pmu.problem}" if pmu.problem else "")
    facts = [_state(pmu), f"{pmu.received} reports", f"{_percent(pmu.completeness)} complete", *_losses(pmu)]
    facts += _predictions(pmu)
    facts += [] if pmu.latency_s is None else [f"latency {1000 * pmu.latency_s:.0f} ms"]
    facts += [f"last {utc(report.time_s)} UTC"]
    if pmu.state != "streaming" and (report.predicted or not report.valid):
        facts[-1] += " (predicted)" if report.valid else " (invalid)"
    for channel, phasor in list(report.phasors.items())[:1]:
        facts.append(f"{channel} {_magnitude(phasor)} at {_angle(phasor)} deg")
    facts += [f"{report.freq_hz:.4f} Hz", "clock " + clock_state(report).replace("±", "within ")]
    analogs = [f"{key} = {value:.5g}" for key, value in report.analogs.items() if key not in status.ANALOGS]
    digitals = [f"{key} = {is_set:d}" for key, is_set in report.digital_states.items()]
    for kind, channels in (("analogs", analogs), ("digitals", digitals)):
        more = len(channels) - _MAX_IN_LINE
        facts += channels[:_MAX_IN_LINE] + [f"{more} more {kind}"] * (more > 0)
    return f"{name}: {', '.join(facts)}"


def _magnitude(phasor: complex) -> str:
    magnitude = math.hypot(phasor.real, phasor.imag)
    return f"{magnitude:.1f}" if 1e4 <= magnitude < 1e9 else f"{magnitude:#.5g}"


def _angle(phasor: complex) -> str:
    return f"{math.degrees(cmath.phase(phasor)):.2f}"


def _table(columns: Iterable[str], left: Iterable[str]) -> "Table":
    from rich.table import Table

    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="bold")
    for column in columns:
        table.add_column(column, justify="left" if column in left else "right", no_wrap=True)
    return table


def pmu_table(pmus: Iterable[PmuStatistics], max_rows: int = 1000) -> "RenderableType":
    """A row for each PMU and a line for each trouble. If not all fit, the troubled come first."""
    from rich.console import Group
    from rich.text import Text  # names from the wire must not be read as markup

    listed = list(pmus)
    if len(listed) > max_rows:
        listed.sort(key=lambda pmu: (_state(pmu) == "streaming", pmu.completeness))
    columns = ("PMU", "station", "state", "Hz", "clock", "complete", "latency")
    table, remarks = _table(columns, left=("station", "state", "clock")), []
    for pmu in listed[:max_rows]:
        report, state = pmu.last, _state(pmu)
        is_late = abs(pmu.latency_s or 0) > MAX_LATENCY_S
        table.add_row(
            str(pmu.pmu),
            Text(pmu.station[:16]),
            Text(state, _STATE_COLOURS.get(state, "red")),
            f"{report.freq_hz:.4f}" if report else "",
            Text(clock_state(report), "" if report.synchronised else "yellow") if report else "",
            _percent(pmu.completeness) if report else "",
            "" if pmu.latency_s is None else Text(f"{1000 * pmu.latency_s:.0f} ms", "red" if is_late else ""),
        )
        if troubles := _losses(pmu) + _predictions(pmu) + ([pmu.problem] if pmu.problem else []):
            remarks.append(Text(f"PMU {pmu.pmu}: {', '.join(troubles)}", "yellow"))
    if len(listed) > max_rows:
        remarks.insert(0, Text(f"and {len(listed) - max_rows} more"))
    return Group(table, *remarks)


def phasor_table(pmu: PmuStatistics) -> "RenderableType":
    """The last report in full, dimmed when it is stale, invalid or predicted."""
    from rich.columns import Columns
    from rich.console import Group
    from rich.styled import Styled
    from rich.text import Text

    report = pmu.last
    if report is None:
        return Text()
    phasors, units = _table(("phasor", "RMS", "", "degrees"), left=("phasor", "")), phasor_units(pmu)
    for name, phasor in report.phasors.items():
        phasors.add_row(Text(name), _magnitude(phasor), units.get(name, ""), _angle(phasor))
    others = _table(("quantity", "value"), left=("quantity",))
    others.add_row("frequency, Hz", f"{report.freq_hz:.4f}")
    others.add_row("ROCOF, Hz/s", f"{report.rocof_hz_s:.3f}")
    for name, value in report.analogs.items():
        others.add_row(Text(name), f"{value:.5g}")
    tables, states = [phasors, others], list(report.digital_states.items())
    for start in range(0, len(states), _MAX_IN_LINE):
        tables.append(_table(("digital", ""), left=("digital",)))
        for name, is_set in states[start : start + _MAX_IN_LINE]:
            tables[-1].add_row(Text(name), Text(f"{is_set:d}", "bold" if is_set else ""))
    doubt = ": invalid" if not report.valid else ": predicted, not measured" if report.predicted else ""
    heading = Text(f"\nPMU {pmu.pmu} at {utc(report.time_s)} UTC, STAT 0x{report.stat:04X}{doubt}")
    is_good = not doubt and pmu.state in ("streaming", "ended")
    return Styled(Group(heading, Columns(tables, padding=(0, 4))), "none" if is_good else "dim")


@contextmanager
def live_view(with_phasors: bool) -> Iterator[Callable[[list[PmuStatistics]], None]]:
    """Yield a function that redraws the view. Lines written to the terminal meanwhile scroll above it."""
    from rich.console import Group
    from rich.live import Live

    with Live(auto_refresh=False, redirect_stderr=sys.stderr.isatty()) as live:

        def show(pmus: list[PmuStatistics]) -> None:
            rows = max(live.console.height - 8, 4)
            details = map(phasor_table, pmus[:8]) if with_phasors else ()
            live.update(Group(pmu_table(pmus, rows), *details), refresh=True)

        yield show
