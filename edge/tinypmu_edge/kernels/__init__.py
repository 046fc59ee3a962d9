"""All of the firmware's float arithmetic. Boards run a translation of these files, never the files.

Per sample:  adc -> track (with rftekf).  Per half cycle, a "tick":  clock -> window -> frequency.
"""
