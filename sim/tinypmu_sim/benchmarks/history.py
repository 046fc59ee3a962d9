"""Looking back: `read` beside `monitor -o`, seeking, memory over a day, and the event detector."""

import math
import os
import struct
import subprocess
import sys
import tempfile
import time
from binascii import crc_hqx
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import tinypmu
from tinypmu.c37118 import DataFrame, Decoder
from tinypmu.c37118.splitter import Splitter
from tinypmu.cli.monitor import monitor
from tinypmu.firmware.hosted import HostedPmu
from tinypmu.phasors.events import GRID_KINDS, Detector
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import field_adc
from tinypmu_sim.benchmarks import Figure
from tinypmu_sim.rig import EPOCH, Rig
from tinypmu_sim.signals import field

_HOUR_S = 3600
_START_S = EPOCH // _HOUR_S * _HOUR_S
_MONTH_HOURS = 720
_TIMED = "measured, CPU time"
# A child's peak memory starts at its parent's, so a small process stands in between.
_PEAK_KB = """import os, subprocess, sys
_, code, usage = os.wait4(subprocess.Popen(sys.argv[1:], stderr=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss)
sys.exit(code != 0)"""


def _field_hour() -> bytes:
    """The firmware's frames for an hour of the field supply: voltages and one group of currents."""
    settings = Settings(id_code=7, sample_rate_hz=2400, current_groups=1)
    rig = Rig(settings, field(rms=230, currents=[100]), _HOUR_S, field_adc(500), epoch=_START_S)
    return b"".join(map(HostedPmu(settings, rig.start).feed, rig.blocks()))


def _write_hour(folder: Path, frames: list[bytes], hour: int) -> Path:
    """The same frames, that many hours later."""
    path = folder / time.strftime("pmu7_%Y%m%dT%HZ.c37", time.gmtime(_START_S + hour * _HOUR_S))
    folder.mkdir(exist_ok=True)
    with path.open("wb") as file:
        for frame in frames:
            body = frame[:6] + (int.from_bytes(frame[6:10]) + hour * _HOUR_S).to_bytes(4) + frame[10:-2]
            file.write(body + struct.pack(">H", crc_hqx(body, 0xFFFF)))
    return path


def _best_s(rounds: int, *works: Callable[[], object]) -> list[float]:
    best = [math.inf] * len(works)
    for _ in range(rounds):
        for index, work in enumerate(works):
            started_s = time.process_time()
            work()
            best[index] = min(best[index], time.process_time() - started_s)
    return best


def _peak_mb(*arguments: object) -> float:
    command = [sys.executable, "-c", _PEAK_KB, sys.executable, "-m", "tinypmu", *map(str, arguments)]
    peak = int(subprocess.run(command, capture_output=True, check=True).stdout)
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def _reading(hour: Path, scratch: Path) -> Iterator[Figure]:
    tinypmu.read(hour, end=_START_S + 1)  # imports pandas
    (read_s,) = _best_s(3, lambda: tinypmu.read(hour))
    with open(os.devnull, "w") as nowhere, redirect_stderr(nowhere), redirect_stdout(nowhere):
        (monitor_s,) = _best_s(1, lambda: monitor(str(hour), scratch / "phasors.csv"))
    yield Figure("An hour of one PMU: monitor -o", monitor_s, "s", _TIMED)
    yield Figure("An hour of one PMU: read", read_s, "s", _TIMED)
    yield Figure("read against monitor -o", monitor_s / read_s, "times faster", _TIMED, at_least=10)


def _seeking(frames: list[bytes], month: Path) -> Iterator[Figure]:
    middle = _MONTH_HOURS // 2
    for hour in range(_MONTH_HOURS):  # far from the minute, short files spare the disk 15 GB
        path = _write_hour(month, frames if abs(hour - middle) <= 2 else frames[:500], hour)
        if hour == middle:
            one = path
    start_s = _START_S + (middle + 0.5) * _HOUR_S
    works = [lambda source=source: tinypmu.read(source, start_s, start_s + 60) for source in (one, month)]
    one_s, month_s = _best_s(15, *works)
    yield Figure("A minute out of one file", 1000 * one_s, "ms", _TIMED)
    yield Figure("A minute out of a month of hourly files", 1000 * month_s, "ms", _TIMED)
    yield Figure("A month against one file", month_s / one_s, "times as long", _TIMED, at_most=2)


def _memory(hour: Path, day: Path, scratch: Path) -> Iterator[Figure]:
    for command, suffix in ("events", ".csv"), *(("export", each) for each in (".parquet", ".c37", ".csv")):
        output = scratch / f"out{suffix}"
        hour_mb, day_mb = (_peak_mb(command, source, "-o", output) for source in (hour, day))
        output.unlink()
        method = f"measured; {hour_mb:.0f} and {day_mb:.0f} MB at the peak"
        yield Figure(
            f"Memory of {command} to {suffix}: a day against an hour", day_mb / hour_mb, "times", method, 1.25
        )


def _detecting(hour: Path, frames: list[DataFrame]) -> Iterator[Figure]:
    started_s = time.process_time()
    count = sum(event.kind in GRID_KINDS for event in tinypmu.find_events(hour))
    yield Figure("An hour of one PMU: events", time.process_time() - started_s, "s", _TIMED)
    yield Figure("Grid events in an hour of the field supply", count, "events", "simulated", at_most=0)

    def feed() -> None:
        detector = Detector()
        for frame in frames:
            detector.feed(frame.reports[0])

    yield Figure("Live events, per report", 1e6 * _best_s(5, feed)[0] / len(frames), "us", _TIMED, at_most=10)


def run() -> Iterator[Figure]:
    stream, decoder = _field_hour(), Decoder()
    frames = [piece for piece in Splitter().feed(stream) if isinstance(piece, bytes)]
    decoded = [
        event for frame in frames[:30_000] for event in decoder.feed(frame) if isinstance(event, DataFrame)
    ]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        hour, *_ = [_write_hour(scratch / "day", frames, hour) for hour in range(24)]
        yield from _reading(hour, scratch)
        yield from _seeking(frames, scratch / "month")
        yield from _detecting(hour, decoded)
        yield from _memory(hour, scratch / "day", scratch)
