"""The firmware loop as a Linux service, as on a Raspberry Pi. See docs/raspberry-pi.md.

sources, alsa (bytes) -> scans (counts) -> pacing (a row per sample, lost or not) -> live (frames) -> server
"""
