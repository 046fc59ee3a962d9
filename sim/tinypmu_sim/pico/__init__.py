"""A Pico or Pico 2 on the bench.

board (with emulator/): the whole chip, on rp2350js.   chip (with pio): its peripherals alone, on rp2040py.
wiring and w5500: what is soldered to either.   desk: a board with all of that, handled as a user would.
"""
