"""Many PMUs and one client around a real `tinypmu serve` process, all on loopback."""

import cmath
import gc
import os
import re
import select
import socket
import subprocess
import sys
import tempfile
import time
from array import array
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tinypmu.c37118 import (
    AnalogChannel,
    Command,
    Configuration,
    PhasorChannel,
    PmuConfiguration,
    encode_command,
    encode_configuration,
    encode_data,
)
from tinypmu.c37118.frames import CHECKSUM_BYTES, HEAD, FrameType, encode_frame
from tinypmu.c37118.splitter import Splitter
from tinypmu.errors import UserError
from tinypmu.report import Report
from tinypmu_edge.frames import phasor_names
from tinypmu_edge.status import ANALOGS

RATE_HZ = 60
_WARM_UP_S = 2  # the event detector works a second at a time
_VARIANTS = 61  # of each PMU's noisy report
_SAG_STEPS = range(RATE_HZ // 2, RATE_HZ // 2 + 6)
_DRAIN_S = 2.0
_TIMEOUT_S = 60
_COMMAND_BYTES = len(encode_command(1, Command.START))


@dataclass
class Outcome:
    sent: int = 0
    intact: int = 0
    """Reports that reached the client bit for bit."""
    delays_ms: array = field(default_factory=lambda: array("f"))
    """For each report, from its PMU's `send` to the client's `recv`."""
    resident_mb: list[float] = field(default_factory=list)
    """The gateway's, once a second."""
    cpu_s: float = 0.0
    cpu_share: float = 0.0
    log: str = ""

    def delay_ms(self, percentile: float) -> float:
        return float(np.percentile(self.delays_ms, percentile)) if self.delays_ms else float("inf")


def _configuration(pmu: int) -> Configuration:
    """What the firmware sends for one voltage and one current group."""
    phasors = tuple(PhasorChannel(name, name[0] == "I") for name in phasor_names(2))
    block = PmuConfiguration(pmu, f"PMU {pmu}", phasors, tuple(map(AnalogChannel, ANALOGS)))
    return Configuration(pmu, (block,), RATE_HZ)


def _body(pmu: int, rng: np.random.Generator, share: float = 1.0) -> bytes:
    phasors = {}
    for name in phasor_names(2):
        size = (share * 63500 if name[0] == "V" else 200) + pmu
        phasors[name] = cmath.rect(size * rng.normal(1, 2e-4), -max("ABC".find(name[1]), 0) * cmath.tau / 3)
    report = Report(
        0, pmu, phasors, rng.normal(60, 1e-3), rng.normal(0, 0.02), 0, dict.fromkeys(ANALOGS, 0.5)
    )
    return encode_data(_configuration(pmu), [report])[HEAD.size : -CHECKSUM_BYTES]


def _usage(pid: int) -> tuple[float, float]:
    """CPU seconds and resident megabytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    cpu_s = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return cpu_s, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@contextmanager
def _gateway(
    pmu_count: int, options: Sequence[str]
) -> Iterator[tuple["subprocess.Popen[str]", list[socket.socket], socket.socket]]:
    """Yield its process, each PMU's connection, and the client's."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=pmu_count))
        listener.settimeout(_TIMEOUT_S)
        source = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        entries = (f'[[pmu]]\nid = {pmu}\nsource = "{source}?id={pmu}"\n' for pmu in range(1, pmu_count + 1))
        (folder / "site.toml").write_text("".join(entries))
        command = [sys.executable, "-m", "tinypmu", "serve", "site.toml", "--listen", "0", *options]
        process = stack.enter_context(
            subprocess.Popen(
                command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
            )
        )
        stack.callback(process.kill)
        first_line = process.stderr.readline() if process.stderr else ""
        if not (match := re.search(r"tcp://127\.0\.0\.1:(\d+)", first_line)):
            raise UserError(f"the gateway did not start: {first_line}")
        connections: dict[int, socket.socket] = {}
        while len(connections) < pmu_count:
            connection = stack.enter_context(listener.accept()[0])
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            pmu = int.from_bytes(connection.recv(_COMMAND_BYTES)[4:6])
            connection.sendall(encode_configuration(_configuration(pmu)))
            connections[pmu] = connection
        client = stack.enter_context(socket.create_connection(("127.0.0.1", int(match[1])), _TIMEOUT_S))
        client.sendall(encode_command(1, Command.SEND_CFG3) + encode_command(1, Command.START))
        client.recv(1, socket.MSG_PEEK)
        yield process, [connections[pmu] for pmu in sorted(connections)], client


def drive(pmu_count: int, seconds: float, options: Sequence[str] = ()) -> Outcome:
    """Every PMU sends at the same instant over its own connection, which is the worst case for delay.

    PMU 1 sees one sag, to 60 %.
    """
    if not Path("/proc/self/stat").exists():
        raise UserError("the gateway benchmark reads /proc; run it on Linux")
    rng = np.random.default_rng(0)
    variants = [[_body(pmu, rng) for pmu in range(1, pmu_count + 1)] for _ in range(_VARIANTS)]
    sagging = [_body(1, rng, 0.6), *variants[0][1:]]
    outcome, splitter = Outcome(), Splitter()
    sent_s: dict[bytes, tuple[list[float], list[bytes]]] = {}  # by timestamp, with what was sent

    def receive_until(end_s: float) -> None:
        while select.select([client], [], [], max(end_s - time.time(), 0))[0]:
            chunk, now_s = client.recv(1 << 20), time.time()
            if not chunk:
                raise ConnectionResetError
            for frame in splitter.feed(chunk):
                if isinstance(frame, bytes) and frame[1] >> 4 == FrameType.DATA and frame[6:14] in sent_s:
                    times_s, bodies = sent_s.pop(frame[6:14])
                    blocks, expected = (
                        np.frombuffer(each, np.uint8).reshape(pmu_count, -1)
                        for each in (frame[HEAD.size : -CHECKSUM_BYTES], b"".join(bodies))
                    )
                    outcome.intact += int((blocks == expected).all(axis=1).sum())
                    outcome.delays_ms.extend(1000 * (now_s - at_s) for at_s in times_s)

    with _gateway(pmu_count, options) as (process, connections, client), ExitStack() as stack:
        pid = process.pid
        stack.enter_context(suppress(ConnectionError))  # overloaded; what was under way counts as lost
        gc.disable()  # our own pauses are not the gateway's
        stack.callback(gc.enable)
        first = int((time.time() + 0.1) * RATE_HZ)
        for step in range(-_WARM_UP_S * RATE_HZ, round(seconds * RATE_HZ)):
            time_s = (first + _WARM_UP_S * RATE_HZ + step) / RATE_HZ
            receive_until(time_s)
            bodies = sagging if step in _SAG_STEPS else variants[step % _VARIANTS]
            frames = [encode_frame(FrameType.DATA, k, body, time_s) for k, body in enumerate(bodies, 1)]
            times_s = []
            for connection, frame in zip(connections, frames, strict=True):
                times_s.append(time.time())
                connection.sendall(frame)
            if step == 0:
                started_s, cpu_before_s = time.time(), _usage(pid)[0]
            if step >= 0:
                sent_s[frames[0][6:14]] = times_s, bodies
                outcome.sent += pmu_count
                if step % RATE_HZ == 0:
                    outcome.resident_mb.append(_usage(pid)[1])
        outcome.cpu_s = _usage(pid)[0] - cpu_before_s
        outcome.cpu_share = outcome.cpu_s / (time.time() - started_s)
        end_s = time.time() + _DRAIN_S
        while sent_s and time.time() < end_s:
            receive_until(time.time() + 0.05)
        process.terminate()
        outcome.log = process.communicate(timeout=_TIMEOUT_S)[1]
    return outcome
