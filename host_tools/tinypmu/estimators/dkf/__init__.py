"""A linear Kalman filter with a screen for bad data. See docs/feeders.md."""
