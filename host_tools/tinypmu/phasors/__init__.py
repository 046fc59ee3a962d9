"""Phasors outside a stream: their files, the events in them, and what they say about the wiring."""
