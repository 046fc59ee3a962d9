"""The Raspberry Pi Pico and Pico 2, on stock MicroPython.

adc or ad7606 --DMA--> ring --> the loop --> usb, ethernet        main starts them, and feeds the watchdog
gps: PIO counts from the ring's first conversion to each pulse, and NMEA names it
"""
