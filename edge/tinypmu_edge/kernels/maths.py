"""Complex numbers and trigonometry, built from what kernels may use."""

from .language import Record, select

PI = 3.141592653589793
SQRT3 = 3**0.5
TINY = 1e-30  # keeps a divisor off zero


class Complex(Record):
    re: float
    im: float

    def __init__(self, re: float = 0.0, im: float = 0.0) -> None:
        self.re, self.im = re, im

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex | float") -> "Complex":
        if isinstance(other, Complex):
            # All products come first, so that the result can take the registers of `self`.
            a, b, c, d = self.re * other.re, self.im * other.im, self.re * other.im, self.im * other.re
            return Complex(a - b, c + d)
        return Complex(self.re * other, self.im * other)

    def over_angle_of(self, other: "Complex") -> "Complex":
        """self times the conjugate of other."""
        return Complex(self.re * other.re + self.im * other.im, self.im * other.re - self.re * other.im)

    def power(self) -> float:
        return self.re * self.re + self.im * self.im


def choose(condition: bool, if_true: Complex, if_false: Complex) -> Complex:
    return Complex(select(condition, if_true.re, if_false.re), select(condition, if_true.im, if_false.im))


def holds(condition: bool) -> float:
    """1 or 0."""
    return select(condition, 1.0, 0.0)


def at_least(value: float, low: float) -> float:
    """NaN gives `low`."""
    return select(value > low, value, low)


def at_most(value: float, high: float) -> float:
    """NaN gives `high`."""
    return select(value < high, value, high)


def clamp(value: float, low: float, high: float) -> float:
    return at_most(at_least(value, low), high)


def number_or_zero(value: float) -> float:
    return select(value * value < 1e38, value, 0.0)


def rotation(angle: float) -> Complex:
    """exp(j angle), to float32 accuracy within 0.5 rad."""
    square = angle * angle
    cos = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
    return Complex(cos, angle - angle * square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))))


def angle_of(value: Complex) -> float:
    """Within 1e-6 rad up to 0.7 rad; monotonic up to a quarter turn, and constant beyond."""
    half_tangent = clamp(value.im / (value.power() ** 0.5 + value.re + TINY), -1.0, 1.0)
    square = half_tangent * half_tangent
    return half_tangent * (2 - square * (2 / 3 - square * (2 / 5 - square * (2 / 7 - square * (2 / 9)))))


def angle_between(earlier: Complex, later: Complex) -> float:
    # Dividing first keeps the fourth power of a transmission voltage within float32.
    return angle_of(later.over_angle_of(earlier * (1 / at_least(earlier.power(), TINY))))


def positive_sequence(phasors: list[Complex]) -> Complex:
    """A single phase stands for itself."""
    if len(phasors) == 1:
        return phasors[0]
    a, b, c = phasors
    across = (b - c) * (SQRT3 / 2)
    return (a - (b + c) * 0.5 + Complex(-across.im, across.re)) * (1 / 3)
