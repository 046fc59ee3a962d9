"""The burst spectrum on real MicroPython with ulab, against the amplitudes that made the signal."""

import json

import numpy as np
import pytest

from support import run_on_ulab
from tinypmu.firmware.hosted import sample_rows
from tinypmu_sim.micropython_process import firmware_files
from tinypmu_sim.signals import steady

SCRIPT = """
import json
from array import array
from tinypmu_edge import spectrum
from tinypmu_edge.settings import Settings

class Converter:
    def __init__(self, paths, overrun):
        self.groups = [array("f", bytearray(24 * 100)) for _ in paths]
        self._files, self._reads = [open(path, "rb") for path in paths], [0, -900, 50][: 3 * overrun]

    def read(self):
        if self._reads:
            return self._reads.pop()
        return [file.readinto(rows) for file, rows in zip(self._files, self.groups)][0] // 24

results = {}
for name, (options, overrun) in json.load(open("cases.json")).items():
    settings = Settings(**options)
    paths = [name + str(group) for group in range(settings.groups)]
    try:
        found = spectrum.measure(settings, Converter(paths, overrun))
        results[name] = [(each.name, each.freq_hz, each.rms, each.thd_percent, repr(each)) for each in found]
    except ValueError as error:
        results[name] = str(error)
print(json.dumps(results).replace(" nan,", " NaN,"))
"""

SHARES = {2: 0.01, 3: 0.05, 5: 0.06, 7: 0.002, 13: 0.03, 19: 0.015}
THD_PERCENT = 100 * np.linalg.norm(list(SHARES.values()))
SWEEP = [(50, 4800, 0), (50, 4800, -4.5), (50, 5120, -5), (50, 2400, 1.3), (60, 10000, 0.37), (60, 6144, 5)]


def waveform(nominal_hz=50, rate_hz=4800, offset_hz=0.2, rows=12_000, **options):
    signal = steady(nominal_hz, offset_hz, **{"rms": 1000, "harmonics": SHARES} | options)
    return signal.waveform(0.123 + np.arange(rows) / rate_hz)


def cases():
    random = np.random.default_rng(0)
    for nominal_hz, rate_hz, offset_hz in SWEEP:
        options = {"nominal_hz": nominal_hz, "sample_rate_hz": rate_hz}
        yield (
            f"{nominal_hz, rate_hz, offset_hz}",
            options,
            waveform(nominal_hz, rate_hz, offset_hz) - 700,
            None,
        )
    yield "pure", {}, waveform(harmonics={}), None
    yield (
        "noisy",
        {},
        waveform(harmonics={}) + random.normal(0, 1414 / 0.8 / 2**9.2 / 3**0.5, (12_000, 3)),
        None,
    )
    currents = waveform(currents=[10])
    currents[:, 5] = 0
    yield "currents", {"current_groups": 1, "scale": [0.23, 0.23, -0.23, 2, 2, 2]}, currents, None
    gamma = random.uniform(0.2, 1, (12_000, 3))
    yield "fading", {}, gamma * waveform(), gamma
    yield "one_loss", {}, np.where(np.arange(12_000)[:, None] == 500, np.nan, waveform()), None
    yield "overrun", {}, waveform(), None
    yield "clipped", {}, np.where(waveform() > 1300, np.nan, waveform()), None
    yield "dead", {}, np.zeros((2000, 3)), None
    yield "noise", {}, random.normal(0, 1, (2000, 3)), None
    yield "sixty", {}, waveform(60), None


@pytest.fixture(scope="module")
def results():
    files, listed = firmware_files(), {}
    for name, options, values, gamma in cases():
        listed[name] = options, name == "overrun"
        files |= {f"{name}{group}": rows.tobytes() for group, rows in enumerate(sample_rows((values, gamma)))}
    return json.loads(run_on_ulab(SCRIPT, files | {"cases.json": json.dumps(listed).encode()}))


def assert_true(channel, fundamental, freq_hz):
    _, measured_hz, rms, thd_percent, _ = channel
    shares = [{1: 1, **SHARES}.get(order, 0) for order in range(len(rms))]
    assert len(rms) > max(SHARES)
    assert np.array(rms) / fundamental == pytest.approx(shares, abs=1e-4)
    assert thd_percent == pytest.approx(THD_PERCENT, abs=0.005)
    assert measured_hz == pytest.approx(freq_hz, abs=0.001)


@pytest.mark.parametrize("case", SWEEP)
def test_harmonics_at_any_frequency_and_despite_an_offset(results, case):
    nominal_hz, rate_hz, offset_hz = case
    for channel in results[str(case)]:
        assert_true(channel, 1000, nominal_hz + offset_hz)
        assert len(channel[2]) - 1 == pytest.approx(
            min(50, rate_hz / 2 / (nominal_hz + offset_hz) - 1), abs=1
        )


def test_the_floor(results):
    assert results["pure"][0][3] < 0.01
    # Nine bins in every 10.7 are counted as harmonics, and so is the noise in them.
    noise_percent = 100 * np.sqrt(2) / 0.8 / 2**9.2 / 3**0.5 * np.sqrt(46 * 9 / 512)
    assert results["noisy"][0][3] == pytest.approx(noise_percent, rel=0.15)


def test_currents_are_named_and_scaled(results):
    channels = results["currents"]
    assert [channel[0] for channel in channels] == ["VA", "VB", "VC", "IA", "IB", "IC"]
    for channel, fundamental in zip(channels, [230, 230, 230, 20, 20], strict=False):
        assert_true(channel, fundamental, 50.2)
    assert np.isnan(channels[5][3])
    assert channels[0][4] == f"VA 230 RMS, 50.200 Hz, THD {THD_PERCENT:.2f} %"


@pytest.mark.parametrize("case", ["fading", "one_loss", "overrun"])
def test_damage_does_not_reach_the_result(results, case):
    assert_true(results[case][0], 1000, 50.2)


@pytest.mark.parametrize(
    ("case", "words"),
    [("clipped", "clipped"), ("dead", "no voltage"), ("noise", "no voltage"), ("sixty", "nominal_hz")],
)
def test_what_cannot_be_measured_is_refused(results, case, words):
    assert words in results[case]
