"""The pulse through a simulated sound card, judged by the true phasors."""

import logging

import numpy as np
import pytest

from linux_bench import FakeClock, SoundCard, monotonic_ns
from tinypmu.firmware.hosted import decode_reports
from tinypmu.linux.coupled_pulses import CoupledPulses
from tinypmu.linux.live import LivePmu
from tinypmu.linux.pacing import ArrivalPacer
from tinypmu.linux.scans import Scans
from tinypmu_edge.settings import Settings
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import field


def measured(
    card, nominal_hz=50, wiring="single-phase", seconds=6, calibrates=True, clock=None, stall_s=(0, 0)
):
    settings = Settings(sample_rate_hz=card.rate_hz, nominal_hz=nominal_hz, wiring=wiring)
    signal = field(nominal_hz, rms=0.4)
    time_s, values = card.record(signal, settings.phases, 0.3, seconds)
    finder = CoupledPulses(card.rate_hz, nominal_hz, None, calibrates)
    pmu = LivePmu(settings, ArrivalPacer(card.rate_hz, tells_losses=True), finder, clock or FakeClock(0.1))
    frames, period = [], card.rate_hz // 25
    for end in range(period, len(time_s), period):
        now_s = stall_s[1] if stall_s[0] < time_s[end] < stall_s[1] else time_s[end]
        frames += pmu.feed(Scans(values[end - period : end]), int(monotonic_ns(now_s + 0.004)))
    return Rig(settings, signal, seconds + 1).judge(decode_reports(frames))


@pytest.mark.parametrize(
    ("card", "options"),
    [
        (SoundCard(), {"wiring": "three-phase"}),
        (SoundCard(gain=-1, high_pass_hz=(20,), skew_ppm=-80), {"stall_s": (4.6, 5.3)}),
        (SoundCard(44100, minimum_phase=True, pulse_s=0.4), {"nominal_hz": 60}),
        (SoundCard(pulse_s=0.02, pulse_height=0.1), {}),
        (SoundCard(16000, high_pass_hz=()), {}),
    ],
    ids=["three phases", "inverting, and read late", "minimum phase", "a short weak pulse", "DC-coupled"],
)
def test_synchronised_reports_are_right_whatever_the_card_does_to_the_signal(card, options):
    outcome = measured(card, **options)
    assert outcome.between(5.2).synchronised.all() and outcome.between(4.2).valid.all()
    worst = outcome.where(outcome.synchronised).tve_percent.max()
    assert worst < 0.2


def test_without_calibration_the_coupling_turns_the_phase_by_its_arctangent():
    outcome = measured(SoundCard(16000, high_pass_hz=(3,)), calibrates=False, seconds=4)
    assert outcome.where(outcome.synchronised).tve_percent == pytest.approx(100 * 3 / 50.13, rel=0.03)


@pytest.mark.parametrize("clock", [FakeClock(0.4), FakeClock(is_set=False)])
def test_a_system_clock_that_cannot_name_the_second_leaves_reports_unsynchronised(clock):
    assert not measured(SoundCard(16000), clock=clock, seconds=5).synchronised.any()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pulse_height": 1.5}, "clips"),
        ({"pulse_s": 0.001}, "too short"),
        ({"pulse_height": 0.03}, "weak"),
        ({"pulse_s": 0.5}, "20 to 400 ms"),
        ({"pulse_height": 0, "crosstalk": 1}, "reaches this input"),
    ],
)
def test_a_pulse_that_cannot_be_timed_is_never_used_and_the_log_says_why(changes, words, caplog):
    card = SoundCard(8000, **changes)
    time_s, values = card.record(field(50, rms=0.4), 1, 0.3, 11)
    pacer, finder = ArrivalPacer(8000), CoupledPulses(8000, 50, None, calibrates=False)
    with caplog.at_level(logging.WARNING):
        for block in np.split(np.arange(len(time_s)), 110):
            for run in pacer.place(Scans(values[block]), int(monotonic_ns(time_s[block[-1]]))):
                assert finder.find(run.values[:, -1], pacer) == []
    assert len(caplog.messages) == 1 and words in caplog.text
