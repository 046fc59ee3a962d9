"""Lost samples on a real waveform. Differences are from the reports of the same samples with none lost."""

import numpy as np
import pytest

from support import real_data
from tinypmu.firmware.hosted import measure, measure_with_causes
from tinypmu.waveforms.formats import open_recording
from tinypmu_edge import status
from tinypmu_edge.settings import Settings
from tinypmu_sim.adc import Adc, Gap, field_adc
from tinypmu_sim.rig import Rig
from tinypmu_sim.signals import FIELD_HARMONICS, changed, field, steady

WIRINGS = pytest.mark.parametrize(("wiring", "slack"), [("three-phase", 1), ("single-phase", 2)])
DROPOUT = 1744
STEPS = [np.exp(1j * np.radians(10)), 1.1, np.exp(-1j * np.radians(10)), 0.9]


def supply(seed):
    """Within 0.5 Hz of 50 or 60 Hz. Half of the seeds shift the harmonics at random."""
    random = np.random.default_rng(seed)
    shifts = np.exp(2j * np.pi * random.random(14) * (seed % 4 > 1))
    harmonics = {order: share * shifts[order] for order, share in FIELD_HARMONICS.items()}
    return steady((50, 60)[seed % 2], random.uniform(-0.5, 0.5), 230, currents=[5 - 2j], harmonics=harmonics)


def differences(settings, values, loss, seed, from_report=15):
    """Of the reports that are valid without loss: which stay so; and their TVE in % and frequency in mHz."""
    lost = np.random.default_rng([seed, 1]).random((len(values), 1)) < loss
    whole, lossy = (
        list(measure(settings, [(each, None)])) for each in (values, np.where(lost, np.nan, values))
    )
    pairs = [(a, b) for a, b in zip(whole[from_report:], lossy[from_report:], strict=True) if a.valid]
    phasors = np.array(
        [[list(report.phasors.values()) for report in pair] for pair in pairs if pair[1].valid]
    )
    mhz = np.array([1e3 * abs(a.freq_hz - b.freq_hz) for a, b in pairs if b.valid])
    return [b.valid for _, b in pairs], 100 * abs(phasors[:, 1] / phasors[:, 0] - 1), mhz


def with_30_percent_lost(signal, wiring, rate_hz, seed):
    settings = Settings(nominal_hz=signal.nominal_hz, sample_rate_hz=rate_hz, wiring=wiring, current_groups=1)
    ((values, _),) = Rig(settings, signal, 3).blocks(10**6)
    return differences(settings, values, 0.3, seed)


@WIRINGS
@pytest.mark.parametrize(("rate_hz", "max_tve", "max_mhz"), [(2400, 0.15, 10), (9600, 0.03, 2)])
def test_steady(wiring, slack, rate_hz, max_tve, max_mhz):
    for seed in range(8):
        valid, tve, mhz = with_30_percent_lost(supply(seed), wiring, rate_hz, seed)
        assert all(valid)
        assert tve.max() < slack * max_tve  # of every phase and current
        assert mhz.max() < slack * max_mhz


@WIRINGS
@pytest.mark.parametrize(("rate_hz", "max_tve"), [(2400, 1), (9600, 0.3)])
def test_through_steps(wiring, slack, rate_hz, max_tve):
    stayed_valid = []
    for seed in range(8):
        signal = supply(seed)
        for index, factor in enumerate(STEPS):
            signal = changed(signal, factor, 0.7 + 0.5031 * index + 0.0023 * seed)
        valid, tve, _ = with_30_percent_lost(signal, wiring, rate_hz, seed)
        stayed_valid += valid
        assert tve[:, [0, tve.shape[1] // 2]].max() < slack * max_tve  # V1 and I1, or VA and IA
    assert np.mean(stayed_valid) > 0.99


@pytest.mark.parametrize("loss", [0.1, 0.3])
@pytest.mark.parametrize(("nominal_hz", "suffix"), [(50, "G1"), (60, "GC1")])
def test_real_recordings(nominal_hz, suffix, loss):
    recording = open_recording(real_data(f"waveforms/gen_{nominal_hz}hz_5760.cfg"), print)
    by_name = {channel.name: channel for channel in recording.channels}
    channels = [by_name[f"{kind}{phase}_{suffix}"] for kind in "VI" for phase in "ABC"]
    values = np.concatenate([block.values for block in recording.read(channels)])
    settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=5760, current_groups=1)
    if nominal_hz == 60:
        # One sample of VB is a dropout of 70 % of the peak. It alone moves three reports by more than the
        # limit, and no fill can bring it back, so it is mended here.
        mended = values.copy()
        mended[DROPOUT, 1] = values[[DROPOUT - 1, DROPOUT + 1], 1].mean()
        with_it, without = (list(measure(settings, [(each, None)])) for each in (values, mended))
        assert max(abs(a.freq_hz - b.freq_hz) for a, b in zip(with_it, without, strict=True)) > 0.01
        values = mended
    for seed in range(5):
        valid, tve, mhz = differences(settings, values, loss, seed, from_report=0)
        assert tve[:, [0, 4]].max() < 0.5  # V1 and I1
        assert np.sum(mhz < 10) >= 0.99 * len(valid)


@WIRINGS
@pytest.mark.parametrize("nominal_hz", [50, 60])
@pytest.mark.parametrize(
    "faults",
    [{"loss": 0.3}, {"loss": 0.1, "burst": 12}, {"fading": True}, {"gaps": [Gap(1.0043, 0.1)]}],
    ids=["random", "bursts", "fading", "gap"],
)
def test_the_whole_field_supply_against_the_truth(wiring, slack, nominal_hz, faults):
    settings = Settings(nominal_hz=nominal_hz, sample_rate_hz=2400, wiring=wiring)
    signal = field(nominal_hz, rms=230, unbalance=(1, 1.1, 0.9))
    outcome = Rig(settings, signal, 2, field_adc(480, **faults)).run().between(0.3)
    assert outcome.valid.all() and outcome.tve_percent.max() < 1


@WIRINGS
def test_loss_can_begin_at_any_sample(wiring, slack):
    """One sample in 49 or 73 meets every place in a tick of 24, after one or two ticks without loss."""
    rig = Rig(Settings(sample_rate_hz=2400, current_groups=1, wiring=wiring), supply(0), 3)
    ((values, _),) = rig.blocks()
    whole = rig.run().between(0.3)
    for spacing in 49, 71, 73:
        lossy = np.where(np.arange(len(values))[:, None] % spacing == 5, np.nan, values)
        outcome = rig.judge(measure(rig.settings, [(lossy, None)], rig.start)).between(0.3)
        assert outcome.valid.all() and abs(outcome.phasors / whole.phasors - 1).max() < 2e-4


@pytest.mark.parametrize("channel", [1, 4])
def test_a_channel_that_was_never_seen_is_not_predicted(channel):
    rig = Rig(Settings(current_groups=1), supply(0), 0.3, Adc(gaps=[Gap(0, 1, [channel])]))
    assert not rig.run().valid.any()


def test_reports_do_not_depend_on_how_the_samples_are_cut_into_blocks():
    rig = Rig(Settings(current_groups=1), supply(0), 1, Adc(loss=0.01))
    ((values, _),) = rig.blocks(10**6)
    in_one, in_sevens = ([(part, None) for part in np.array_split(values, n)] for n in (1, len(values) // 7))
    assert list(measure(rig.settings, in_one)) == list(measure(rig.settings, in_sevens))


@pytest.mark.parametrize(("harmonics", "cause"), [({}, None), (FIELD_HARMONICS, "too many lost samples")])
def test_a_stretch_that_is_lost_in_every_cycle_is_trusted_only_on_a_pure_sine(harmonics, cause):
    rig = Rig(Settings(sample_rate_hz=2400), steady(50, 0.02, harmonics=harmonics), 1)
    ((values, _),) = rig.blocks()
    values[(np.arange(len(values)) + 7) % 48 < 12] = np.nan
    reports, causes = zip(*measure_with_causes(rig.settings, [(values, None)], rig.start), strict=True)
    outcome = rig.judge(reports)
    assert set(causes[20:]) == {cause}
    assert (outcome.tve_percent[outcome.valid] < 1).all()


@pytest.mark.parametrize("channels", [None, [1], [4]])
def test_a_report_says_when_it_is_mostly_prediction(channels):
    rig = Rig(Settings(current_groups=1), supply(0), 1, Adc(gaps=[Gap(0.505, 0.09, channels)]))
    outcome = rig.run().between(0.1)
    predicted = outcome.time_s[outcome.stat & status.PREDICTED > 0]
    assert outcome.valid.all() and predicted == pytest.approx([0.52, 0.54, 0.56, 0.58])


@pytest.mark.parametrize("adc", [Adc(loss=0.3), Adc(fading=True)])
def test_scattered_loss_and_fading_are_no_prediction(adc):
    assert not any(
        report.predicted for report in Rig(Settings(current_groups=1), supply(0), 1, adc).run().reports
    )
