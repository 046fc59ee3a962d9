"""Translate the firmware's kernels, bundle it for a board, or run it on this computer."""
