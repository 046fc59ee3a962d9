"""All of the firmware's float arithmetic. Boards run a translation of these files, never the files.

Per sample:  track (with rftekf; with history where samples are lost).
Per half cycle, a "tick":  clock -> window.close_tick (with health).
Per report:  window -> frequency -> wire.  `state` has the records that they share.
"""
