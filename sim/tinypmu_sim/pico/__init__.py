"""A Pico on the bench, emulated by rp2040py.

chip (with pio): the peripherals.   wiring: what is soldered to them.   board (with usb): the processor too.
"""
