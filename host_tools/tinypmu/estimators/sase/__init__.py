"""Load forecasts corrected by a few PMUs. See docs/feeders.md."""
