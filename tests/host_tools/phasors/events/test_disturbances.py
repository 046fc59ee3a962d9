"""Disturbances at random times and sizes, with noise: one row a kind, on time and of the right size."""

import numpy as np
import pytest

from disturbances import KINDS, Disturbance, by_another_maker, by_firmware, draw, events_in, faults
from tinypmu_sim.rig import EPOCH

ONE_PHASE = (None, "U L1", None, None, "I L1")
MAKERS = [
    {"rate": 30},
    {"rate": 60, "pmu_class": "M"},
    {"rate": 10, "pmu_class": "M", "names": ("Bus 4 V+", "Bus 4 Va", "Bus 4 Vb", "Bus 4 Vc", "Line 2 Ia")},
    {"rate": 120},
    {"rate": 50, "nominal_hz": 50, "noise": 3e-4, "names": ONE_PHASE},
]
FIRMWARE = [{}, {"pmu_class": "M", "nominal_hz": 60, "report_rate": 30}, {"wiring": "single-phase"}]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("maker", range(len(MAKERS)))
def test_from_other_makers(kind, maker):
    settings = {"nominal_hz": 60} | MAKERS[maker]
    for seed in range(2):
        random = np.random.default_rng([seed, maker, KINDS.index(kind)])
        disturbance = draw(kind, random, settings)
        assert not faults(disturbance, events_in(by_another_maker(disturbance, seed, **settings)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("number", range(len(FIRMWARE)))
def test_from_the_firmware(kind, number):
    settings = {"nominal_hz": 50} | FIRMWARE[number]
    disturbance = draw(kind, np.random.default_rng([number, KINDS.index(kind)]), settings)
    assert not faults(disturbance, events_in(by_firmware(disturbance, 0, **settings)))


def of_phasor(factor, seconds, **settings):
    """The events of a balanced supply that is multiplied by a function of time."""
    disturbance = Disturbance(lambda t: factor(t)[:, None] * np.ones(3), 0, seconds, {})
    return events_in(by_another_maker(disturbance, 0, **settings))


def of_frequency(slip_hz, seconds):
    return of_phasor(lambda t: np.exp(2j * np.pi * np.cumsum(slip_hz(t)) * (t[1] - t[0])), seconds)


def kinds(events):
    return sorted(event.kind for event in events)


@pytest.mark.parametrize("damping", [0.05, 0.0, -0.01])
def test_an_oscillations_amplitude_and_damping(damping):
    def slip_hz(t):
        return (0.04 * np.exp(2 * np.pi * 0.8 * (1j - damping) * (t - 5))).imag * ((t > 5) & (t < 20))

    (event,) = of_frequency(slip_hz, 30)
    assert event.value == pytest.approx(0.8, rel=0.01)
    assert event.damping_percent == pytest.approx(100 * damping, abs=0.4)
    assert event.amplitude == pytest.approx(40 * max(1, np.exp(-damping * 2 * np.pi * 0.8 * 15)), rel=0.06)
    assert damping > 0 or event.end_s - EPOCH == pytest.approx(20, abs=1)


def test_a_large_oscillation_is_one_row_of_each_kind_that_it_passes():
    events = of_frequency(lambda t: 0.3 * np.sin(np.pi * t) * ((t > 4) & (t < 104)), 115)
    assert kinds(events) == ["frequency", "oscillation", "rocof"]
    assert all(event.end_s - event.start_s == pytest.approx(100, abs=2) for event in events)


def test_an_oscillation_of_the_voltage_alone():
    events = of_phasor(lambda t: 1 + 0.12 * np.sin(2 * np.pi * 1.5 * t) * (t > 4), 15)
    assert kinds(events) == ["oscillation", "sag", "swell"]
    (event,) = (each for each in events if each.kind == "oscillation")
    assert (event.channel, event.amplitude_unit) == ("V1LPM", "%")
    assert (event.value, event.amplitude) == pytest.approx((1.5, 12), rel=0.03)


def test_the_ringing_after_a_fault_is_measured():
    def factor(t):
        swing = 0.05 * np.exp(-0.3 * (t - 5.1)) * np.sin(2 * np.pi * 1.1 * (t - 5.1)) * (t > 5.1)
        return np.exp(1j * swing) * np.where((t > 5) & (t < 5.1), 0.5 * np.exp(-0.3j), 1)

    found = {event.kind: event for event in of_phasor(factor, 25, rate=60)}
    assert found.keys() == {"sag", "angle_jump", "oscillation"}
    assert found["oscillation"].value == pytest.approx(1.1, rel=0.02)
    assert found["oscillation"].damping_percent == pytest.approx(100 * 0.3 / (2 * np.pi * 1.1), abs=0.6)


@pytest.mark.parametrize("seconds", [0.4, 1.5, 5])
def test_a_dip_is_no_oscillation(seconds):
    def dip(t):
        late = np.maximum(t - 8, 0) / seconds
        return late * np.exp(1 - late)

    assert kinds(of_frequency(lambda t: -0.05 * dip(t), 40)) == []
    assert kinds(of_phasor(lambda t: 1 - 0.3 * dip(t), 40)) == ["sag"]


def test_a_lasting_change_of_level_is_one_sag_and_its_return_no_swell():
    def factor(t):
        return np.where((t > 5) & (t < 90), 0.8, 1) * np.where(abs(t - 80) < 0.2, 0.7, 1)

    events = of_phasor(factor, 100, rate=10)
    assert [(event.kind, round(event.value)) for event in events] == [("sag", 80), ("sag", 70)]


def test_energising_a_dead_bus_is_no_swell():
    assert kinds(of_phasor(lambda t: np.where(t > 5, 1, 0.01), 12)) == []
    assert kinds(of_phasor(lambda t: np.where(t > 5, 1, 0.0), 12)) == []


def test_a_dead_supply_on_our_own_pmu_is_a_gap_without_signal():
    outage = Disturbance(lambda t: (abs(t - 3.5) > 0.5)[:, None] * np.ones(3), 3, 6, {})
    (event,) = events_in(by_firmware(outage, 0, amperes=0))
    assert (event.kind, event.channel) == ("gap", "no signal")
    assert (event.start_s - EPOCH, event.value) == pytest.approx((3, 1), abs=0.15)


def test_the_field_supply_raises_nothing():
    quiet = Disturbance(lambda t: np.ones((len(t), 3)), 0, 70, {})
    assert events_in(by_firmware(quiet, 0, wiring="single-phase")) == []
    quiet.seconds = 400
    assert events_in(by_another_maker(quiet, 0, rate=10, noise=5e-4)) == []
