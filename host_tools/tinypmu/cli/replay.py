from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tinypmu.errors import UserError


def replay(
    file: Annotated[Path, Argument(help="Waveform CSV, or COMTRADE (.cfg or .cff).", readable=False)],
    output: Annotated[
        Path | None, Option("-o", "--output", help="Phasor CSV. Default: standard output.", readable=False)
    ] = None,
    nominal: Annotated[int | None, Option(metavar="50|60", help="Default: from the recording.")] = None,
    pmu_class: Annotated[str, Option("--class", metavar="P|M", help="P is fast, M filters more.")] = "P",
    report_rate: Annotated[
        int | None, Option(metavar="N", help="Reports per second. Default: one per cycle.")
    ] = None,
    channels: Annotated[
        str | None,
        Option(metavar="A,B,C", help="Three voltages, then any sets of currents, by name or number."),
    ] = None,
    pps: Annotated[Path | None, Option(help="Pulse CSV that ties the recording's clock to UTC.")] = None,
    primary: Annotated[bool, Option("--primary", help="Apply COMTRADE's transformer ratios.")] = False,
    rate: Annotated[
        float | None, Option(metavar="HZ", help="Samples per second, in place of the file's times.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Also draw the result: .png, .svg or .pdf.")] = None,
    id_code: Annotated[int, Option("--id", metavar="N", help="The PMU's ID code in the output.")] = 1,
) -> None:
    """Run a waveform recording through the firmware, and write its phasors."""
    from tinypmu.phasors.phasor_csv import PhasorWriter
    from tinypmu.waveforms.replay import Options, Replay

    if plot:
        from tinypmu.views.plot import Plot, check_plot_path

        check_plot_path(plot)
    names = channels.split(",") if channels is not None else []
    run = Replay(file, Options(nominal, pmu_class.upper(), report_rate, id_code, names, pps, primary, rate))
    if output:
        _refuse_to_overwrite(output, run.files)
    if plot:
        _refuse_to_overwrite(plot, [*run.files, *([output] if output else [])])
    picture = Plot(file.name, run.voltage_names, run.span_s, run.report_rate) if plot else None
    with PhasorWriter(output) as writer:
        for report in run.reports(picture.add_samples if picture else None):
            writer.write(report)
            if picture:
                picture.add_report(report)
    if picture and plot:
        picture.save(plot)


def _refuse_to_overwrite(target: Path, files: list[Path]) -> None:
    for file in files:
        is_same = target.resolve() == file.resolve()
        with suppress(OSError):
            is_same = target.samefile(file)
        if is_same:
            raise UserError(f"writing {target} would overwrite {file}; choose another name")
