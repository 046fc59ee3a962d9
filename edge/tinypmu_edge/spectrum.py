"""Harmonics and THD from one burst of samples. Needs ulab and allocates, so it runs instead of the loop."""

from array import array

from ulab import numpy as np
from ulab import utils

from .frames import phasor_names_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Samples
    from .settings import Settings

_MAX_ORDER = 50
_WINDOW_TERMS = (0.35875, -0.48829, 0.14128, -0.01168)  # Blackman-Harris: side lobes 92 dB down
_LOBE_BINS = 4  # on either side of a tone
_MIN_CYCLES = 10  # keeps the harmonics' lobes apart down to 90 % of the nominal frequency
_ATTEMPTS = 10
_ROW = 6  # floats in a `kernels.track.Sample`


class Harmonics:
    def __init__(self, name: str, freq_hz: float, rms: list[float]) -> None:
        self.name, self.freq_hz = name, freq_hz
        self.rms = rms  # volts or amperes by order, so the fundamental is rms[1]; rms[0] is zero
        self.thd_percent = 100 * sum(x * x for x in rms[2:]) ** 0.5 / (rms[1] or float("nan"))

    def __repr__(self) -> str:
        return "%s %.5g RMS, %.3f Hz, THD %.2f %%" % (self.name, self.rms[1], self.freq_hz, self.thd_percent)


def _burst(samples: "Samples", length: int) -> list[array]:
    """Each group's next `length` rows. It only copies, so that it keeps up with the converter."""
    groups, filled = [array("f", bytearray(4 * _ROW * length)) for _ in samples.groups], 0
    while filled < length:
        count = min(samples.read(), length - filled)
        if count < 0:
            break  # the rest stays marked as lost
        for rows, fresh in zip(groups, samples.groups):
            rows[_ROW * filled : _ROW * (filled + count)] = fresh[: _ROW * count]
        filled += count
    return groups


def _powers(samples: "Samples", phases: int, window: "np.ndarray") -> "list[np.ndarray] | None":
    """Each channel's mean square by bin, or None if a sample was lost."""
    length, powers = len(window), []
    for rows in _burst(samples, length):
        for phase in range(phases):
            values, gamma = np.zeros(length), np.zeros(length)
            for index in range(length):
                values[index], gamma[index] = rows[_ROW * index + phase], rows[_ROW * index + phase + 3]
            if np.min(gamma) <= 0:
                return None
            values /= gamma
            magnitudes = utils.spectrogram((values - np.mean(values)) * window)[: length // 2]
            powers.append(magnitudes * magnitudes * (2 / length / np.sum(window * window)))
    return powers


def _lobe(power: "np.ndarray", centre: float) -> "np.ndarray":
    return power[round(centre) - _LOBE_BINS : round(centre) + _LOBE_BINS + 1]


def measure(settings: "Settings", samples: "Samples") -> list[Harmonics]:
    """Take a burst from a running converter, and analyse VA, VB, VC and then any currents."""
    length = 2
    while length * settings.nominal_hz < _MIN_CYCLES * settings.sample_rate_hz:
        length *= 2
    window = np.zeros(length)
    for order, term in enumerate(_WINDOW_TERMS):
        window += np.cos(np.linspace(0, 2 * np.pi * order, length, endpoint=False)) * term
    for _ in range(_ATTEMPTS):
        if powers := _powers(samples, settings.phases, window):
            break
    else:
        raise ValueError("every burst has lost or clipped samples; lower the signal or the sample rate")

    # A tone's power is the sum over its lobe, and its frequency the lobe's centre of mass.
    bin_hz, voltage = settings.sample_rate_hz / length, sum(powers[1 : settings.phases], powers[0])
    peak = int(np.argmax(voltage))
    lobe = _lobe(voltage, peak)
    if abs(peak * bin_hz / settings.nominal_hz - 1) > 0.15 or np.sum(lobe) < 0.5 * np.sum(voltage):
        raise ValueError("there is no voltage near the nominal frequency; check the sensors and nominal_hz")
    centre = peak + np.sum(lobe * np.arange(-_LOBE_BINS, _LOBE_BINS + 1)) / np.sum(lobe)
    orders = range(1, min(int((length / 2 - _LOBE_BINS - 1) / centre), _MAX_ORDER) + 1)
    names = [name for name in phasor_names_of(settings) if name[1] != "1"]
    return [
        Harmonics(
            name,
            centre * bin_hz,
            [0.0] + [abs(scale) * np.sum(_lobe(power, order * centre)) ** 0.5 for order in orders],
        )
        for name, power, scale in zip(names, powers, settings.scale)
    ]
