"""Keeps a fault that repeats from flooding the log."""

import math
from collections.abc import Hashable


class Notices:
    def __init__(self) -> None:
        self._given_ns: dict[Hashable, int] = {}

    def is_due(self, kind: Hashable, now_ns: int, every_s: float = 10) -> bool:
        if now_ns - self._given_ns.get(kind, -math.inf) < every_s * 1e9:
            return False
        self._given_ns[kind] = now_ns
        return True
