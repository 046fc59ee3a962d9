"""`tinypmu replay` on a minute and on an hour of recording: memory must not grow with the file."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tinypmu_sim.benchmarks import Figure

_RATE_HZ = 2400
_METHOD = "measured on this computer"
# A child inherits its parent's peak memory, so a small process stands between us and the command.
_METER = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "tinypmu", *sys.argv[1:]], check=True, capture_output=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), usage.ru_utime + usage.ru_stime)
"""


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _replay(_write_csv(folder, 1), 1)  # compiles the kernels, once for all runs
        for form, write in [("COMTRADE", _write_comtrade), ("CSV", _write_csv)]:
            minute_mib, _ = _replay(write(folder, 60), 60)
            hour_mib, cpu_s = _replay(write(folder, 3600), 3600)
            yield Figure(f"{form}, a minute at {_RATE_HZ} Hz: peak memory", minute_mib, "MiB", _METHOD)
            yield Figure(f"{form}, an hour: peak memory", hour_mib, "MiB", _METHOD, at_most=1.1 * minute_mib)
            yield Figure(f"{form}, an hour: speed, with start-up", 3600 / cpu_s, "x real time", _METHOD)


def _replay(path: Path, seconds: int) -> tuple[float, float]:
    """Peak MiB and CPU seconds."""
    output = path.with_name("phasors.csv")
    command = [sys.executable, "-c", _METER, "replay", str(path), "-o", str(output)]
    mib, cpu_s = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    with open(output) as rows:
        valid = sum(",V1," in row and row.endswith("0x0000\n") for row in rows)
    if valid < 50 * seconds - 10:
        raise RuntimeError(f"{seconds} s of recording gave only {valid} valid reports")
    return float(mib), float(cpu_s)


def _one_second_volts() -> np.ndarray:
    return 325 * np.cos(2 * np.pi * (50 * np.arange(_RATE_HZ)[:, None] / _RATE_HZ - np.arange(3) / 3))


def _write_csv(folder: Path, seconds: int) -> Path:
    rows = [
        f"{index / _RATE_HZ:.7f},{va:.2f},{vb:.2f},{vc:.2f}\n".removeprefix("0")
        for index, (va, vb, vc) in enumerate(_one_second_volts())
    ]
    with open(folder / "wave.csv", "w") as file:
        file.write("time,va,vb,vc\n")
        file.writelines(str(second).join(["", *rows]) for second in range(seconds))
    return folder / "wave.csv"


def _write_comtrade(folder: Path, seconds: int) -> Path:
    records = np.zeros(_RATE_HZ, [("number", "<u4"), ("stamp_us", "<u4"), ("counts", "<i2", 3)])
    records["counts"] = np.rint(_one_second_volts() / 0.01)
    with open(folder / "wave.dat", "wb") as file:
        for second in range(seconds):
            index = second * _RATE_HZ + np.arange(_RATE_HZ)
            records["number"], records["stamp_us"] = index + 1, np.rint(index * 1e6 / _RATE_HZ)
            file.write(records.tobytes())
    lines = [
        "bench,tinypmu,1999",
        "3,3A,0D",
        *(f"{n},V{phase},{phase},,V,0.01,0,0,-32767,32767,1,1,P" for n, phase in enumerate("ABC", 1)),
        f"50\n1\n{_RATE_HZ},{seconds * _RATE_HZ}",
        *["01/01/2026,00:00:00.000000"] * 2,
        "BINARY\n1\n",
    ]
    (folder / "wave.cfg").write_text("\n".join(lines))
    return folder / "wave.cfg"
