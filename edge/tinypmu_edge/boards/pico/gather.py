"""The one loop that touches every conversion. Both chips run this ARMv6-M; viper is far slower."""

# ruff: noqa: F821
# mypy: ignore-errors

from struct import pack

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ...hardware import Converter

INDEX_BITS = 14  # the ring holds 2 ** 14 halfwords: the most that DMA can wrap
CLIPPED_GAMMA = -1e-9  # as in `kernels.track`, which is not shipped

_RING, _FIRST_INPUT, _CHANNELS, _STRIDE, _ROUNDS, _START = 0, 4, 8, 12, 16, 20
_LOW, _WIDTH, _ERROR_BIT, _ONE, _CLIPPED = 24, 28, 32, 36, 40
_INDEX_SHIFT = 18  # an index is kept in a register's top bits, where it wraps by itself
_ROW_BYTES, _GAMMA = 24, 12  # of `kernels.adc.Counts`


def plan(converter: "Converter", ring_address: int, zero: int, first_input: int, channels: int) -> bytes:
    """What `add_up` needs to know, as the words named above."""
    low, rounds = converter.low, converter.rounds
    where = [
        ring_address,
        first_input,
        channels,
        converter.inputs << _INDEX_SHIFT,
        rounds,
        (low - zero) * rounds,
    ]
    return pack("<9iff", *where + [low, converter.high - low, converter.error_bit, 1.0, CLIPPED_GAMMA])


# From a plan (r0) and the index of a sample's first conversion (r1), fill `Counts` (r2) for r3 samples.
@micropython.asm_thumb
def add_up(r0, r1, r2, r3):
    ldr(r4, [r0, _FIRST_INPUT])
    add(r1, r1, r4)
    lsl(r1, r1, _INDEX_SHIFT)
    ldr(r4, [r0, _CHANNELS])
    label(channel)
    push({r1, r2, r3, r4})

    label(sample)
    ldr(r4, [r0, _ONE])
    str(r4, [r2, _GAMMA])
    ldr(r4, [r0, _START])  # the sum
    ldr(r5, [r0, _ROUNDS])
    label(conversion)
    lsr(r6, r1, _INDEX_SHIFT - 1)
    ldr(r7, [r0, _RING])
    add(r6, r6, r7)
    ldrh(r6, [r6, 0])
    ldr(r7, [r0, _LOW])
    sub(r7, r6, r7)
    data(2, 0xB2BF)  # uxth r7, r7: codes now count from the lowest sound one, whatever their sign
    add(r4, r4, r7)
    data(2, 0x46BC)  # mov r12, r7
    ldr(r7, [r0, _WIDTH])
    data(2, 0x45BC)  # cmp r12, r7
    bls(sound)
    ldr(r7, [r0, _ERROR_BIT])
    tst(r6, r7)
    ldr(r7, [r0, _CLIPPED])
    beq(unsound)
    mov(r7, 0)
    label(unsound)
    str(r7, [r2, _GAMMA])
    label(sound)
    ldr(r7, [r0, _STRIDE])
    add(r1, r1, r7)
    sub(r5, 1)
    bne(conversion)
    str(r4, [r2, 0])
    add(r2, _ROW_BYTES)
    sub(r3, 1)
    bne(sample)

    pop({r1, r2, r3, r4})
    mov(r5, 1)
    lsl(r5, r5, _INDEX_SHIFT)
    add(r1, r1, r5)
    add(r2, 4)
    sub(r4, 1)
    bne(channel)
    mov(r0, 0)
