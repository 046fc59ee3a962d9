"""The decorator for the estimators' loops: numba compiles each at its first use ever, and keeps it."""

from functools import cache

from numba import njit
from numba.core import event

from tinypmu.errors import print_note

compiled = njit(cache=True)


@cache
def _say_once() -> None:
    print_note("compiling the estimator's kernels; this first run takes a few seconds longer")


class _Notice(event.Listener):
    """Numba raises no event for a function that it finds in its cache."""

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("tinypmu.estimators."):
            _say_once()

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
