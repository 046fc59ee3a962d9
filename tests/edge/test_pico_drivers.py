"""Both converters, the DMA ring and the pulse counter, against registers and pins, with the shipped loop."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pico_fakes import GATHER, PACKAGE, FakePico
from tinypmu.firmware.bundle import compile_module
from tinypmu.firmware.connection import STOP_PHRASE
from tinypmu.firmware.hosted import MemoryLink, decode_reports
from tinypmu.firmware.pico_models import MODELS
from tinypmu.firmware.pico_settings import encode_stored, stored_settings
from tinypmu.firmware.settings_file import SettingsFile, Table
from tinypmu.firmware.translate import translate
from tinypmu_edge import status
from tinypmu_edge.kernels import adc
from tinypmu_edge.kernels.track import CLIPPED
from tinypmu_edge.pmu import Pmu
from tinypmu_edge.timekeeper import SAMPLE_MASK
from tinypmu_sim.cortex import CortexKernels, assembler_functions
from tinypmu_sim.pico.wiring import Ad7606, Bench, Receiver, Sensors
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import changed, steady

BOTH_CONVERTERS = pytest.mark.parametrize("converter", ["adc", "ad7606"])
LOCKED_S = 2.1


class Board:
    """It starts 50 ms before the first pulse. The rates are low because the fakes are slow."""

    def __init__(
        self, monkeypatch, converter="adc", model="pico", rate_hz=1200, rounds=1, wired=True, **given
    ):
        model, has_ad7606 = replace(MODELS[model], machine=""), converter == "ad7606"
        values = {key: given.pop(key) for key in ("wiring", "current_groups") if key in given}
        values = {"current_groups": int(has_ad7606), "pico": {"converter": converter, **given}} | values
        phases, chip = 1 if "wiring" in values else 3, "RP2040" if model.board_name == "pico" else "RP2350"
        self.pico = FakePico(monkeypatch, chip, phases, model.adc_first_pin)
        stored = stored_settings(SettingsFile(Table(values, "")), model)
        stored["pmu"]["sample_rate_hz"] = 800 if has_ad7606 else rate_hz
        stored["board"]["oversampling"] = rounds
        currents = [0.5 - 0.2j, 0.3j][: values["current_groups"]]
        signal = steady(50, 0.4, 1.0, unbalance=(1, 1.05, 0.9), currents=currents)
        self.bench = Bench(self.pico.chip, signal, skew_ppm=-45)
        self.bench.phases = phases
        self.pico.sleep_ms(950)
        self.receiver = Receiver(self.bench)
        if wired and has_ad7606:
            self.inputs = Ad7606(self.bench, 6, given.get("range_volts", 5))
        elif wired:
            self.inputs = Sensors(self.bench, is_linear=True, noise_codes=0.6)
        self.settings, self.ring, self.gps = self.pico.main.open_board(stored)
        self.link = MemoryLink()
        self.pmu = Pmu(self.settings, self.pico.kernels, self.ring, self.gps, self.link)
        self.ring.on_stop.append(self.pmu.time.lose_track)
        self.ring.start()

    def run_until(self, time_s):
        while self.bench.time_s < time_s:
            self.pmu.step()
            self.gps.listen()
            self.gps.forget_stale_name()
            self.pico.sleep_ms(0.2)
            self.ring.wait(self.pmu.samples_left)
        return Rig(self.settings, self.bench.signal, 0).judge(self.reports())

    def reports(self):
        return list(decode_reports([bytes(self.link.sent)]))

    def hold_up_dma(self, milliseconds):
        channel = self.pico.mcu.dma.channels[0]
        channel.schedule_transfer = lambda: None
        self.pico.sleep_ms(milliseconds)
        del channel.schedule_transfer
        channel.schedule_transfer()


def assert_never_wrong(outcome, tve_percent=0.3):
    trusted = outcome.where(outcome.valid & outcome.synchronised)
    assert trusted.tve_percent.max() < tve_percent
    assert outcome.valid[-3:].all() and outcome.synchronised[-3:].all()


@pytest.mark.parametrize(
    "options",
    [
        {"rate_hz": 2400, "rounds": 4},
        {"model": "rp2350b"},
        {"converter": "ad7606", "range_volts": 10},
        {"model": "pico2", "converter": "ad7606"},
        {"wiring": "single-phase", "rounds": 4},
        {"wiring": "single-phase", "current_groups": 1, "rounds": 2, "model": "pico2"},
    ],
    ids=str,
)
def test_every_phase_is_measured_against_utc(monkeypatch, options):
    locked = Board(monkeypatch, **options).run_until(2.3).between(LOCKED_S)

    assert len(locked.time_s) >= 7 and locked.valid.all() and locked.synchronised.all()
    assert locked.tve_percent.max() < 0.05  # skew between the ADC's channels alone would make it 1 to 9 %
    assert abs(locked.time_error_us(50).mean()) < 1
    assert np.allclose(locked.analog(status.CLOCK_SKEW_PPM), -45, atol=1)
    assert not locked.analog(status.SAMPLES_MISSING).any()


def test_every_counter_wraps_without_a_trace(monkeypatch):
    board = Board(monkeypatch, rate_hz=2400, rounds=2)
    ring, counter = board.ring, board.pico.mcu.pio[0].machines[0]
    ring.number = SAMPLE_MASK - 4000
    board.pmu.time._next_sample += ring.number
    board.pico.sleep_ms(1)
    head_start = (1 << 29) - 40_000_000  # on the pulse counter
    board.pico.chip.pio.disturb(lambda: setattr(counter, "x", counter.x - head_start))
    ring.ticks += head_start

    locked = board.run_until(3.4).between(LOCKED_S)

    assert np.allclose(np.diff(locked.time_s), 0.02) and locked.time_s[-1] > 3.3
    assert locked.valid.all() and locked.synchronised.all() and locked.tve_percent.max() < 0.1
    assert ring.number < 4000 and ring.ticks < 40_000_000 and board.pmu.time.pulses_rejected == 0


@pytest.mark.parametrize("lost_s", [0.04, 0.12, 0.6])
def test_samples_that_the_ring_overwrote_are_lost_and_time_is_kept(monkeypatch, lost_s):
    board = Board(monkeypatch, rate_hz=2400, rounds=1)
    board.run_until(2.3)
    board.pico.sleep_ms(1000 * (16384 / (2400 * 3) + lost_s))
    woke_s = board.bench.time_s

    outcome = board.run_until(woke_s + 0.3).between(LOCKED_S)

    assert np.allclose(np.diff(outcome.time_s), 0.02)
    assert outcome.analog(status.SAMPLES_MISSING).max() > 0.7
    assert outcome.valid.all() == (lost_s < 0.1)
    assert outcome.synchronised.all()
    assert_never_wrong(outcome, 1)


def assert_each_phase_is_itself(reports, true_rms):
    measured = [
        [abs(phasor) for phasor in report.phasors.values()][1:4] for report in reports if report.valid
    ]
    assert len(measured) >= 5 and np.allclose(measured, true_rms, rtol=0.002)


@BOTH_CONVERTERS
def test_a_fifo_overrun_is_flagged_and_never_rotates_the_phases(monkeypatch, converter):
    board = Board(monkeypatch, converter)
    board.run_until(1.15)
    board.hold_up_dma(3)
    board.link.sent = board.link.sent[: int.from_bytes(board.link.sent[2:4])]  # only the configuration

    board.run_until(1.5)

    assert [report.valid for report in board.reports()[3:8]] == [False] * 5
    assert_each_phase_is_itself(board.reports(), [1, 1.05, 0.9])


def test_after_a_fifo_overrun_the_time_is_in_doubt_until_two_pulses(monkeypatch):
    board = Board(monkeypatch)
    board.run_until(2.4)
    board.hold_up_dma(3)

    outcome = board.run_until(4.2).between(LOCKED_S)

    assert not outcome.between(2.45, 3.9).synchronised.any()
    assert_never_wrong(outcome)


def test_conversion_errors_are_lost_samples(monkeypatch):
    board = Board(monkeypatch, rounds=2)
    board.inputs.error_share = 0.1

    locked = board.run_until(2.6).between(LOCKED_S)

    assert locked.valid.all() and locked.tve_percent.max() < 0.1
    assert locked.analog(status.SAMPLES_MISSING).mean() == pytest.approx(1 - 0.9**2, abs=0.03)


@pytest.mark.parametrize(("converter", "factor"), [("adc", 2.2), ("ad7606", 7)])
def test_deep_clipping_is_told_from_loss(monkeypatch, converter, factor):
    board = Board(monkeypatch, converter)
    board.bench.signal = changed(board.bench.signal, factor, 1.2)
    gammas = set()
    while board.bench.time_s < 1.5:
        board.run_until(board.bench.time_s + 0.001)
        gammas.update(board.ring.groups[0].reshape(-1, 6)[:4, 3:].flat)

    assert gammas - {0} == {1, np.float32(CLIPPED)}
    assert [report.valid for report in board.reports()[-10:]] == [False] * 10


@BOTH_CONVERTERS
def test_a_reference_input_undoes_fading(monkeypatch, converter):
    board = Board(monkeypatch, converter, reference_volts=2.5)
    board.bench.gamma = 0.6

    board.run_until(1.35)

    assert_each_phase_is_itself(board.reports()[-6:], [1, 1.05, 0.9])
    assert board.reports()[-1].analogs[status.SAMPLES_MISSING] == pytest.approx(1 - 0.6**2, abs=0.01)


@pytest.mark.parametrize("fault", ["absent", "oversampling"])
def test_an_ad7606_that_stays_busy_gives_invalid_reports(monkeypatch, fault):
    board = Board(monkeypatch, "ad7606", wired=fault != "absent")
    if fault == "oversampling":
        board.inputs.busy_s = 9e-6

    board.run_until(1.6)

    assert len(board.reports()) > 20 and not any(report.valid for report in board.reports())


def test_without_gps_it_measures_unsynchronised(monkeypatch):
    board = Board(monkeypatch)
    board.pico.chip.drive = lambda gpio, level: None
    board.receiver.says = lambda second: np.random.default_rng(second).bytes(900)

    board.run_until(2.3)

    reports = board.reports()[10:]
    assert all(report.valid and not report.synchronised for report in reports)
    assert np.allclose([abs(report.phasors["VB"]) for report in reports], 1.05, rtol=1e-3)
    assert np.allclose([report.freq_hz for report in reports], 50.4, atol=0.01)


@pytest.mark.parametrize(
    "damage",
    [lambda _: None, lambda file: b"", lambda file: file[:-9], lambda file: file.replace(b"2400", b"2500")],
)
def test_damaged_settings_give_a_message_and_no_frames(monkeypatch, tmp_path, capsys, damage):
    pico = FakePico(monkeypatch, "RP2040")
    content = damage(encode_stored(stored_settings(SettingsFile(Table({}, "")), MODELS["pico"])))
    monkeypatch.chdir(tmp_path)
    if content is not None:
        (tmp_path / "tinypmu.json").write_bytes(content)

    def press_ctrl_c(milliseconds):
        raise KeyboardInterrupt

    pico.main.sleep_ms = press_ctrl_c
    with pytest.raises(KeyboardInterrupt):
        pico.main.main()

    assert (
        capsys.readouterr().out
        == "tinypmu cannot start: its settings are missing or damaged; run tinypmu flash again\n"
    )


@pytest.mark.parametrize("when", ["starting", "running"])
def test_every_peripheral_is_released_after_a_failure(monkeypatch, tmp_path, when):
    pico, taken = FakePico(monkeypatch, "RP2040"), set()
    monkeypatch.chdir(tmp_path)
    stored = stored_settings(SettingsFile(Table({}, "")), MODELS["pico"])
    (tmp_path / "tinypmu.json").write_bytes(encode_stored(stored))

    def fail(*_):
        taken.update(pico.held)
        raise KeyboardInterrupt

    pico.main.UsbLink, pico.main._serve = fail if when == "starting" else MemoryLink, fail
    with pytest.raises(KeyboardInterrupt):
        pico.main.main()

    assert taken == {"UART", "DMA 0", "DMA 1", "DMA 2"} and not pico.held
    assert not pico.mcu.adc.cs & 8 and not any(machine.enabled for machine in pico.mcu.pio[0].machines)


@pytest.mark.parametrize("has_fpu", [False, True])
@pytest.mark.parametrize(("low", "zero", "high", "rounds"), [(32, 2048, 4063, 16), (-32767, 0, 32766, 1)])
def test_the_gather_loop_gives_exact_sums_on_both_processors(monkeypatch, has_fpu, low, zero, high, rounds):
    pico, random = FakePico(monkeypatch, "RP2040"), np.random.default_rng(0)
    kernels, add_up = pico.kernels, pico.kernels.add_up
    if has_fpu:
        kernels = CortexKernels(translate("fpu", [adc.lose]))
        add_up = kernels.load("add_up", assembler_functions(compile_module("g.py", GATHER, "armv7emsp"))[0])
    codes = random.integers(low, high + 1, (60, rounds, 2))
    codes[:5] = np.array([zero, zero + 1, zero - 1, low, high])[:, None, None]
    codes[5, -1], codes[6, 0, 0] = (low - 1, high + 1), 0x8000 | 2000
    ring, samples = kernels.ints(codes.size // 2), kernels.floats(6 * 62)
    ring.view(np.uint16)[:] = codes.flatten()
    address = 0x2000_0000 + samples.ctypes.data - kernels._ram.ctypes.data
    converter = SimpleNamespace(low=low, high=high, rounds=rounds, inputs=2, error_bit=0x8000 * (rounds > 1))
    words = sys.modules[f"{PACKAGE}.gather"].plan(
        converter, [(1, address, zero), (0, address + 4, zero)], has_fpu
    )
    plan = kernels.ints(len(words) // 4)
    plan[:] = np.frombuffer(words, np.int32)

    add_up(plan, ring, 60, 2)

    rows, sound = samples.reshape(-1, 6)[2:], np.r_[:5, 7:60]
    assert np.array_equal(rows[sound][:, [1, 0]], (codes - zero).sum(axis=1)[sound])
    assert (rows[sound, 3:5] == 1).all() and (rows[5, 3:5] == np.float32(CLIPPED)).all()
    assert rows[6, 4] == (0 if rounds > 1 else 1) and np.isfinite(rows).all() and not samples[:12].any()


class SlowReader:
    """TinyUSB's side of the port: a queue of 256 bytes, from which the endpoint takes 64 when it is idle."""

    def __init__(self, pico):
        self.pico, self.queue, self.packet, self.received = pico, b"", b"", b""
        self.is_suspended = False

    def run_task(self):
        if not self.packet and not self.is_suspended:
            self.packet, self.queue = self.queue[:64], self.queue[64:]
        self.pico.mcu.usb_dpram[0x91] = 4 * bool(self.packet)

    def take_packet(self):
        self.received, self.packet = self.received + self.packet, b""
        self.pico.mcu.usb_dpram[0x91] = 0

    def ipoll(self, timeout):
        self.run_task()
        return [None] * (self.is_suspended or len(self.queue) < 256)

    def write(self, buffer, start, count):
        self.run_task()
        assert len(self.queue) + count <= 256, "MicroPython would wait for the reader"
        self.queue += bytes(buffer[start : start + count])
        self.run_task()
        return count

    def register(self, stream, events):
        pass


@pytest.mark.parametrize("packets_per_write", [0, 0.05, 0.7, 3])
def test_the_usb_link_never_writes_more_than_fits(monkeypatch, packets_per_write):
    pico, random = FakePico(monkeypatch, "RP2040"), np.random.default_rng(0)
    reader, data, sent = SlowReader(pico), random.bytes(40_000), 0
    pico.usb.select = SimpleNamespace(poll=lambda: reader, POLLIN=1, POLLOUT=4)
    pico.usb.sys = SimpleNamespace(stdin=SimpleNamespace(buffer=None), stdout=SimpleNamespace(buffer=reader))
    link = pico.usb.UsbLink()

    for step in range(400):
        reader.is_suspended = 100 <= step < 200
        pico.usb_frame += not reader.is_suspended
        sent += link.write(data, sent, int(random.integers(1, 400)))
        for _ in range(0 if reader.is_suspended else random.poisson(packets_per_write)):
            reader.run_task()
            reader.take_packet()

    assert reader.received + reader.packet + reader.queue == data[:sent]
    assert sent > 20 * 300 * packets_per_write
    assert pico.usb.STOP_PHRASE == STOP_PHRASE
