"""The five-state RFTEKF (Wang 2024) with its gain from the known gamma. `matrix_form.py` specifies it."""

from .language import Record
from .maths import Complex, clamp

Block = tuple[float, float, float, float]  # a 2x2 matrix, row by row


class Filter(Record):
    alpha: Complex  # x1 + j x2
    beta: Complex  # x3 + j x4
    slip: float  # x5 less its nominal value, in radians per sample, so that float32 resolves it
    p11: float
    p12: float
    p13: float
    p14: float
    p15: float
    p22: float
    p23: float
    p24: float
    p25: float
    p33: float
    p34: float
    p35: float
    p44: float
    p45: float
    p55: float
    q: float  # process noise of x1..x4
    q_slip: float
    r: float
    nominal_turn: Complex  # exp(j nominal x5)
    min_slip: float
    max_slip: float


UPPER_TRIANGLE = [(i, j) for i in range(5) for j in range(i, 5)]


def covariance(f: Filter) -> dict[tuple[int, int], float]:
    return {(i, j): getattr(f, "p%d%d" % (i + 1, j + 1)) for i, j in UPPER_TRIANGLE}


def set_covariance(f: Filter, p: dict[tuple[int, int], float]) -> None:
    for i, j in UPPER_TRIANGLE:
        setattr(f, "p%d%d" % (i + 1, j + 1), p[i, j])


def turn_per_sample(f: Filter) -> Complex:
    """exp(j x5), to second order in the slip."""
    cos, sin, half = f.nominal_turn.re, f.nominal_turn.im, 0.5 * f.slip
    return Complex(cos - f.slip * (sin + half * cos), sin + f.slip * (cos - half * sin))


def _turn_block(block: Block, turn: Complex) -> Block:
    """R B R^T for the rotation R, in half the operations of two products."""
    a, b, c, d = block
    sin_sin, cos_sin = turn.im * turn.im, turn.re * turn.im
    diagonal = sin_sin * (d - a) - cos_sin * (b + c)
    off_diagonal = cos_sin * (d - a) + sin_sin * (b + c)
    return a + diagonal, b - off_diagonal, c - off_diagonal, d - diagonal


def predict(f: Filter, turn: Complex) -> None:
    """x = f(x), P = A P A^T + Q. The Jacobian A is a rotation, then a shear along d x / d x5."""
    f.alpha, f.beta = f.alpha * turn, f.beta * turn
    f.p11, f.p12, _, f.p22 = _turn_block((f.p11, f.p12, f.p12, f.p22), turn)
    f.p33, f.p34, _, f.p44 = _turn_block((f.p33, f.p34, f.p34, f.p44), turn)
    f.p13, f.p14, f.p23, f.p24 = _turn_block((f.p13, f.p14, f.p23, f.p24), turn)
    with_alpha, with_beta = Complex(f.p15, f.p25) * turn, Complex(f.p35, f.p45) * turn

    p = covariance(f)
    slope = [-f.alpha.im, f.alpha.re, -f.beta.im, f.beta.re]
    before = [with_alpha.re, with_alpha.im, with_beta.re, with_beta.im]
    for i in range(4):
        p[i, 4] = before[i] + slope[i] * f.p55
    for i in range(4):
        p[i, i] += slope[i] * (before[i] + p[i, 4]) + f.q
        for j in range(i + 1, 4):
            p[i, j] += slope[i] * p[j, 4] + slope[j] * before[i]
    p[4, 4] += f.q_slip
    set_covariance(f, p)


def _observe(f: Filter, measured: int, innovation: float, weight: float) -> list[float]:
    """Update P for one scalar measurement, and return the correction to x."""
    p = covariance(f)
    column = [p[min(i, measured), max(i, measured)] for i in range(5)]
    inverse = 1 / (weight * column[measured] + f.r)
    gain = [value * (weight * inverse) for value in column]
    set_covariance(f, {(i, j): p[i, j] - gain[i] * column[j] for i, j in UPPER_TRIANGLE})
    return [value * (innovation * inverse) for value in column]


def update(f: Filter, alpha_innovation: float, beta_innovation: float, weight: float) -> None:
    """Each innovation is gamma (y - gamma x), and `weight` is gamma squared."""
    first = _observe(f, 0, alpha_innovation, weight)
    second = _observe(f, 2, beta_innovation - weight * first[2], weight)
    step = [one + other for one, other in zip(first, second)]
    f.alpha += Complex(step[0], step[1])
    f.beta += Complex(step[2], step[3])
    f.slip = clamp(f.slip + step[4], f.min_slip, f.max_slip)
