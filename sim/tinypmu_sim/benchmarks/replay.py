"""`tinypmu replay` on a minute and on a long recording: memory must not grow with the file."""

import struct
import subprocess
import sys
import tempfile
import wave
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tinypmu_sim.benchmarks import Figure

_RATE_HZ, _WAV_HZ, _CAPTURE_HZ = 2400, 8000, 4000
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
        for form, write, minutes in [
            ("COMTRADE", _write_comtrade, 60),
            ("CSV", _write_csv, 60),
            ("WAV", _write_wav, 60),
            ("Sampled values", _write_capture, 10),
        ]:
            minute_mib, _ = _replay(write(folder, 60), 60)
            long_mib, cpu_s = _replay(write(folder, 60 * minutes), 60 * minutes)
            long = f"{form}, {'an hour' if minutes == 60 else f'{minutes} minutes'}"
            yield Figure(f"{form}, a minute: peak memory", minute_mib, "MiB", _METHOD)
            yield Figure(f"{long}: peak memory", long_mib, "MiB", _METHOD, at_most=1.1 * minute_mib)
            yield Figure(f"{long}: speed, with start-up", 60 * minutes / cpu_s, "x real time", _METHOD)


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


def _one_second_volts(rate_hz: int = _RATE_HZ) -> np.ndarray:
    return 325 * np.cos(2 * np.pi * (50 * np.arange(rate_hz)[:, None] / rate_hz - np.arange(3) / 3))


def _write_wav(folder: Path, seconds: int) -> Path:
    second = np.rint(_one_second_volts(_WAV_HZ) * 90).astype("<i2").tobytes()
    with wave.open(str(folder / "wave.wav"), "wb") as file:
        file.setparams((3, 2, _WAV_HZ, seconds * _WAV_HZ, "NONE", ""))
        for _ in range(seconds):
            file.writeframesraw(second)
    return folder / "wave.wav"


def _write_capture(folder: Path, seconds: int) -> Path:
    """9-2LE at 80 samples a cycle. Each record of the pcap is one frame with one ASDU."""
    to_counter = bytes.fromhex("010ccd040001 020000000001 88ba 4000 0066 00000000 605c 800101 a257 3055")
    to_counter += b"\x80\x04MU01\x82\x02"
    to_words = bytes.fromhex("830400000001 850102 8740")
    frame = [
        ("start", f"V{len(to_counter)}"),
        ("counter", ">u2"),
        ("middle", f"V{len(to_words)}"),
        ("words", ">i4", (8, 2)),
    ]
    records = np.zeros(_CAPTURE_HZ, [("second", "<u4"), ("us", "<u4"), ("sizes", "<u4", 2), *frame])
    records["start"], records["middle"], records["sizes"] = to_counter, to_words, records.itemsize - 16
    records["counter"] = np.arange(_CAPTURE_HZ)
    records["us"] = np.arange(_CAPTURE_HZ) * 10**6 // _CAPTURE_HZ
    records["words"][:, :3, 0] = records["words"][:, 4:7, 0] = np.rint(100 * _one_second_volts(_CAPTURE_HZ))
    with open(folder / "wave.pcap", "wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for second in range(seconds):
            records["second"] = 1_767_225_600 + second
            file.write(records.tobytes())
    return folder / "wave.pcap"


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
