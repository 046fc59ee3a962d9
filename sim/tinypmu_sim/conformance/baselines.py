"""Two usual estimators for comparison, with lost samples filled by straight lines or by a cubic spline."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from tinypmu.firmware.hosted import Block, measure
from tinypmu.report import Report
from tinypmu_edge.frames import phasor_names_of
from tinypmu_edge.settings import Settings
from tinypmu_sim.conformance.bench import Measure
from tinypmu_sim.signals import positive_sequence

# The reference model's class M filters, by nominal frequency and reporting rate: Ffr in Hz, and the order
# at 16 samples a cycle.
_M_FILTERS = {
    50: {10: (1.779, 806), 25: (4.355, 338), 50: (7.75, 142)},
    60: {
        10: (1.78, 968),
        12: (2.125, 816),
        15: (2.64, 662),
        20: (3.5, 502),
        30: (5.02, 306),
        60: (8.19, 164),
    },
}

_Window = Callable[[np.ndarray], np.ndarray]  # weights, by seconds from the centre


def _combined(phases: np.ndarray) -> np.ndarray:
    return positive_sequence(phases) if phases.shape[-1] == 3 else phases[..., 0]


class _Record:
    """The samples, demodulated at the nominal frequency."""

    def __init__(self, settings: Settings, blocks: Iterable[Block], start: tuple[int, float]) -> None:
        values = np.concatenate([values for values, _ in blocks])
        self.settings, self._second = settings, start[0]
        self._time_s = time_s = start[1] + np.arange(len(values)) / settings.sample_rate_hz
        for column, known in zip(values.T, np.isfinite(values.T), strict=True):
            column[~known] = np.interp(time_s[~known], time_s[known], column[known])
        self._turned = np.sqrt(2) * values * np.exp(-2j * np.pi * settings.nominal_hz * time_s)[:, None]

    def instants_s(self, reach_s: float) -> np.ndarray:
        rate = self.settings.report_rate
        return (
            np.arange(np.ceil((self._time_s[0] + reach_s) * rate), (self._time_s[-1] - reach_s) * rate) / rate
        )

    def phasors(self, at_s: float, half_s: float, window: _Window, offset_hz: float = 0.0) -> np.ndarray:
        rows = slice(*np.searchsorted(self._time_s, [at_s - half_s, at_s + half_s]))
        from_centre_s = self._time_s[rows] - at_s
        weights = window(from_centre_s)
        tuned = weights * np.exp(-2j * np.pi * offset_hz * from_centre_s) if offset_hz else weights
        return tuned @ self._turned[rows] / weights.sum()

    def report(self, at_s: float, phases: np.ndarray, offset_hz: float, rocof_hz_s: float) -> Report:
        values = [positive_sequence(phases), *phases] if len(phases) == 3 else phases
        phasors = dict(zip(phasor_names_of(self.settings), map(complex, values), strict=True))
        return Report(self._second + at_s, 1, phasors, self.settings.nominal_hz + offset_hz, rocof_hz_s, 0)


def has_reference_model(settings: Settings) -> bool:
    return settings.pmu_class == "P" or settings.report_rate in _M_FILTERS[settings.nominal_hz]


def reference_model(
    settings: Settings, blocks: Iterable[Block], start: tuple[int, float], _: None
) -> Iterator[Report]:
    """The standard's Annex D. Frequency and ROCOF are differences one sample apart."""
    record, nominal_hz, step_s = (
        _Record(settings, blocks, start),
        settings.nominal_hz,
        1 / settings.sample_rate_hz,
    )
    is_p = settings.pmu_class == "P"
    corner_hz, order = (0.0, 32) if is_p else _M_FILTERS[nominal_hz][settings.report_rate]
    span_s = order / 32 / nominal_hz  # to either side

    def window(time_s: np.ndarray) -> np.ndarray:
        if is_p:
            return (1 - abs(time_s) / span_s).clip(0)
        return (0.54 + 0.46 * np.cos(np.pi * time_s / span_s)) * np.sinc(4 * corner_hz * time_s)

    half_s = span_s + step_s / 4  # so that rounding never decides whether the outermost tap counts
    for at_s in record.instants_s(half_s + 2 * step_s):
        around = np.array([record.phasors(at_s + step * step_s, half_s, window) for step in (-1, 0, 1)])
        positive = _combined(around)
        before_hz, after_hz = np.angle(positive[1:] / positive[:-1]) / (2 * np.pi * step_s)
        offset_hz = (before_hz + after_hz) / 2
        droop = np.sin(np.pi * (nominal_hz + 1.625 * offset_hz) / (2 * nominal_hz)) if is_p else 1.0
        yield record.report(at_s, around[1] / droop, offset_hz, (after_hz - before_hz) / step_s)


def interpolated_dft(
    settings: Settings, blocks: Iterable[Block], start: tuple[int, float], _: None
) -> Iterator[Report]:
    """Three bins of the positive sequence under a Hann window: three cycles for P, four reports for M."""
    record, half_cycle_s = _Record(settings, blocks, start), 0.5 / settings.nominal_hz
    half_s = 3 * half_cycle_s if settings.pmu_class == "P" else 2 / settings.report_rate
    bin_hz = 0.5 / half_s

    def hann(time_s: np.ndarray) -> np.ndarray:
        return 1 + np.cos(np.pi * time_s / half_s)

    def offset_hz(at_s: float) -> float:
        low, middle, high = (
            abs(_combined(record.phasors(at_s, half_s, hann, k * bin_hz))) for k in (-1, 0, 1)
        )
        return 2 * bin_hz * (high - low) / (low + 2 * middle + high)

    for at_s in record.instants_s(half_s + half_cycle_s):
        before_hz, now_hz, after_hz = (offset_hz(at_s + step * half_cycle_s) for step in (-1, 0, 1))
        rocof_hz_s = (after_hz - before_hz) / (2 * half_cycle_s)
        yield record.report(at_s, record.phasors(at_s, half_s, hann, now_hz), now_hz, rocof_hz_s)


def cubic_spline(
    settings: Settings, blocks: Iterable[Block], start: tuple[int, float], _: None
) -> Iterator[Report]:
    """A spline through the whole record, which no live PMU has, and then our own window and rates."""
    values = np.concatenate([values for values, _ in blocks])
    for column, known in zip(values.T, np.isfinite(values.T), strict=True):
        column[~known] = CubicSpline(np.flatnonzero(known), column[known])(np.flatnonzero(~known))
    return measure(settings, [(values, None)], start)


BASELINES: dict[str, Measure] = {
    "reference model": reference_model,
    "interpolated DFT": interpolated_dft,
    "cubic spline": cubic_spline,
}
