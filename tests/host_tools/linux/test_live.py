"""Time and losses, on a simulated system clock."""

import math
from dataclasses import dataclass, field

import numpy as np
import pytest

from linux_bench import RMS_COUNTS, FakeClock, assert_pulse, make_pps, monotonic_ns
from tinypmu.errors import UserError
from tinypmu.firmware.hosted import decode_reports
from tinypmu.linux.live import LivePmu
from tinypmu.linux.pacing import ArrivalPacer, StampPacer
from tinypmu.linux.pulses import ChannelPulses, KernelPulses, PulseFinder
from tinypmu.linux.scans import Column, Layout, Scans, ScanType
from tinypmu_edge import status
from tinypmu_edge.settings import Settings
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import steady

RATE_HZ, FREQ_HZ = 4800, 50.2
PERIOD_US = 1e6 / RATE_HZ


def sharp(since_s):
    return 0.33 * (since_s < 0.1)


def filtered(since_s, time_constant_s=1.5 / RATE_HZ):
    """Through an RC filter, less the filter's delay, which the other channels would share."""
    since_s = (since_s + time_constant_s) % 1
    return 0.33 * (1 - np.exp(-since_s / time_constant_s)) * (since_s < 0.1)


@dataclass
class Pi:
    seconds: float = 6.0
    skew_ppm: float = 37.0
    edge: object = sharp
    stamped: bool = False
    stamp_bias_us: float = 0.0
    real_rate_hz: float = RATE_HZ
    dropped_s: list = field(default_factory=list)
    held_s: tuple = (0, 0)
    """Nothing is delivered between these times."""
    overflow_at_s: float = math.inf
    clock: FakeClock = field(default_factory=FakeClock)
    rms: float = RMS_COUNTS

    def run(self, finder, pps=None):
        random, signal = np.random.default_rng(1), steady(50, FREQ_HZ - 50, self.rms)
        count = int(self.seconds * self.real_rate_hz)
        time_s = 0.70001 + np.arange(count) / self.real_rate_hz / (1 + 1e-6 * self.skew_ppm)
        for from_s, until_s in self.dropped_s:
            time_s = time_s[(time_s < from_s) | (time_s >= until_s)]
        pulse = self.edge(time_s % 1) + random.normal(0, 1e-4, len(time_s))
        values = np.column_stack([signal.waveform(time_s), pulse])
        latency_us = random.exponential(3, len(time_s)) + 90 * (random.random(len(time_s)) < 0.002)
        stamps_ns = monotonic_ns(time_s + 1e-6 * (self.stamp_bias_us + latency_us))

        settings, frames, first = Settings(), [], 0
        self.pmu = LivePmu(
            settings, (StampPacer if self.stamped else ArrivalPacer)(RATE_HZ), finder, self.clock
        )
        for end in range(100, len(time_s), 100):
            now_s = time_s[end - 1] + 1e-3 + random.exponential(2e-4)
            if self.held_s[0] < now_s < self.held_s[1]:
                continue
            if pps and now_s // 1 != (time_s[first] - 0.01) // 1:
                assert_pulse(pps, self.clock, now_s // 1 + 5e-6)
            overflowed = time_s[first - 1] < self.overflow_at_s <= time_s[end - 1]
            scans = Scans(values[first:end], stamps_ns[first:end] if self.stamped else None, overflowed)
            frames += self.pmu.feed(scans, int(monotonic_ns(now_s)))
            first = end
        return Rig(settings, signal, self.seconds).judge(decode_reports(frames))


def assert_honest(outcome):
    valid = outcome.where(outcome.valid)
    assert (np.abs(valid.time_error_us(FREQ_HZ)) <= valid.analog(status.TIME_UNCERTAINTY_US)).all()
    assert (valid.where(valid.synchronised).tve_percent < 1).all()


@pytest.mark.parametrize("skew_ppm", [0, 3, -37, 150])
def test_a_sharp_edge_is_worth_half_a_sample_however_long_it_is_averaged(skew_ppm):
    outcome = Pi(12, skew_ppm).run(ChannelPulses(RATE_HZ, None))
    assert_honest(outcome)
    uncertainty_us = outcome.between(3).analog(status.TIME_UNCERTAINTY_US)
    assert PERIOD_US / 2 < uncertainty_us.min() < uncertainty_us.max() < 4 * PERIOD_US
    assert outcome.between(3).valid.mean() > 0.9
    assert not outcome.synchronised.any()


def test_a_filtered_edge_places_the_pulse_between_samples():
    outcome = Pi(8, edge=filtered).run(ChannelPulses(RATE_HZ, 12))
    assert_honest(outcome)
    assert np.abs(outcome.between(4).time_error_us(FREQ_HZ)).max() < 15


@pytest.mark.parametrize("time_constant", [2, 3, 4, 5, 6])
def test_an_edge_that_settles_slowly_is_not_trusted_further_than_it_should_be(time_constant):
    outcome = Pi(6, 0, lambda since_s: filtered(since_s, time_constant / RATE_HZ)).run(
        ChannelPulses(RATE_HZ, 12)
    )
    assert np.isfinite(outcome.analog(status.TIME_UNCERTAINTY_US)[-1])
    assert_honest(outcome)


def test_a_claim_that_a_sharp_edge_cannot_meet_is_not_repeated():
    outcome = Pi(skew_ppm=0).run(ChannelPulses(RATE_HZ, 2))
    assert_honest(outcome)
    assert not outcome.synchronised.any()


@pytest.mark.parametrize(
    "not_pulses",
    [lambda t: 0.6 * np.cos(100 * np.pi * t), lambda t: np.random.default_rng(0).normal(0, 0.2, len(t))],
)
def test_mains_or_noise_on_the_pulse_channel_is_no_pulse(not_pulses):
    outcome = Pi(4, edge=not_pulses).run(ChannelPulses(RATE_HZ, None))
    assert np.isinf(outcome.analog(status.TIME_UNCERTAINTY_US)).all()
    assert outcome.between(1).valid.all()


def kernel_run(pi, root, error_us):
    pps = make_pps(root)
    return pi.run(KernelPulses(root, "/dev/pps0", pi.clock, error_us), pps)


def test_kernel_pulses_lock_stamped_samples_whatever_the_system_clock_is_off_by(tmp_path):
    outcome = kernel_run(Pi(stamped=True, clock=FakeClock(ahead_s=-0.12)), tmp_path, 5)
    assert_honest(outcome)
    assert (outcome.valid & outcome.synchronised)[outcome.time_s > 3.1].all()


def test_a_bias_in_the_stamps_is_within_the_stated_uncertainty(tmp_path):
    outcome = kernel_run(Pi(stamped=True, stamp_bias_us=150), tmp_path, PERIOD_US)
    assert_honest(outcome)
    assert np.abs(outcome.between(4).time_error_us(FREQ_HZ)) == pytest.approx(150, abs=10)


def test_kernel_pulses_beside_a_pipe_state_no_bound(tmp_path):
    outcome = kernel_run(Pi(), tmp_path, math.inf)
    assert np.isinf(outcome.analog(status.TIME_UNCERTAINTY_US)).all()
    assert np.abs(outcome.where(outcome.valid).between(3).time_error_us(FREQ_HZ)).max() < 2000


@pytest.mark.parametrize("clock", [FakeClock(is_set=False), FakeClock(ahead_s=0.45)])
def test_a_doubtful_system_clock_names_no_second(tmp_path, clock, caplog):
    assert not kernel_run(Pi(4, stamped=True, clock=clock), tmp_path, 5).synchronised.any()
    assert caplog.text.count("cannot name") == 1


def test_without_pulses_it_measures_unsynchronised_even_at_32_bits():
    outcome = Pi(1, rms=1.4e9).run(PulseFinder()).between(0.9)
    assert outcome.valid.all() and not outcome.synchronised.any()
    assert np.abs(outcome.phasors) == pytest.approx(1.4e9, rel=1e-3)


def test_deep_saturation_is_never_valid():
    signal, kind = steady(rms=4 * RMS_COUNTS), ScanType.parse("le:s16/16")
    counts = signal.waveform(np.arange(RATE_HZ) / RATE_HZ).clip(-32768, 32767).astype("<i2")
    scans = Layout(6, [Column(offset, kind) for offset in (0, 2, 4)]).decode(counts.tobytes())
    reports = list(
        decode_reports(LivePmu(Settings(), ArrivalPacer(RATE_HZ), PulseFinder(), FakeClock()).feed(scans, 0))
    )
    assert len(reports) > 40
    assert not any(report.valid for report in reports)


def test_stamps_count_lost_scans_exactly(tmp_path, caplog):
    dropped_s = [(4.0, 4.0 + 1 / RATE_HZ), (4.5, 4.51), (5.2, 5.4)]
    outcome = kernel_run(pi := Pi(stamped=True, dropped_s=dropped_s), tmp_path, 5)
    assert_honest(outcome)
    assert outcome.between(3.1).synchronised.all()
    assert np.diff(outcome.between(3.1).time_s) == pytest.approx(0.02)
    assert outcome.between(4.5, 4.52).analog(status.SAMPLES_MISSING) > 0.1
    assert not outcome.between(5.33, 5.4).valid.any()
    assert outcome.between(5.6).valid.all()
    assert 1009 <= pi.pmu.samples_lost < 1009 + 100  # the rest are the scans that were stamped late
    assert "lost" in caplog.text


def test_after_a_long_overrun_the_time_is_learnt_again(tmp_path, caplog):
    pi = Pi(9, stamped=True, dropped_s=[(4.1, 4.6)])
    outcome = kernel_run(pi, tmp_path, 5)
    assert_honest(outcome)
    assert not outcome.between(4.23, 4.6).valid.any()
    assert (outcome.valid & outcome.synchronised)[outcome.time_s > 7.1].all()
    assert "starts again" in caplog.text


def test_a_gap_of_hours_takes_no_hours_of_rows():
    stamps_ns = monotonic_ns(np.r_[0:100, 36_000 * RATE_HZ : 36_000 * RATE_HZ + 100] / RATE_HZ)
    pacer = StampPacer(RATE_HZ)
    runs = list(pacer.place(Scans(np.ones((200, 4)), stamps_ns), 0))
    assert sum(run.lost for run in runs) == pytest.approx(36_000 * RATE_HZ, rel=1e-4)
    assert pacer.count == 200 + 10 * RATE_HZ
    assert pacer.time_ns(pacer.count - 1) == pytest.approx(stamps_ns[-1], abs=1000)


@pytest.mark.parametrize(
    "loss", [{"dropped_s": [(4.1, 4.407)]}, {"dropped_s": [(4.1, 4.107)], "overflow_at_s": 4.1}]
)
def test_a_loss_without_stamps_is_noticed_and_survived(loss, caplog):
    outcome = Pi(10, edge=filtered, **loss).run(ChannelPulses(RATE_HZ, 12))
    assert_honest(outcome)
    assert (np.diff(outcome.between(2).time_s) > 0).all()
    assert outcome.between(4.0, 5.5).analog(status.SAMPLES_MISSING).max() > 0.4
    assert outcome.between(9.1).valid.all()
    assert outcome.between(9.1).tve_percent.max() < 1
    assert "starts again" in caplog.text


def test_a_slip_too_short_to_see_is_owned_up_to_at_the_next_pulse():
    outcome = Pi(9, edge=filtered, dropped_s=[(4.5, 4.5 + 1 / RATE_HZ)]).run(ChannelPulses(RATE_HZ, None))
    assert_honest(outcome.between(5.02))


def test_a_backlog_is_no_loss(caplog):
    outcome = (pi := Pi(edge=filtered, held_s=(3.2, 5.4))).run(ChannelPulses(RATE_HZ, 12))
    assert_honest(outcome)
    assert outcome.between(3.1).valid.all()
    assert pi.pmu.samples_lost == 0


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("real_rate_hz", [4000, 4900, 9600])
def test_another_sample_rate_is_refused(stamped, real_rate_hz):
    with pytest.raises(UserError, match="not 4800 Hz") as refusal:
        Pi(10, stamped=stamped, real_rate_hz=real_rate_hz).run(PulseFinder())
    assert float(str(refusal.value).split()[4]) == pytest.approx(real_rate_hz, rel=0.02)
