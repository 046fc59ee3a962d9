"""What a board that is left alone must survive."""

import select
import socket

import numpy as np
import pytest

from tinypmu.c37118 import Command, Decoder, Discarded, HeaderFrame, encode_command
from tinypmu.firmware.hosted import decode_reports
from tinypmu_edge import status
from tinypmu_sim.pico.desk import RMS_VOLTS

LIGHT = 'wiring = "single-phase"\nsample_rate_hz = 2400\n'  # the quickest to emulate
CURRENTS = 'current_groups = 1\n[pico]\nconverter = "ad7606"\n'


def assert_gaps_are_counted(outcome, at_least):
    absent = round(np.ptp(outcome.time_s) * 50) + 1 - len(outcome.time_s)
    assert np.ptp(outcome.analog(status.FRAMES_DROPPED)) == absent >= at_least


def assert_sound(outcome):
    assert outcome.valid.all() and outcome.synchronised.all() and outcome.tve_percent.max() < 0.3
    assert not outcome.analog(status.SAMPLES_MISSING).any()


def test_a_host_asleep_for_ten_seconds_costs_only_counted_frames(make_desk, kind):
    """UDP shows what the board measured meanwhile."""
    desk = make_desk(kind, LIGHT + '[pico]\nip_address = "192.0.2.50"\nudp_to = "192.0.2.9"')
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        desk.w5500.udp_port, datagrams = listener.getsockname()[1], []
        desk.await_lock()
        spells = [desk.watch(0.1)]
        desk.board.usb.is_awake = False
        for _ in range(10):
            spells.append(desk.watch(1))
            while select.select([listener], [], [], 0)[0]:
                datagrams.append(listener.recv(2048))
        desk.board.usb.is_awake = True
        spells.append(desk.watch(0.4))

    on_usb = desk.judge([report for spell in spells for report in spell.reports])
    on_udp = desk.judge(list(decode_reports(datagrams))).between(on_usb.time_s[0])
    assert desk.board.resets == 0 and not any(spell.sent for spell in spells[1:-1])
    assert len(on_udp.time_s) >= 500 and np.allclose(np.diff(on_udp.time_s), 0.02)
    assert_sound(on_udp)
    assert_sound(on_usb)
    assert_gaps_are_counted(on_usb, 480)


def test_a_bad_host_and_a_noisy_gps_line_cost_no_sample(make_desk, kind):
    desk, random = make_desk(kind, LIGHT), np.random.default_rng(0)
    usb = desk.board.usb
    desk.await_lock()
    usb.is_reading = False
    spells = [desk.watch(0.7)]
    usb.is_reading = True
    spells.append(desk.watch(0.3))
    desk.board.set_port_open(False)
    usb.is_reading = False
    spells.append(desk.watch(0.3))
    desk.board.set_port_open(True)
    usb.is_reading = True
    usb.to_board += random.bytes(300) + b"\x03" * 40 + encode_command(1, Command.SEND_HEADER)
    desk.receiver.send(random.bytes(900))
    spells.append(desk.watch(1))

    outcome = desk.judge([report for spell in spells for report in spell.reports])
    assert_sound(outcome)
    assert_gaps_are_counted(outcome, 10)
    events = Decoder().feed(b"".join(spell.sent for spell in spells))
    assert sum(isinstance(event, HeaderFrame) for event in events) == 1
    assert not any(isinstance(event, Discarded) for event in events[1:])


def test_an_overrun_is_flagged_and_survived(make_desk, kind):
    desk = make_desk(kind, LIGHT if kind == "pico" else "")
    desk.await_lock()
    reports = desk.watch(0.1).reports
    desk.board.stall_processor(1.2)
    outcome = desk.judge(reports + desk.watch(2.2).reports)

    assert outcome.analog(status.SAMPLES_MISSING).max() > 0.99 and not outcome.valid.all()
    assert outcome.valid[-10:].all() and outcome.synchronised[-10:].all()
    assert outcome.where(outcome.valid & outcome.synchronised).tve_percent.max() < 0.3
    assert desk.bench.time_s - outcome.time_s[-1] < 0.07, "it has not caught up"


@pytest.mark.parametrize(("kind", "settings"), [("pico", ""), ("pico2", CURRENTS)], ids=["adc", "ad7606"])
def test_a_converter_restarts_after_a_fifo_overrun(make_desk, kind, settings):
    desk = make_desk(kind, settings)
    before = desk.watch(0.15).reports
    desk.board.count_edges(25)
    desk.board.stall_dma(0.002)

    after = desk.watch(0.7).reports

    assert before[-1].valid and after[-1].valid and not all(report.valid for report in after)
    rms = [[abs(report.phasors[name]) for name in ("VA", "VB", "VC")] for report in after if report.valid]
    assert np.allclose(rms, RMS_VOLTS, rtol=0.01) and desk.board.count_edges(25)


@pytest.mark.parametrize("kind", ["pico_w", "pico2"])
def test_the_stop_phrase_leaves_a_repl_and_nothing_running(make_desk, kind):
    """GPS bytes keep coming, and must not be written into the next interpreter's heap."""
    desk = make_desk(kind, LIGHT + '[pico]\nip_address = "192.0.2.50"')
    desk.board.usb.to_board += b"stop tinypmu"

    spell = desk.watch(5)

    assert spell.sent.endswith(b">>> ") and b"Error" not in spell.sent and desk.board.resets == 0
    assert desk.w5500.is_in_reset
    script = """import gc, time
canaries = [bytearray(512) for _ in range(gc.mem_free() // 600)]
time.sleep(2)
print('spoilt', sum(each != canaries[-1] for each in canaries), '')"""
    assert b"spoilt 0 " in desk.execute(script)


def test_an_allocation_stops_the_loop_and_the_watchdog_restarts_it(make_desk, kind):
    desk = make_desk(kind, LIGHT)
    allocating = "from tinypmu_edge.port import Outbox\nOutbox.flush = lambda self: [self]\nimport main"
    assert b"MemoryError" in desk.execute(allocating)

    spell = desk.watch(4 + 1.5)  # the watchdog, and a start

    assert desk.board.resets == 1 and spell.reports[-1].valid
