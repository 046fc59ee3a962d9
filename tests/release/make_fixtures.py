"""How fixtures/ was made: `PYTHONPATH=tests python -m release.make_fixtures`, on commit 2a417f5.

The TOML files are written by hand, and the grid, forecast and SCADA files follow from truth.py. That
commit's own `serve`, `monitor`, `estimate` and `flash` wrote the rest. Do not run this on later code:
the fixtures stand for what users of the release already have.
"""

import importlib
import json
import re
import shutil
import tempfile
from pathlib import Path

from release import truth
from release.harness import Repl, broker, command, dump_broker
from release.surface import EXPORTING, SHOWN, describe, describe_command
from release.truth import BASE_MVA, FIXTURES, FLOW_PU, STEPS, VOLTAGE_PU
from stream_support import stream
from tinypmu.c37118 import PhasorChannel, encode_configuration, encode_data
from tinypmu.report import Report

SITE = FIXTURES / "site.toml"


def write_json(name, content):
    """One entry to a line."""

    def entries(value):
        if isinstance(value, list):
            return "[\n" + ",\n".join(map(json.dumps, value)) + "\n]"
        return "{\n" + ",\n".join(f'"{key}": {json.dumps(each)}' for key, each in value.items()) + "\n}"

    text = ",\n".join(f'"{key}": {entries(value)}' for key, value in content.items())
    (FIXTURES / name).write_text(f"{{\n{text}\n}}\n")


def write_grid():
    drawn = [-FLOW_PU[0] - FLOW_PU[1], FLOW_PU[0] + FLOW_PU[1] - FLOW_PU[2], FLOW_PU[2]]
    loads = {n + 1: VOLTAGE_PU[n] * drawn[n].conjugate() * BASE_MVA for n in range(3)}
    tables = {
        "bus": ["1 3 0 0 0 0 1 1.02 0 0 1 1.1 0.9"]
        + [f"{n} 1 {loads[n].real:.9f} {loads[n].imag:.9f} 0 0 1 1 0 0 1 1.1 0.9" for n in (2, 3)],
        "gen": ["1 0 0 99 -99 1.02 10 1 99 0"],
        "branch": [f"{a} {b} {z.real} {z.imag} 0 0 0 0 0 0 1 -360 360" for a, b, z in truth.BRANCHES],
    }
    text = f"function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = {BASE_MVA};\n"
    text += "".join(f"mpc.{name} = [\n" + ";\n".join(rows) + ";\n];\n" for name, rows in tables.items())
    (FIXTURES / "grid.m").write_text(text)
    forecast, scada = "time,bus,p_load_kw,q_load_kvar,sigma_percent\n", "time,bus,vm_pu,p_mw,q_mvar\n"
    for n, mva in loads.items():
        forecast += f"{truth.EPOCH},{n},{1e3 * mva.real:.3f},{1e3 * mva.imag:.3f},30\n" * (n > 1)
        scada += f"{truth.EPOCH},{n},{abs(VOLTAGE_PU[n - 1]):.6f},{-mva.real:.6f},{-mva.imag:.6f}\n"
    (FIXTURES / "forecast.csv").write_text(forecast)
    (FIXTURES / "scada.csv").write_text(scada)


def frames(folder, steps):
    folder.mkdir()
    for pmu in (7, 9):
        currents = [PhasorChannel(name, is_current=True) for name in ("I1", "I1_2")]
        configuration = stream(pmu, names=["V1", *currents])
        reports = [
            Report(truth.EPOCH + step / truth.RATE, pmu, truth.phasors(pmu, step), truth.FREQ_HZ, 0.0, 0)
            for step in steps
        ]
        data = b"".join(encode_data(configuration, [report]) for report in reports)
        (folder / f"{pmu}.c37").write_bytes(encode_configuration(configuration) + data)
    return folder


def main(scratch):
    write_grid()
    recorded, serve = FIXTURES / "recorded", ("serve", SITE, "--listen", 0, "--from")
    shutil.rmtree(recorded, ignore_errors=True)
    command(*serve, frames(scratch / "all", range(STEPS)), "--record", recorded)
    command("monitor", recorded, "-o", FIXTURES / "phasors.csv")
    command("estimate", SITE, "--from", recorded, "-o", FIXTURES / "states.csv")

    # The reader called archive stops after the first half.
    with broker(scratch) as url:
        command(*serve, frames(scratch / "first", range(STEPS // 2)), "--publish", url)
        command(*serve, f"{url}?resume=archive&since=600", "--seconds", 3)
        command(*serve, frames(scratch / "second", range(STEPS // 2, STEPS)), "--publish", url)
        write_json("broker.json", dump_broker(url))

    with Repl(scratch) as board:
        command("flash", board.port, "--settings", FIXTURES / "pico.toml")
    shutil.copy(scratch / "tinypmu.json", FIXTURES)

    exports = {name: importlib.import_module(name).__all__ for name in EXPORTING}
    names = [f"{module}:{name}" for module in exports for name in exports[module]] + SHOWN
    commands = re.findall(r"^  (\w+)", command("--help").partition("Commands:")[2], re.MULTILINE)
    surface = {"exports": exports, "names": {name: describe(name) for name in names}}
    write_json("surface.json", surface | {"commands": {name: describe_command(name) for name in commands}})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
