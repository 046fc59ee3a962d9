"""The system's clocks. They name the second that a pulse marks; the pulse gives its instant."""

import ctypes
import time

# The kernel's bound grows by 500 ppm, so this is about an hour since the last correction.
_MAX_ERROR_US = 2_000_000


class _Timex(ctypes.Structure):
    """The start of adjtimex(2)'s argument. With no `modes` set, the call only reads."""

    _fields_ = [
        ("modes", ctypes.c_uint),
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("rest", ctypes.c_char * 256),
    ]


class SystemClock:
    def monotonic_ns(self) -> int:
        return time.monotonic_ns()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def unix_minus_monotonic_ns(self) -> int:
        """Constant except when the clock is stepped. Of a few readings, the least disturbed is taken."""
        readings = [(time.monotonic_ns(), time.time_ns(), time.monotonic_ns()) for _ in range(3)]
        before, unix, after = min(readings, key=lambda reading: reading[2] - reading[0])
        return unix - (before + after) // 2

    def is_set(self) -> bool:
        """Whether a time service has corrected the clock lately. A Raspberry Pi boots with a stale date."""
        state, adjtimex = _Timex(), getattr(ctypes.CDLL(None), "adjtimex", None)
        return adjtimex is not None and adjtimex(ctypes.byref(state)) >= 0 and state.maxerror < _MAX_ERROR_US
