from typing import Annotated

import typer


def hil(
    port: Annotated[
        str | None, typer.Argument(help="The serial port of a flashed board. Default: a virtual board.")
    ] = None,
    wiring: Annotated[
        str, typer.Option(help="Of the virtual board: three-phase or single-phase.")
    ] = "three-phase",
) -> None:
    """Test a board's firmware on simulated samples and pulses."""
    from tinypmu_sim.hil import open_device
    from tinypmu_sim.hil.checks import check, scenarios

    failures = 0
    with open_device(port, wiring) as device:
        for name, scenario in scenarios(device.wiring()).items():
            checks, usage = check(device, scenario)
            print(f"# {name}")
            for each in checks:
                verdict = "ok" if each.passed else "FAILED"
                print(f"{each.name:34}{each.value:9.3g}   limit {each.limit:<5g}{verdict}")
            rate_hz = scenario.rig.settings.sample_rate_hz
            load = f"{usage.us_per_sample * rate_hz / 1e4:.1f} % of the processor at {rate_hz} Hz"
            print(f"{'time per sample, us':34}{usage.us_per_sample:9.1f}   {load}")
            print(f"{'heap in use, bytes':34}{usage.heap_bytes:9}", flush=True)
            failures += sum(not each.passed for each in checks)
        print(f"{device.name}: {f'FAILED {failures} of the checks' if failures else 'passed'}")
    raise typer.Exit(int(failures > 0))
