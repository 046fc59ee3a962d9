"""Phasors outside a stream: their CSV file, and what they say about the wiring."""
