"""Which channels to measure. Names and units are hints, and the signals decide."""
