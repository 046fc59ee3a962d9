from pathlib import Path
from typing import Annotated

import typer

from tinypmu.errors import UserError
from tinypmu_edge.settings import Settings


def conform(
    pmu_class: Annotated[str | None, typer.Option("--class", help="P (the default) or M.")] = None,
    nominal: Annotated[int | None, typer.Option(help="50 (the default) or 60 Hz.")] = None,
    rate: Annotated[float | None, typer.Option(help="Samples per second; default 4800.")] = None,
    report_rate: Annotated[int | None, typer.Option(help="Reports per second; default one a cycle.")] = None,
    bits: Annotated[float | None, typer.Option(help="The converter's effective bits; default ideal.")] = None,
    loss: Annotated[float, typer.Option(help="The share of samples lost at random, such as 0.3.")] = 0.0,
    burst: Annotated[int, typer.Option(min=1, max=1000, help="How many are lost in a row.")] = 1,
    baselines: Annotated[bool, typer.Option("--baselines", help="Test three usual methods too.")] = False,
    everything: Annotated[bool, typer.Option("--all", help="Every class and rate, in one table.")] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer and shorter signals.")] = False,
    port: Annotated[str | None, typer.Option(help="Run the firmware on the flashed board here.")] = None,
    output: Annotated[Path, typer.Option("--output", "-o", dir_okay=False, help="The HTML report.")] = Path(
        "conformance.html"
    ),
    wiring: Annotated[str, typer.Option(help="three-phase or single-phase.")] = "three-phase",
) -> None:
    """Run the synchrophasor standard's tests; exit with 1 on a failure."""
    if not 0 <= loss <= 0.9:
        raise UserError("--loss is a share from 0 to 0.9, such as 0.3 for 30 %")
    if bits is not None and not 4 <= bits <= 32:
        raise UserError("--bits must be from 4 to 32")
    if not output.parent.is_dir():
        raise UserError(f"there is no folder {output.parent}; create it or choose another -o")
    given: dict = {"pmu_class": pmu_class and pmu_class.upper(), "nominal_hz": nominal}
    given |= {"sample_rate_hz": rate, "report_rate": report_rate}
    chosen: dict = {name: value for name, value in given.items() if value is not None}
    if everything and (chosen or port or baselines):
        raise UserError("--all sets the class and rates itself, and takes neither --port nor --baselines")
    try:
        settings = Settings(**chosen, wiring=wiring)
    except ValueError as error:
        raise UserError(str(error)) from None
    if settings.report_rate < 10:
        raise UserError("the standard has no such tests below 10 reports/s; raise --report-rate")

    from tinypmu_sim.conformance.session import conform_all, conform_one

    conditions = {"bits": bits, "loss": loss, "burst": burst, "quick": quick}
    failures = (
        conform_all(conditions, output, wiring)
        if everything
        else conform_one(settings, conditions, port, baselines, output)
    )
    if failures:
        raise UserError(f"failed: {'; '.join(failures)}")
    print("Every test passed.")
