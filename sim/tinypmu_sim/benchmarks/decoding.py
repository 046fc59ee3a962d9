"""C37.118 data frames decoded by us, by pyc37, and by `struct` alone."""

import collections.abc  # pyc37 uses it without importing it
import math
import struct
import time
from binascii import crc_hqx
from collections.abc import Callable, Iterator

from tinypmu.c37118 import (
    AnalogChannel,
    Configuration,
    Decoder,
    Format,
    PhasorChannel,
    PmuConfiguration,
    encode_configuration,
    encode_data,
)
from tinypmu.report import Report
from tinypmu_sim.benchmarks import Figure

_FRAMES = 1000
_ROUNDS = 15
_METHOD = "measured, CPU time, best of 15"


def _stream(phasor_count: int, analog_count: int) -> tuple[bytes, list[bytes]]:
    """Floats, but for the frequency: pyc37 refuses a float frequency above 32 Hz."""
    phasors = {f"V{k}": complex(63500.5, -k) for k in range(phasor_count)}
    analogs = {f"A{k}": 0.1 * k for k in range(analog_count)}
    channels = tuple(map(PhasorChannel, phasors)), tuple(map(AnalogChannel, analogs))
    pmu = PmuConfiguration(7, "bench", *channels, format=Format.FLOAT_PHASORS | Format.FLOAT_ANALOGS)
    configuration = Configuration(7, (pmu,), 60)
    reports = (Report(1_797_000_000 + k / 60, 7, phasors, 60.01, 0.0, 0, analogs) for k in range(_FRAMES))
    return encode_configuration(configuration), [encode_data(configuration, [report]) for report in reports]


def _best_us(contenders: dict[str, Callable[[], object]]) -> dict[str, float]:
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(_ROUNDS):
        for name, work in contenders.items():
            started_s = time.process_time()
            work()
            best[name] = min(best[name], 1e6 * (time.process_time() - started_s) / _FRAMES)
    return best


def _compare(phasor_count: int, analog_count: int) -> Iterator[Figure]:
    from pyc37.frame import CommonFrame

    configuration_frame, frames = _stream(phasor_count, analog_count)
    decoder, theirs = Decoder(), CommonFrame.convert2frame(configuration_frame)
    decoder.feed(configuration_frame)
    unpack = struct.Struct(f">HHHIIH{2 * phasor_count}fhh{analog_count}fH").unpack

    def each(decode: Callable[[bytes], object]) -> Callable[[], object]:
        return lambda: collections.deque(map(decode, frames), maxlen=1)

    best = _best_us(
        {
            "tinypmu": each(decoder.feed),
            "pyc37": each(lambda frame: CommonFrame.convert2frame(frame, theirs)),
            "struct and checksum": each(lambda frame: (crc_hqx(frame, 0xFFFF), unpack(frame))),
        }
    )
    shape = f"{phasor_count} phasors, {analog_count} analogs"
    for name, microseconds in best.items():
        yield Figure(f"Decode {shape}: {name}", microseconds, "us", _METHOD)
    ratio = best["pyc37"] / best["tinypmu"]
    yield Figure(f"Decoding against pyc37, {shape}", ratio, "times faster", _METHOD, at_least=15)


def run() -> Iterator[Figure]:
    yield from _compare(4, 0)
    yield from _compare(8, 5)  # the firmware's channels with one current group
