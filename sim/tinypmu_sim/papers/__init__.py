"""The papers' experiments. Each public module here is one paper, and defines `run(options: Options)`."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tinypmu.errors import UserError

FEEDER_SOURCE = "github.com/dss-extensions/electricdss-tst, under Version8/Distrib/IEEETestCases"


@dataclass(frozen=True)
class Options:
    plot_folder: Path
    feeder_folder: Path | None = None
    quick: bool = False
    """Fewer Monte Carlo runs: the same experiments with noisier figures."""

    @contextmanager
    def plot(self, name: str, rows: int = 1, columns: int = 1, **shared_axes: Any) -> Iterator[Any]:
        """Yield matplotlib axes, as `subplots` does, and then save them as `name`.png."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(2 + 4.5 * columns, 1.5 + 2.7 * rows), layout="constrained")
        yield figure.subplots(rows, columns, **shared_axes)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
            if axes.get_legend() is None and axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small")
        self.plot_folder.mkdir(parents=True, exist_ok=True)
        path = self.plot_folder / f"{name}.png"
        figure.savefig(path, dpi=120)
        print(f"drew {path}", file=sys.stderr)

    def feeder(self, file_name: str, needed_for: str) -> Path | None:
        """Find a public feeder file, which we do not ship. Without it, say what is left out."""
        if self.feeder_folder is None:
            print(
                f"left out {needed_for}: pass --feeders with a folder that holds {file_name} "
                f"(from {FEEDER_SOURCE})",
                file=sys.stderr,
            )
            return None
        found = [path for path in self.feeder_folder.rglob("*") if path.name.lower() == file_name.lower()]
        if not found:
            raise UserError(f"there is no {file_name} in {self.feeder_folder}; get it from {FEEDER_SOURCE}")
        return min(found, key=lambda path: (len(path.parts), path))


def beside(printed: float | str | None, measured: float | str) -> str:
    """One cell of a table: the paper's figure, or None where it gives none, and then ours."""
    return f"{_text(printed)} -> {_text(measured)}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table with aligned columns. Floats get three significant digits."""
    cells = [list(header), *([_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = [" | ".join(map(str.ljust, row, widths)) for row in cells]
    print(f"\n{title}\n", *(f"| {line} |" for line in lines), sep="\n", flush=True)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
    return "-" if cell is None else str(cell)
