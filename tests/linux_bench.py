"""Stand-ins for what `tinypmu run` finds on a Raspberry Pi, and a client of it."""

import os
import socket
from dataclasses import dataclass

import numpy as np
from scipy import signal as filters

from tinypmu.c37118 import Command, ConfigurationFrame, DataFrame, Decoder, encode_command
from tinypmu_sim.rig import EPOCH

BOOT_S = 4_000_000
"""What the monotonic clock reads at the signal's time zero."""
PEAK_COUNTS = 20_000
RMS_COUNTS = PEAK_COUNTS / np.sqrt(2)


def monotonic_ns(time_s):
    return BOOT_S * 10**9 + np.rint(np.multiply(time_s, 1e9)).astype(np.int64)


class FakeClock:
    """A system clock that is `ahead_s` of UTC."""

    def __init__(self, ahead_s=0.003, is_set=True):
        self.ahead_s, self._is_set = ahead_s, is_set

    def monotonic_ns(self):
        return BOOT_S * 10**9

    def unix_minus_monotonic_ns(self):
        return (EPOCH - BOOT_S) * 10**9 + round(self.ahead_s * 1e9)

    def is_set(self):
        return self._is_set


def make_pps(root):
    path = root / "sys/class/pps/pps0/assert"
    path.parent.mkdir(parents=True)
    path.write_text("0.000000000#0\n")
    return path


def assert_pulse(path, clock, time_s):
    unix_ns = int(monotonic_ns(time_s)) + clock.unix_minus_monotonic_ns()
    path.write_text(f"{unix_ns // 10**9}.{unix_ns % 10**9:09}#{round(time_s)}\n")


def make_iio(root, types, old_layout=False):
    """A device whose scan elements are `types`, by name, in the order of their index. Its node is a FIFO."""
    device = root / "sys/bus/iio/devices/iio:device0"
    buffer, elements = ("buffer", "scan_elements") if old_layout else ("buffer0", "buffer0")
    attributes = {"name": "adc", "current_timestamp_clock": "realtime"}
    attributes |= {f"{buffer}/{name}": 0 for name in ("enable", "length", "watermark")}
    for index, (name, kind) in enumerate(types.items()):
        for suffix, value in [("en", 1), ("index", 3 * index), ("type", kind)]:
            attributes[f"{elements}/in_{name}_{suffix}"] = value
    for name, value in attributes.items():
        (device / name).parent.mkdir(parents=True, exist_ok=True)
        (device / name).write_text(f"{value}\n")
    (root / "dev").mkdir()
    os.mkfifo(root / "dev/iio:device0")
    return device


@dataclass
class SoundCard:
    """Each input passes high-pass filters, then is oversampled, filtered and decimated as in a codec."""

    rate_hz: int = 48000
    high_pass_hz: tuple = (3.0, 0.9)
    gain: float = 1.0
    minimum_phase: bool = False
    skew_ppm: float = 43.0
    pulse_s: float = 0.1
    pulse_height: float = 0.3
    crosstalk: float = 1e-3
    noise: float = 1e-4

    def record(self, signal, phases, start_s, seconds):
        """The true times at which the samples leave the card, and the samples: phases, then the pulse."""
        over, rate_hz = 8, self.rate_hz * (1 + 1e-6 * self.skew_ppm)
        taps = filters.firwin(40 * over + 1, 0.96 / over, window=("kaiser", 9))
        taps = filters.minimum_phase(np.convolve(taps, taps), n_fft=1 << 15) if self.minimum_phase else taps
        taps = taps / taps.sum()
        time_s = (
            start_s + np.arange(-self.rate_hz, int(seconds * self.rate_hz)) / rate_hz
        )  # a second to settle
        step_s = 1 / (over * rate_hz)
        since_s = (time_s[0] + np.arange(over * len(time_s)) * step_s + step_s / 2) % 1
        high = np.clip(since_s / step_s, 0, 1) - np.clip((since_s - self.pulse_s) / step_s, 0, 1)
        pulse = self.pulse_height * filters.upfirdn(taps, high, down=over)[: len(time_s)]
        # To the mains, that filter is a delay.
        delay_s = -np.angle(taps @ np.exp(-2j * np.pi * 50 * step_s * np.arange(len(taps)))) / (
            2 * np.pi * 50
        )
        mains = signal.waveform(time_s - delay_s)[:, :phases]
        values = self.gain * np.column_stack([mains, pulse + self.crosstalk * mains[:, 0]])
        for corner_hz in self.high_pass_hz:
            values = filters.lfilter(*filters.butter(1, corner_hz, "high", fs=rate_hz), values, axis=0)
        values += np.random.default_rng(1).normal(0.002, self.noise, values.shape)
        return time_s[self.rate_hz :], np.clip(values[self.rate_hz :], -1, 32767 / 32768)


class Client:
    def __init__(self, address, id_code=1):
        host, port = address.removeprefix("tcp://").split(":")
        self.socket = socket.create_connection((host, int(port)), timeout=60)
        self.id_code, self.decoder, self.events = id_code, Decoder(), []

    def send(self, *commands):
        self.socket.sendall(b"".join(encode_command(self.id_code, command) for command in commands))

    def receive(self):
        chunk = self.socket.recv(65536)
        self.events += self.decoder.feed(chunk)
        return chunk

    def start(self):
        """Returns once the start has been obeyed: commands are taken in order."""
        self.send(Command.START, Command.SEND_CFG2)
        while not any(isinstance(event, ConfigurationFrame) for event in self.events):
            assert self.receive()
        return self

    @property
    def reports(self):
        return [report for event in self.events if isinstance(event, DataFrame) for report in event.reports]

    def reports_to_the_end(self):
        with self.socket:
            while self.receive():
                pass
        return self.reports
