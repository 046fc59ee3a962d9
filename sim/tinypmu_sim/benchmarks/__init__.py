"""Speed and memory. Each public module here is a suite: `run()` yields its figures."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    work: str
    value: float
    unit: str
    method: str
    """Whether the value is emulated, simulated or measured, and on what."""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and not self.value <= self.at_most
        too_low = self.at_least is not None and not self.value >= self.at_least
        return too_high or too_low

    def __str__(self) -> str:
        bounds = [("at most", self.at_most), ("at least", self.at_least)]
        target = ", ".join(f"{word} {bound:,g}" for word, bound in bounds if bound is not None)
        verdict = f"{'MISSED' if self.missed else 'met'}: {target}; " if target else ""
        value = f"{self.value:,.0f}" if abs(self.value) >= 100 else f"{self.value:.3g}"
        return f"{self.work:<58} {value:>9} {self.unit:<13} {verdict}{self.method}"
