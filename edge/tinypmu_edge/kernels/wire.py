"""The byte loops of a frame, which would cost more in bytecode than all the arithmetic."""

from .language import integer_kernel, ptr8


@integer_kernel
def crc(frame: ptr8, length: int) -> int:
    """CRC-CCITT as C37.118 uses it: polynomial 0x1021, starting from 0xFFFF."""
    value = 0xFFFF
    for index in range(length):
        top = (value >> 8) ^ frame[index]
        top ^= top >> 4
        value = ((value << 8) ^ (top << 12) ^ (top << 5) ^ top) & 0xFFFF
    return value


@integer_kernel
def put_values(frame: ptr8, stat: int, words: ptr8, length: int) -> int:
    """A data frame's body: STAT, then `length` bytes of little-endian words as big-endian ones."""
    frame[14], frame[15] = stat >> 8, stat & 0xFF
    for index in range(0, length, 4):
        frame[index + 16] = words[index + 3]
        frame[index + 17] = words[index + 2]
        frame[index + 18] = words[index + 1]
        frame[index + 19] = words[index]
    return 0


@integer_kernel
def put_time(frame: ptr8, high: int, low: int, quality: int, microseconds: int) -> int:
    """SOC and FRACSEC. `low` may lie outside its 16 bits, and `microseconds` up to a second before zero."""
    if microseconds < 0:
        microseconds += 1_000_000
        low -= 1
    high += low >> 16
    frame[6], frame[7] = high >> 8 & 0xFF, high & 0xFF
    frame[8], frame[9] = low >> 8 & 0xFF, low & 0xFF
    frame[10], frame[11] = quality, microseconds >> 16
    frame[12], frame[13] = microseconds >> 8 & 0xFF, microseconds & 0xFF
    return 0


@integer_kernel
def put_in_ring(ring: ptr8, at: int, mask: int, frame: ptr8, length: int) -> int:
    for index in range(length):
        ring[(at + index) & mask] = frame[index]
    return (at + length) & mask
