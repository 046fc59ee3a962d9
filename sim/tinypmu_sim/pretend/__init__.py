"""Pretend PMUs on a pretend grid: what `simulate` and `demo` are built from."""
