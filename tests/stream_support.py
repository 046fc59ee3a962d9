"""Stand-ins for PMUs, clients and brokers, all on loopback or a pseudo-terminal."""

import binascii
import cmath
import os
import re
import select
import socket
import subprocess
import threading
import time
import tty
from contextlib import suppress
from xml.etree import ElementTree

import dpkt

from support import TINYPMU, tool
from tinypmu.c37118 import (
    Command,
    CommandFrame,
    Configuration,
    DataFrame,
    Decoder,
    PhasorChannel,
    PmuConfiguration,
    encode_command,
    encode_configuration,
    encode_data,
)
from tinypmu.report import Report

EPOCH = 1_797_000_000
RATE = 50
PATIENCE_S = 60
TURN = cmath.rect(1, 2 * cmath.pi / 3)


def until(condition):
    end_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < end_s, "the condition never came true"
        time.sleep(0.005)
    return result


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def stream(*pmus, stream_id=None, names=("VA", "VB", "VC"), rate=RATE, **settings):
    channels = tuple(PhasorChannel(name) if isinstance(name, str) else name for name in names)
    blocks = tuple(PmuConfiguration(pmu, f"Bus {pmu}", channels, nominal_hz=50, **settings) for pmu in pmus)
    return Configuration(stream_id or pmus[0], blocks, rate)


def report(pmu, step, stat=0, epoch=EPOCH):
    """VA holds the ID code and the step, so that a report shows where it came from."""
    va = complex(100 + pmu, step)
    return Report(epoch + step / RATE, pmu, {"VA": va, "VB": va / TURN, "VC": va * TURN}, 50.01, 0.25, stat)


def frame(configuration, step, **changes):
    return encode_data(configuration, [report(pmu.pmu, step, **changes) for pmu in configuration.pmus])


def with_type_byte(frame, type_byte):
    changed = bytes([0xAA, type_byte]) + frame[2:-2]
    return changed + binascii.crc_hqx(changed, 0xFFFF).to_bytes(2)


def recording(configuration, steps):
    return encode_configuration(configuration) + b"".join(frame(configuration, step) for step in steps)


def steps_of(reports, pmu=None):
    return [round((each.time_s - EPOCH) * RATE) for each in reports if pmu in (None, each.pmu)]


def reports_in(events):
    return [each for event in events if isinstance(event, DataFrame) for each in event.reports]


class Device:
    """A commanded PMU. It answers only its own ID code, and sends data when the test says so."""

    def __init__(self, configuration, kinds=(2, 3)):
        self.configuration, self.kinds = configuration, kinds
        self.commands, self.started, self.alive = [], False, True
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        decoder = Decoder()
        while self.alive:
            with suppress(OSError):
                for event in decoder.feed(self._read()):
                    if isinstance(event, CommandFrame) and event.stream_id == self.configuration.stream_id:
                        self._obey(event.command)

    def _obey(self, command):
        self.commands.append(command)
        if command in (Command.START, Command.STOP):
            self.started = command == Command.START
        elif command - 3 in self.kinds:
            self.write(encode_configuration(self.configuration, command - 3))

    def write(self, content):
        with self._lock:
            self._write(content)

    def send(self, steps, **changes):
        until(lambda: self.started)
        for step in steps:
            self.write(frame(self.configuration, step, **changes))

    def close(self):
        if self.alive:
            self.alive = False
            self._thread.join()
            self._close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class TcpDevice(Device):
    def __init__(self, configuration, port=0, **settings):
        self._listener, self._connection = socket.create_server(("127.0.0.1", port)), None
        self.port, self.connections = self._listener.getsockname()[1], 0
        self.source = f"tcp://127.0.0.1:{self.port}"
        super().__init__(configuration, **settings)

    def _read(self):
        ready = select.select([self._listener, *filter(None, [self._connection])], [], [], 0.02)[0]
        if self._listener in ready:
            self.hang_up()
            self._connection = self._listener.accept()[0]
            self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.connections += 1
        elif ready:
            with suppress(OSError):
                if content := self._connection.recv(4096):
                    return content
            self.hang_up()
        return b""

    def hang_up(self):
        self.started = False
        if self._connection:
            self._connection.close()
        self._connection = None

    def _write(self, content):
        self._connection.sendall(content)

    def _close(self):
        self._listener.close()
        self.hang_up()


class UdpDevice(Device):
    def __init__(self, configuration):
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(0.02)
        self.source = f"udp://127.0.0.1:{self._socket.getsockname()[1]}"
        super().__init__(configuration)

    def _read(self):
        content, self._client = self._socket.recvfrom(4096)
        return content

    def _write(self, content):
        self._socket.sendto(content, self._client)

    def _close(self):
        self._socket.close()


class SerialDevice(Device):
    """`link` is a name that stays the same when the device returns, as under /dev/serial/by-id."""

    def __init__(self, configuration, link=None, **settings):
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self._link, self.source = link, str(link or os.ttyname(self._far))
        if link:
            link.symlink_to(os.ttyname(self._far))
        super().__init__(configuration, **settings)

    def _read(self):
        return os.read(self._near, 4096) if select.select([self._near], [], [], 0.02)[0] else b""

    def _write(self, content):
        with suppress(BlockingIOError):
            os.write(self._near, content)

    def keep_writing(self, make):
        """Send make(0), make(1), ... unasked, as the firmware does."""

        def run():
            step = 0
            while self.alive:
                with suppress(OSError):
                    self.write(make(step))
                step += 1
                time.sleep(1 / RATE)

        threading.Thread(target=run, daemon=True).start()

    def _close(self):
        with self._lock:
            if self._link:
                self._link.unlink()
            os.close(self._near)
            os.close(self._far)
            self._near = -1


class Client:
    def __init__(self, port, commands=(Command.SEND_CFG2, Command.START)):
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE_S)
        self.events, self._decoder = [], Decoder()
        # The reply to the last command shows that the server has obeyed them all.
        self.socket.sendall(b"".join(encode_command(1, code) for code in (*commands, Command.SEND_HEADER)))
        self.read_until(lambda: any(type(event).__name__ == "HeaderFrame" for event in self.events))

    def read_until(self, condition):
        while not condition():
            content = self.socket.recv(1 << 20)
            assert content, "the server hung up"
            self.events += self._decoder.feed(content)

    def read_to(self, step):
        self.read_until(lambda: step in steps_of(reports_in(self.events[-50:])))
        return [each for each in reports_in(self.events) if each.valid]


class Running:
    """A real `tinypmu` process, and what it has logged so far."""

    def __init__(self, *arguments, **options):
        command = [*TINYPMU, *map(str, arguments)]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)
        self.log = ""
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        self._reader.start()

    def _read_log(self):
        for line in self.process.stderr:
            self.log += line

    def says(self, pattern):
        until(lambda: re.search(pattern, self.log) or not self._reader.is_alive())
        assert re.search(pattern, self.log), self.log
        return re.search(pattern, self.log)


class Serve(Running):
    def __init__(self, folder, sources, *arguments, **options):
        site = folder / f"site{len(list(folder.glob('site*')))}.toml"
        site.write_text("".join(f"[[pmu]]\nid = {pmu}\nsource = '{name}'\n" for pmu, name in sources.items()))
        super().__init__("serve", site, "--listen", 0, *arguments, stdout=subprocess.PIPE, **options)
        self.port = int(self.says(r"serving .*tcp://127.0.0.1:(\d+)")[1])

    def stop(self):
        """Return its summary."""
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0, self.log
        self._reader.join()
        return self.process.stdout.read()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self._reader.join()
        print(self.log)
        assert "Traceback" not in self.log


def ethernet(payload, sequence=None, ports=(4712, 40000), flags=dpkt.tcp.TH_PUSH):
    """A TCP segment, or without a sequence number a UDP datagram."""
    if sequence is None:
        inner = dpkt.udp.UDP(sport=ports[0], dport=ports[1], ulen=8 + len(payload), data=payload)
    else:
        inner = dpkt.tcp.TCP(sport=ports[0], dport=ports[1], seq=sequence % 2**32, flags=flags, data=payload)
    ip = dpkt.ip.IP(src=b"\x7f\0\0\1", dst=b"\x7f\0\0\1", p=17 if sequence is None else 6, data=inner)
    return bytes(dpkt.ethernet.Ethernet(data=ip))


def write_pcap(path, packets, linktype=1):
    with open(path, "wb") as file:
        writer = dpkt.pcap.Writer(file, snaplen=1 << 18, linktype=linktype)
        for number, packet in enumerate(packets):
            writer.writepkt(packet, number / 1000)
    return path


def frames_as_pcap(path, frames):
    starts = [sum(map(len, frames[:k])) for k in range(len(frames))]
    return write_pcap(path, map(ethernet, frames, starts))


def tshark_frames(path):
    """For each C37.118 frame: its summary line, and its fields by name."""
    command = [tool("tshark"), "-n", "-r", path, "-Y", "synphasor", "-J", "synphasor", "-T", "pdml"]
    document = ElementTree.fromstring(subprocess.run(command, capture_output=True, check=True).stdout)
    frames = []
    for element in document.iterfind(".//proto[@name='synphasor']"):
        fields = {}
        for field in element.iter("field"):
            fields.setdefault(field.get("name").removeprefix("synphasor."), []).append(field.attrib)
        frames.append((element.get("showname"), fields))
    return frames


def assert_same_as_tshark(event, fields):
    def numbers(name, pattern):
        return [float(re.search(pattern, field["showname"])[1]) for field in fields.get(name, [])]

    assert event.stream_id == int(fields["idcode_stream_source"][0]["show"])
    time_s = int(fields["soc"][0]["value"], 16) + float(fields["fracsec_ms"][0]["show"]) / 1000
    assert all(abs(each.time_s - time_s) < 1e-6 for each in event.reports)
    assert [each.stat for each in event.reports] == [int(f["unmaskedvalue"], 16) for f in fields["data.sync"]]
    real, imaginary = numbers("phasor", r"alt *(\S+?)\+j"), numbers("phasor", r"\+j *(-?[\d.]+)")
    ours = [phasor for each in event.reports for phasor in each.phasors.values()]
    for phasor, x, y in zip(ours, real, imaginary, strict=True):
        assert abs(phasor - complex(x, y)) < 1e-3 + 1e-6 * abs(phasor)
    frequencies = numbers("frequency_deviation_from_nominal", r"frequency: ([\d.]+)")
    frequencies += numbers("actual_frequency_value", r": ([\d.]+)")
    rocofs = numbers("rate_change_frequency", r": (-?[\d.]+(e[-+]\d+)?)")
    for each, freq_hz, rocof in zip(event.reports, frequencies, rocofs, strict=True):
        assert abs(each.freq_hz - freq_hz) < 6e-4 and abs(each.rocof_hz_s - rocof) < 6e-4
    analogs = [value for each in event.reports for value in each.analogs.values()]
    for value, theirs in zip(analogs, numbers("analog_value", r'", *(-?[\d.]+)'), strict=True):
        assert abs(value - theirs) < 1e-3
    words = [word for each in event.reports for word in getattr(each, "digitals", ())]
    assert words == [int(field["value"], 16) for field in fields.get("digital_status_word", [])]
