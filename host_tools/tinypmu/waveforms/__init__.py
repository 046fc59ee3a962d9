"""`tinypmu replay`: waveform files in, through the firmware, reports out. See docs/recordings.md."""
