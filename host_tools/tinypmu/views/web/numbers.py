"""Numbers for JSON, which has no NaN."""

import cmath
import math


def rounded(value: float | None, digits: int) -> float | None:
    return round(float(value), digits) if value is not None and math.isfinite(value) else None


def significant(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None


def degrees(phasor: complex, reference: complex) -> float | None:
    """By how much the phasor leads. Zero has no angle."""
    lead = phasor * reference.conjugate()
    return rounded(math.degrees(cmath.phase(lead)), 3) if lead else None
