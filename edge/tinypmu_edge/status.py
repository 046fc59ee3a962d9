"""How a report describes itself: the STAT word of C37.118.2 and our analog channels."""

DATA_ERROR = 0xC000  # any of these bits: do not use the values
DATA_INVALID = 0xC000  # what we send: 2011's "PMU error, do not use", and 2005's "invalid"
SYNC_LOST = 0x2000
PREDICTED = 0x0200  # "data modified": most of the window was predicted, not sampled
TIME_ERROR_SHIFT = 6  # three bits: code n in 1..6 means under 10^(n - 2) microseconds
TIME_ERROR_UNKNOWN = 7
UNLOCKED_SHIFT = 4  # two bits: code n means unlocked for under 10^(n + 1) seconds

CLOCK_OFFSET_US = "CLOCK_OFFSET_US"  # d(t) = beta + alpha t since the last pulse; already corrected for
CLOCK_SKEW_PPM = "CLOCK_SKEW_PPM"  # alpha; positive when the sample clock runs fast
TIME_UNCERTAINTY_US = "TIME_UNCERT_US"  # three sigma of the time error that remains
SAMPLES_MISSING = "SAMPLES_MISSING"  # share of the window, 0 to 1
FRAMES_DROPPED = "FRAMES_DROPPED"  # since start-up, because the reader was slow
ANALOGS = (CLOCK_OFFSET_US, CLOCK_SKEW_PPM, TIME_UNCERTAINTY_US, SAMPLES_MISSING, FRAMES_DROPPED)

# Why a report is invalid. No frame carries this; `Meter.cause` holds it for a host.
STARTING, GAP, CLIPPED, NO_SIGNAL, REVERSED, JUMP, DOUBTFUL_FILL, OFF_FREQUENCY, CLOCK_STEP = range(1, 10)
