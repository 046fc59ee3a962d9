"""One file for each source of samples and pulses. `hardware.py` says what the loop asks of them."""
