"""Simulated signals, converters, clocks and boards, and the experiments built on them."""
