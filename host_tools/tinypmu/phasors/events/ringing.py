"""Finds and measures one sinusoid, steady or damped, in an evenly sampled signal that also wanders."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

RATE_HZ = 20
BANDS = ((27, 0.095, 0.32), (10, 0.28, 0.9), (4, 0.8, 2.0), (2, 1.8, 5.3))
"""Seconds searched, and the frequencies searched in them: at least two and a half cycles of each."""

_PER_BIN = 2
_FLANK = 2 * _PER_BIN  # the Hann window's main lobe ends two bins from its peak
_LEAST_CYCLES, _SURE_CYCLES, _PATIENCE_S = 2.3, 3.6, 22
_DYING = 0.02
_UPSET = 1.5  # times the envelope of a mode: something else, which came before it
_MOST_DAMPING = 0.15
_FITTED_CYCLES = 40
_ABOVE_BACKGROUND = 25  # cycles at the height of the envelope before
_SIGNIFICANT = 60  # the energy of a mode, in variances of the noise; chance gives it once in 1e12


class Mode(NamedTuple):
    freq_hz: float
    amplitude: float
    """At its largest."""
    damping: float
    first: int
    """The sample at which it began."""
    end: int


@cache
def _spectrum(band: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the matrix that takes the trend out of a signal and gives its amplitude at each."""
    seconds, low_hz, high_hz = BANDS[band]
    step_hz, count = 1 / (_PER_BIN * seconds), seconds * RATE_HZ
    freq_hz = step_hz * np.arange(round(low_hz / step_hz) - _FLANK, round(high_hz / step_hz) + _FLANK + 1)
    window = np.hanning(count + 2)[1:-1]
    waves = np.exp(2j * np.pi * freq_hz[:, None] * np.arange(count) / RATE_HZ) * window * (2 / window.sum())
    line = legvander(np.linspace(-1, 1, count), 1)
    waves -= waves @ line @ np.linalg.solve(line.T * window @ line, line.T * window)
    return freq_hz, np.stack([waves.real, waves.imag], axis=1).reshape(-1, count)


def highest_peak(signal: np.ndarray, band: int, least: float) -> tuple[float, tuple[float, float] | None]:
    """The mean amplitude in the band at the signal's end, and a peak's frequency and amplitude.

    Steps and ramps make no peak.
    """
    freq_hz, matrix = _spectrum(band)
    amplitude = np.abs((matrix @ signal[-matrix.shape[1] :]).view(complex))
    inner = amplitude[_FLANK:-_FLANK]
    mean = float(inner.sum()) / len(inner)
    if inner.max() > least:
        height = inner * (inner > 1.5 * np.maximum(amplitude[: -2 * _FLANK], amplitude[2 * _FLANK :]))
        if height.max() > least:
            return mean, (freq_hz[_FLANK + height.argmax()], height.max())
    return mean, None


def envelope(signal: np.ndarray, freq_hz: float) -> np.ndarray:
    """The amplitude at that frequency around each sample."""
    cycle = RATE_HZ / freq_hz
    length = min(round(cycle * math.ceil(8 / cycle)), len(signal))  # whole cycles
    box = np.full(length, 1 / length)
    weight = np.convolve(np.ones(len(signal)), box, "same")
    swing = signal - np.convolve(signal, box, "same") / weight
    turned = swing * np.exp(2j * np.pi * np.arange(len(signal)) / cycle)
    return 2 * np.abs(np.convolve(turned, box, "same")) / weight


def measure(signal: np.ndarray, freq_hz: float, least: float, since: int) -> Mode | None:
    """The mode near that frequency that is strongest from sample `since` on, if there truly is one."""
    level, cycle = envelope(signal, freq_hz), RATE_HZ / freq_hz
    top = since + int(level[since:].argmax())
    if level[top] < 0.6 * least:
        return None
    if (upset := np.flatnonzero(level[:since] > _UPSET * level[top])).size:
        cut = min(int(upset[-1]) + round(cycle / 2), since)
        if len(signal) - cut < _LEAST_CYCLES * cycle:
            return None
        mode = measure(signal[cut:], freq_hz, least, since - cut)
        return mode and mode._replace(first=mode.first + cut, end=mode.end + cut)
    # Half of the height just after it marks a sudden start; one that grows starts at the threshold.
    low = np.flatnonzero(level[:top] < min(0.5 * level[top], least))
    rise = low[-1] + 1 if len(low) else 0
    first = rise + int(np.argmax(level[rise:] >= 0.5 * level[rise : rise + round(1.5 * cycle) + 8].max()))
    faded = np.flatnonzero(level[top:] < 0.25 * least)
    end = top + faded[0] if len(faded) else len(signal)
    if (fall := _sudden_fall(level[top:end], round(cycle) + 8)) is not None:
        end = top + fall

    trim = round(0.1 * cycle) + 1
    rows = slice(first + trim, min(end - trim * (end < len(signal)), first + round(_FITTED_CYCLES * cycle)))
    if rows.stop - rows.start < max((_LEAST_CYCLES - 0.2) * cycle, 12):
        return None
    if _is_background(level[: max(first - round(cycle), 0)], level[first:end], cycle):
        return None
    # Differences weigh down the wander, which grows towards low frequencies. A damped sinusoid stays one.
    lag = max(round(cycle / 5), 1)
    change = signal[rows][lag:] - signal[rows][:-lag]
    fit = _fit(change, freq_hz, 2 * _noise_variance(signal[:first]))
    if fit is None:
        return None
    freq_hz, decay_per_s, amplitude = fit
    amplitude /= abs(np.expm1(complex(-decay_per_s, 2 * math.pi * freq_hz) * lag / RATE_HZ))
    damping = decay_per_s / math.hypot(decay_per_s, 2 * math.pi * freq_hz)
    amplitude *= math.exp(max(decay_per_s * trim, -decay_per_s * (rows.stop - rows.start)) / RATE_HZ)
    # Two steps look like two swings, so unless it dies away a mode must show more, if time allows.
    is_dying = damping > _DYING and end < len(signal)
    least_cycles = _LEAST_CYCLES if is_dying else np.clip(_PATIENCE_S * freq_hz, _LEAST_CYCLES, _SURE_CYCLES)
    is_mode = abs(damping) < _MOST_DAMPING and (end - first) * freq_hz / RATE_HZ >= least_cycles
    return Mode(freq_hz, amplitude, damping, first, end) if is_mode and amplitude >= least else None


def _is_background(before: np.ndarray, during: np.ndarray, cycle: float) -> bool:
    """Whether the wander that went before would give this envelope by chance."""
    return (
        len(before) > cycle and during @ during / max(cycle, 8) < _ABOVE_BACKGROUND * np.median(before) ** 2
    )


def _sudden_fall(level: np.ndarray, width: int) -> int | None:
    """Where an envelope that stops within `width` samples passes half of its height."""
    if len(level) > width and (stops := np.flatnonzero(level[width:] < 0.2 * level[:-width])).size:
        return stops[0] + int(np.argmax(level[stops[0] :] < 0.5 * level[stops[0]]))
    return None


def _noise_variance(signal: np.ndarray) -> float:
    """Of white noise, from second differences, which leave slow swings out."""
    bends = np.sort(np.abs(np.diff(signal, 2)))
    return (bends[len(bends) // 2] / 0.6745) ** 2 / 6 if len(bends) > 10 else 0.0


def _fit(signal: np.ndarray, freq_hz: float, noise_variance: float) -> tuple[float, float, float] | None:
    """Frequency, decay rate and first amplitude by Gauss-Newton, on top of a polynomial for the wander."""
    count = len(signal)
    time_s, cycles = np.arange(count) / RATE_HZ, count * freq_hz / RATE_HZ
    trend = np.linalg.qr(legvander(np.linspace(-1, 1, count), min(max(int(cycles / 2.5), 2), 10)))[0]
    swing = signal - trend @ (trend.T @ signal)

    padded = 1 << (8 * count).bit_length()
    near = np.arange(round(0.8 * freq_hz * padded / RATE_HZ), round(1.25 * freq_hz * padded / RATE_HZ))
    pole = 2j * np.pi * near[np.abs(np.fft.rfft(swing, padded)[near]).argmax()] * RATE_HZ / padded
    weight = 0j
    for step in range(9):
        wave = np.exp(pole * time_s)
        slope = weight * time_s * wave
        basis = np.array([wave.real, -wave.imag, slope.real, -slope.imag][: 4 if step else 2]).T
        basis -= trend @ (trend.T @ basis)
        try:
            solution = np.linalg.solve(basis.T @ basis, basis.T @ swing)
        except np.linalg.LinAlgError:
            return None
        weight, move = complex(*solution[:2]), complex(*solution[2:])
        if step and abs(move) * time_s[-1] < 0.01:
            break
        pole += move / max(1, abs(move) * time_s[-1] / 2)
    else:
        return None
    if not 0.75 < pole.imag / (2 * np.pi * freq_hz) < 1.33:
        return None
    model = basis @ solution
    if model @ model < _SIGNIFICANT * max(noise_variance, _noise_variance(swing - model)):
        return None
    way = 1 if pole.real < 0 else -1
    holds = _holds(swing[::way], model[::way], count * pole.imag / (2 * np.pi * RATE_HZ))
    return (pole.imag / (2 * np.pi), -pole.real, abs(weight)) if holds else None


def _holds(swing: np.ndarray, model: np.ndarray, cycles: float) -> bool:
    """Whether the model explains the swings, and not only the largest: a pulse fits a fast decay well."""
    box = np.ones(max(round(len(swing) / cycles / 4), 1))  # what is much faster is no rival
    model, rest = np.convolve(model, box, "same"), np.convolve(swing - model, box, "same")
    cycle = round(len(swing) / cycles)
    later = slice(round(1.25 * cycle), None)
    allowed = min(0.04 * cycles, 1.5)
    return rest @ rest < allowed * (model @ model) and rest[later] @ rest[later] < 2 * allowed * (
        model[later] @ model[later]
    )
