"""Files of waveforms, pulses and phasors: COMTRADE and CSV, read as streams."""
