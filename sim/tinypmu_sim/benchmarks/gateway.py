"""One `tinypmu serve` process under load. TINYPMU_BENCH_SECONDS sets the length of the main run."""

import os
import socket
from bisect import bisect_left
from collections.abc import Iterator
from statistics import median

from tinypmu.errors import UserError
from tinypmu_sim.benchmarks import Figure
from tinypmu_sim.benchmarks._gateway_load import RATE_HZ, drive

_PMUS = 200
_DEFAULT_S = 30  # memory settles within the first quarter
_PROBE_S = 3
_PROBED_PMUS = range(50, 700, 50)  # one frame has room for 697
_SATURATED_MS = 100  # the default wait


def _seconds() -> float:
    text = os.environ.get("TINYPMU_BENCH_SECONDS", str(_DEFAULT_S))
    if not text.isdigit() or int(text) < 4:
        raise UserError(f"TINYPMU_BENCH_SECONDS is {text!r}; give a whole number, 4 or more")
    return int(text)


def run() -> Iterator[Figure]:
    seconds = _seconds()
    method = f"measured on loopback, {seconds} s"
    outcome, work = drive(_PMUS, seconds), f"{_PMUS} PMUs at {RATE_HZ} frames/s"
    if len(outcome.resident_mb) < seconds:
        raise UserError("the gateway fell too far behind to finish; run the benchmark on a quieter machine")
    yield Figure(
        f"{work}: lost of {outcome.sent:,}", outcome.sent - outcome.intact, "reports", method, at_most=0
    )
    yield Figure(f"{work}: delay added, median", outcome.delay_ms(50), "ms", method)
    yield Figure(f"{work}: delay added, 99th percentile", outcome.delay_ms(99), "ms", method, at_most=20)
    yield Figure(f"{work}: processor", 100 * outcome.cpu_share, "% of a core", method)
    yield Figure(f"{work}: processor, for each report", 1e6 * outcome.cpu_s / outcome.sent, "µs", method)
    found = outcome.log.count("PMU 1: sag")
    yield Figure(f"{work}: the one sag in the log", found, "events", method, at_least=1, at_most=1)
    quarter = len(outcome.resident_mb) // 4
    early_mb, late_mb = (
        median(outcome.resident_mb[quarter : 2 * quarter]),
        median(outcome.resident_mb[-quarter:]),
    )
    yield Figure(f"{work}: resident memory", late_mb, "MB", method)
    yield Figure(f"{work}: growth, second to last quarter", late_mb - early_mb, "MB", method, at_most=1)

    method = f"measured on loopback, {_PROBE_S} s"
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        influx = f"http://127.0.0.1:{frozen.getsockname()[1]}"
        for work, options in (
            ("The same with --record", ["--record", "recorded"]),
            ("The same with an InfluxDB that never answers", ["--influx", influx]),
        ):
            probe = drive(_PMUS, _PROBE_S, options)
            yield Figure(f"{work}: delay added, 99th percentile", probe.delay_ms(99), "ms", method)
            yield Figure(f"{work}: processor", 100 * probe.cpu_share, "% of a core", method)
    carried = bisect_left(_PROBED_PMUS, True, key=_saturates)
    most = _PROBED_PMUS[carried - 1] if carried else 0
    yield Figure("Most PMUs before one process saturates", most, "PMUs", f"{method}, steps of 50")


def _saturates(pmu_count: int) -> bool:
    probe = drive(pmu_count, _PROBE_S)
    return probe.intact < probe.sent or probe.delay_ms(99) > _SATURATED_MS
