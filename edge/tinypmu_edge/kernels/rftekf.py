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


def states(f: Filter) -> list[int]:
    """Counted from zero. A single phase has no beta."""
    return [0, 1, 2, 3, 4] if len(f.wired) == 3 else [0, 1, 4]


def covariance(f: Filter) -> dict[tuple[int, int], float]:
    """Its upper triangle."""
    return {(i, j): getattr(f, "p%d%d" % (i + 1, j + 1)) for i in states(f) for j in states(f) if i <= j}


def set_covariance(f: Filter, p: dict[tuple[int, int], float]) -> None:
    for (i, j), value in p.items():
        setattr(f, "p%d%d" % (i + 1, j + 1), value)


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
    f.alpha = f.alpha * turn
    f.p11, f.p12, _, f.p22 = _turn_block((f.p11, f.p12, f.p12, f.p22), turn)
    if len(f.wired) == 3:
        f.beta = f.beta * turn
        f.p33, f.p34, _, f.p44 = _turn_block((f.p33, f.p34, f.p34, f.p44), turn)
        f.p13, f.p14, f.p23, f.p24 = _turn_block((f.p13, f.p14, f.p23, f.p24), turn)
    with_alpha, with_beta = Complex(f.p15, f.p25) * turn, Complex(f.p35, f.p45) * turn

    p, turning = covariance(f), states(f)[:-1]
    slope = [-f.alpha.im, f.alpha.re, -f.beta.im, f.beta.re]
    before = [with_alpha.re, with_alpha.im, with_beta.re, with_beta.im]
    for i in turning:
        p[i, 4] = before[i] + slope[i] * f.p55
    for i in turning:
        p[i, i] += slope[i] * (before[i] + p[i, 4]) + f.q
        for j in turning[i + 1 :]:
            p[i, j] += slope[i] * p[j, 4] + slope[j] * before[i]
    p[4, 4] += f.q_slip
    set_covariance(f, p)


def update(f: Filter, innovations: list[float], weight: float) -> None:
    """Alpha's innovation and perhaps beta's, one after the other. `weight` is gamma squared."""
    step = [0.0] * 5
    for measured, innovation in zip((0, 2), innovations):
        p = covariance(f)
        column = {i: p[min(i, measured), max(i, measured)] for i in states(f)}
        inverse = 1 / (weight * column[measured] + f.r)
        gain = {i: column[i] * (weight * inverse) for i in column}
        set_covariance(f, {(i, j): p[i, j] - gain[i] * column[j] for i, j in p})
        scaled = (innovation - weight * step[measured]) * inverse
        for i in column:
            step[i] += column[i] * scaled
    f.alpha += Complex(step[0], step[1])
    f.beta += Complex(step[2], step[3])
    f.slip = clamp(f.slip + step[4], f.min_slip, f.max_slip)
