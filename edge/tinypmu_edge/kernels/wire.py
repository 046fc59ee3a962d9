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
def put_words(frame: ptr8, at: int, words: ptr8, length: int) -> int:
    """Copy `length` bytes of little-endian words to the frame as big-endian. Return where they end."""
    for index in range(0, length, 4):
        frame[at] = words[index + 3]
        frame[at + 1] = words[index + 2]
        frame[at + 2] = words[index + 1]
        frame[at + 3] = words[index]
        at += 4
    return at


@integer_kernel
def put_in_ring(ring: ptr8, at: int, mask: int, frame: ptr8, length: int) -> int:
    for index in range(length):
        ring[(at + index) & mask] = frame[index]
    return (at + length) & mask
