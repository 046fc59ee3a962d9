"""The one loop that touches every conversion. Both chips run this ARMv6-M; viper is far slower."""

# ruff: noqa: F821
# mypy: ignore-errors

from struct import pack

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ...hardware import Converter

CLIPPED_GAMMA = -1e-9  # as in `kernels.track`, which is not shipped

_ROW_BYTES, _GAMMA = 24, 12  # of `kernels.track.Sample`
_ROUNDS, _STRIDE, _LOW, _WIDTH, _ERROR_BIT, _HAS_FPU, _ONE, _CLIPPED = 0, 4, 8, 12, 16, 20, 24, 28
_ROUTES, _ROUTE_BYTES = 32, 12
_INPUT, _COLUMN, _START = 0, 4, 8  # of a route


def plan(converter: "Converter", routes: list[tuple[int, int, int]], has_fpu: bool) -> bytes:
    """The words named above. A route is an input, the address of its column of samples, and its zero code."""
    low, rounds = converter.low, converter.rounds
    sound = low, converter.high - low, converter.error_bit
    words = pack("<6iff", rounds, 2 * converter.inputs, *sound + (int(has_fpu), 1.0, CLIPPED_GAMMA))
    for index, column, zero in routes:
        words += pack("<3i", 2 * index, column, (low - zero) * rounds)
    return words + bytes(_ROUTE_BYTES)


# By a plan (r0), turn the conversions at r1 into r2 samples, from row r3 on.
@micropython.asm_thumb
def add_up(r0, r1, r2, r3):
    mov(r4, r8)
    mov(r5, r9)
    mov(r6, r10)
    mov(r7, r11)
    push({r4, r5, r6, r7})
    ldr(r4, [r0, _ONE])
    mov(r8, r4)
    ldr(r4, [r0, _ROUNDS])
    mov(r9, r4)
    ldr(r4, [r0, _HAS_FPU])
    mov(r10, r4)
    ldr(r4, [r0, _WIDTH])
    mov(r12, r4)
    ldr(r4, [r0, _STRIDE])
    mov(lr, r4)
    ldr(r7, [r0, _LOW])
    mov(r4, _ROW_BYTES)
    mul(r3, r4)
    mov(r4, _ROUTES)
    add(r4, r4, r0)

    label(route)
    push({r1, r2, r3, r4})
    ldr(r5, [r4, _INPUT])
    add(r1, r1, r5)
    ldr(r5, [r4, _COLUMN])
    add(r3, r3, r5)
    ldr(r5, [r4, _START])
    mov(r11, r5)

    label(sample)
    mov(r4, r8)
    str(r4, [r3, _GAMMA])
    mov(r4, r11)  # the sum
    mov(r5, r9)
    label(conversion)
    ldrh(r6, [r1, 0])
    data(2, 0x4471)  # add r1, lr
    sub(r6, r6, r7)
    data(2, 0xB2B6)  # uxth r6, r6: codes now count from the lowest sound one, whatever their sign
    add(r4, r4, r6)
    data(2, 0x4566)  # cmp r6, r12
    bhi(unsound)
    label(added)
    sub(r5, 1)
    bne(conversion)
    data(2, 0x4555)  # cmp r5, r10
    beq(without_fpu)
    data(2, 0xEE00, 0x4A10)  # vmov s0, r4
    data(2, 0xEEB8, 0x0AC0)  # vcvt.f32.s32 s0, s0
    data(2, 0xED83, 0x0A00)  # vstr s0, [r3]
    label(stored)
    add(r3, _ROW_BYTES)
    sub(r2, 1)
    bne(sample)

    pop({r1, r2, r3, r4})
    add(r4, _ROUTE_BYTES)
    ldr(r5, [r4, _COLUMN])
    cmp(r5, 0)
    bne(route)
    b(done)

    label(unsound)  # gamma is 0 for a failed conversion, and else says that it clipped
    add(r6, r6, r7)
    ldr(r7, [r0, _ERROR_BIT])
    tst(r6, r7)
    ldr(r6, [r0, _CLIPPED])
    beq(marked)
    mov(r6, 0)
    label(marked)
    str(r6, [r3, _GAMMA])
    ldr(r7, [r0, _LOW])
    b(added)

    label(without_fpu)  # a float32 from a sum of up to 17 bits
    asr(r6, r4, 31)
    eor(r4, r6)
    sub(r4, r4, r6)
    lsl(r4, r4, 15)
    beq(made)
    mov(r5, 144)  # the exponent, which counts down until the leading one drops out
    label(normalise)
    sub(r5, 1)
    lsl(r4, r4, 1)
    bcc(normalise)
    lsr(r4, r4, 9)
    lsl(r5, r5, 23)
    orr(r4, r5)
    lsl(r6, r6, 31)
    orr(r4, r6)
    label(made)
    str(r4, [r3, 0])
    b(stored)

    label(done)
    pop({r4, r5, r6, r7})
    mov(r8, r4)
    mov(r9, r5)
    mov(r10, r6)
    mov(r11, r7)
    mov(r0, 0)
