from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tinypmu.errors import UserError


def replay(
    file: Annotated[
        Path,
        Argument(
            help="COMTRADE, CSV or other text, WAV, FLAC, or a capture of sampled values.", readable=False
        ),
    ],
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
        Option(
            metavar="A,B,C", help="Voltages, then any currents, by name or number. V or V,I is one phase."
        ),
    ] = None,
    pps: Annotated[Path | None, Option(help="Pulse CSV that ties the recording's clock to UTC.")] = None,
    primary: Annotated[bool, Option("--primary", help="Apply COMTRADE's transformer ratios.")] = False,
    rate: Annotated[
        float | None, Option(metavar="HZ", help="Samples per second, in place of the file's times.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Also draw the result: .png, .svg or .pdf.")] = None,
    id_code: Annotated[int, Option("--id", metavar="N", help="The PMU's ID code in the output.")] = 1,
    scale: Annotated[
        str | None, Option(metavar="V[,A]", help="Volts per unit of the file, then amperes per unit.")
    ] = None,
    list_only: Annotated[
        bool, Option("--list", help="Only list the channels, with RMS, angle and the set of each.")
    ] = False,
) -> None:
    """Run a waveform recording through the firmware, and write its phasors."""
    from tinypmu.phasors.phasor_csv import PhasorWriter
    from tinypmu.waveforms.replay import Options, Replay, channel_table

    if plot:
        from tinypmu.views.plot import Plot, check_plot_path

        check_plot_path(plot)
    names = channels.split(",") if channels is not None else []
    scales = _scales(scale) if scale is not None else (1.0, 1.0)
    options = Options(nominal, pmu_class.upper(), report_rate, id_code, names, pps, primary, rate, scales)
    if list_only:
        if output or plot:
            raise UserError("--list only prints the channels; leave out -o and --plot, or --list")
        print("\n".join(channel_table(file, options)))
        return
    run = Replay(file, options)
    if output:
        _refuse_to_overwrite(output, run.files)
    if plot:
        _refuse_to_overwrite(plot, [*run.files, *([output] if output else [])])
    picture = Plot(file.name, run.wiring, run.span_s, run.report_rate) if plot else None
    with PhasorWriter(output) as writer:
        for report in run.reports(picture.add_samples if picture else None):
            writer.write(report)
            if picture:
                picture.add_report(report)
    if picture and plot:
        picture.save(plot)


def _scales(text: str) -> tuple[float, float]:
    try:
        volts, amperes = map(float, text.split(",") if "," in text else [text, "1"])
    except ValueError:
        raise UserError(f"--scale {text[:40]!r} is not a number or two, such as 325.3 or 325.3,10") from None
    return volts, amperes


def _refuse_to_overwrite(target: Path, files: list[Path]) -> None:
    for file in files:
        is_same = target.resolve() == file.resolve()
        with suppress(OSError):
            is_same = target.samefile(file)
        if is_same:
            raise UserError(f"writing {target} would overwrite {file}; choose another name")
