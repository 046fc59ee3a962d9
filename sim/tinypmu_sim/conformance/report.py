"""Findings as text, and as one HTML file with plots."""

import base64
import html
import io
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import groupby

import numpy as np

from tinypmu_edge.settings import Settings
from tinypmu_sim.conformance.bench import Finding

Columns = dict[str, list[Finding]]
"""Findings by who was tested, the PMU first. The others may stop short."""

DISCLAIMER = "Conformance of the algorithm on simulated signals; not certification of a device."
_STYLE = """body{font:15px system-ui;max-width:60em;margin:2em auto;padding:0 1em}img{max-width:100%}
table{border-collapse:collapse}td,th{padding:.2em .8em;text-align:left;border-bottom:1px solid #ddd}
.fail{color:#b00;font-weight:bold}"""


def verdict(failures: list[str]) -> str:
    """The line that opens a report."""
    outcome = f"FAILED: {'; '.join(failures)}" if failures else "PASSED every test"
    return f"{outcome}. tinypmu {version('tinypmu')}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC."


def _cell(finding: Finding) -> str:
    unbounded = "never" if "response" in finding.quantity else "invalid"
    worst = f"{finding.worst:.3g}" if np.isfinite(finding.worst) else unbounded
    return worst if finding.passed else f"{worst} FAIL"


def table(columns: Columns) -> list[list[str]]:
    """The header, then each worst error beside its limit."""
    rows = [["test", "quantity", "limit", *columns]]
    for index, finding in enumerate(next(iter(columns.values()))):
        cells = [_cell(findings[index]) if index < len(findings) else "-" for findings in columns.values()]
        rows.append([finding.test, finding.quantity, f"{finding.limit:.3g}", *cells])
    return rows


def overview(configurations: list[Settings], results: list[list[Finding]]) -> list[list[str]]:
    """The worst share of each limit, over nominal frequencies and reporting rates."""
    shares: dict[tuple[str, str], dict[str, list[float]]] = {}
    headings = [f"{settings.pmu_class} {settings.sample_rate_hz}" for settings in configurations]
    for heading, findings in reversed(list(zip(headings, results, strict=True))):  # class M has every test
        for finding in findings:
            row = shares.setdefault((finding.test, finding.quantity.split(",")[0]), {})
            row.setdefault(heading, []).append(100 * finding.worst / finding.limit)

    def cell(percents: list[float] | None) -> str:
        return (
            "-" if not percents else f"{np.max(percents):.0f}" + ("" if np.max(percents) <= 100 else " FAIL")
        )

    columns, tests = list(dict.fromkeys(headings)), list(dict.fromkeys(test for test, _ in shares))
    ordered = sorted(shares, key=lambda key: tests.index(key[0]))
    return [
        ["test", "quantity", *columns],
        *([*key, *map(cell, map(shares[key].get, columns))] for key in ordered),
    ]


def _plot(columns: Columns, indices: list[int]) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(min(4.0 * len(indices), 13), 3), layout="constrained")
    for axes, index in zip(figure.subplots(1, len(indices), squeeze=False)[0], indices, strict=True):
        tested = {name: findings[index] for name, findings in columns.items() if index < len(findings)}
        for name, finding in tested.items():
            axes.plot(*zip(*finding.points, strict=True), "o", markersize=3, label=name)
        axes.axhline(finding.limit, color="red", linewidth=1, label="limit")
        axes.set(xlabel=finding.swept, ylabel=finding.quantity)
        if "ms" not in finding.quantity and "overshoot" not in finding.quantity:
            axes.set_yscale("symlog", linthresh=finding.limit / 1e3)
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize="x-small")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90)
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{finding.test}" src="data:image/png;base64,{encoded}">'


def html_page(opening: str, title: str, rows: list[list[str]], columns: Columns | None) -> str:
    def line(cells: list[str], tag: str) -> str:
        marked = (f"<{tag}{' class=fail' * ('FAIL' in cell)}>{html.escape(cell)}</{tag}>" for cell in cells)
        return f"<tr>{''.join(marked)}</tr>"

    parts = [f"<!doctype html><meta charset=utf-8><title>tinypmu conformance</title><style>{_STYLE}</style>"]
    parts += ["<h1>IEC/IEEE 60255-118-1 tests</h1>"]
    parts += [f"<h2{' class=fail' * ('FAIL' in opening)}>{html.escape(opening)}</h2>"]
    parts += [f"<p>{html.escape(title)}<p>{DISCLAIMER}<table>"]
    parts += [line(rows[0], "th"), *(line(row, "td") for row in rows[1:]), "</table>"]
    if columns:
        for test, numbered in groupby(enumerate(next(iter(columns.values()))), lambda pair: pair[1].test):
            parts += [f"<h2>{test}</h2>", _plot(columns, [index for index, _ in numbered])]
    return "\n".join(parts)
