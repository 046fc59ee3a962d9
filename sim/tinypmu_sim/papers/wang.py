"""Wang et al. (2024): three filters on an unbalanced voltage whose measurements fade."""

from dataclasses import dataclass

import numpy as np

from tinypmu_edge.matrix_form import EKF, FTEKF, METHODS, RFTEKF, MatrixFilter
from tinypmu_sim.papers import Options, _wang_timing, beside, print_table

_CLARKE = np.array([[2, -1, -1], [0, np.sqrt(3), -np.sqrt(3)]]) / 3
_FIRST_VARIANCE = 1e-6
METRICS = ["x1", "x2", "x3", "x4", "x5", "V+ angle, rad", "V+ magnitude"]


@dataclass(frozen=True)
class Case:
    title: str
    amplitudes: tuple[float, ...]
    lags_deg: tuple[float, ...]
    printed: dict[str, tuple[float | None, ...]]
    freq_hz: float = 50  # the paper does not say
    rate_hz: float = 2400
    seconds: float = 0.25
    variance: float = 1e-6
    """Of the measurement noise, and on the diagonals of Q and R."""

    def states(self) -> np.ndarray:
        """The true state at each sample."""
        step = 2 * np.pi * self.freq_hz / self.rate_hz
        turns = np.exp(1j * step * np.arange(round(self.seconds * self.rate_hz) + 1))
        alpha_beta = np.outer(turns, _CLARKE @ (self.amplitudes * np.exp(-1j * np.radians(self.lags_deg))))
        return np.column_stack([alpha_beta.view(float), np.full(len(turns), step)])


CASES = [
    Case(
        "Case study 1 (Table I)",
        (1, 1.2, 0.8),
        (0, 120, 240),
        {
            EKF: (0.0498, 1.282, 0.3469, 0.8864, 0.249, None, None),
            FTEKF: (0.0111, 0.0478, 0.0096, 0.0122, 0.0088, None, None),
            RFTEKF: (0.0003, 0.005, 0.0024, 0.0043, 0.0019, None, None),
        },
    ),
    Case(
        "Case study 2 (Tables II and III)",
        (1, 1.11, 0.89),
        (0, 120.33, 240.32),
        {
            EKF: (0.4781, 1.2071, 0.5236, 1.1847, 0.2166, 1.2819, 0.2949),
            FTEKF: (0.082, 0.089, 0.0066, 0.058, 0.049, 0.0098, 0.008),
            RFTEKF: (0.0025, 0.005, 0.0021, 0.0041, 0.0018, 0.001, 0.0002),
        },
    ),
    # The paper's recording is not public, and it prints no figures for it.
    Case(
        "Case study 3 (a simulated signal)", (1, 1.02, 0.97), (0, 120.4, 239.5), {}, 49.97, 10_000, 1, 1e-10
    ),
]


def _positive(states: np.ndarray) -> np.ndarray:
    x1, x2, x3, x4, _ = states.T
    return (x1 - x4 + 1j * (x2 + x3)) / 2


def track(case: Case, method: str, seed: int) -> np.ndarray:
    """One run's estimates, started at the true state."""
    random, true = np.random.default_rng(seed), case.states()
    gamma = random.random((len(true), 2))
    measured = gamma * true[:, [0, 2]] + random.normal(0, np.sqrt(case.variance), gamma.shape)
    tracker = MatrixFilter(method, true[0], [_FIRST_VARIANCE] * 5, [case.variance] * 5, [case.variance] * 2)
    estimates = [tracker.x]
    for y, arrived in zip(measured[1:], gamma[1:], strict=True):
        tracker.step(y, arrived)
        estimates.append(tracker.x)
    return np.array(estimates)


def errors(case: Case, method: str, runs: int) -> np.ndarray:
    """The paper's E, the mean of each run's RMS error, for each of `METRICS`."""
    true, rms = case.states(), []
    for seed in range(runs):
        estimates = track(case, method, seed)
        ours, theirs = _positive(estimates), _positive(true)
        misses = np.column_stack([estimates - true, np.angle(ours / theirs), abs(ours) - abs(theirs)])
        rms.append(np.sqrt(np.mean(misses**2, axis=0)))
    return np.mean(rms, axis=0)


def _draw(options: Options, case: Case, number: int) -> None:
    true = case.states()
    time_s = np.arange(len(true)) / case.rate_hz
    with options.plot(f"wang-case-{number}", 2, sharex=True) as (magnitude, angle):
        for method in METHODS:
            positive = _positive(track(case, method, seed=0))
            magnitude.plot(time_s, abs(positive), label=method, linewidth=1)
            angle.semilogy(time_s[1:], abs(np.angle(positive / _positive(true)))[1:], linewidth=0.6)
        magnitude.set(title=case.title, ylabel="positive sequence, pu")
        angle.set(xlabel="time, s", ylabel="angle error, rad")


def run(options: Options) -> None:
    for number, case in enumerate(CASES, start=1):
        runs = max(1, round((5 if options.quick else 100) * 600 / (case.rate_hz * case.seconds)))
        columns = [
            map(beside, case.printed.get(method, [None] * len(METRICS)), errors(case, method, runs))
            for method in METHODS
        ]
        print_table(
            f"{case.title}: RMS error, {runs} runs", ["", *METHODS], zip(METRICS, *columns, strict=True)
        )
        _draw(options, case, number)
    _wang_timing.run(options, CASES, track)
