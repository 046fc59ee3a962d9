"""The firmware. It runs on MicroPython and CPython, and imports nothing else of ours."""
