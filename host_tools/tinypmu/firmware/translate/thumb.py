"""What the two Thumb targets share."""

from collections import defaultdict

from .trace import Program, Slot, Value

Step = tuple[Value, Value | Slot | None]
"""A value, and itself (compute it), a slot (store it) or None (return it)."""

BY_HAND = {
    # Viper takes five times as long. r0 runs over the frame up to r1; r2 is `value`, and r3 `top`.
    "crc": """\
@micropython.asm_thumb
def crc_by_hand(r0, r1):
    add(r1, r1, r0)
    mov(r2, 0)
    mvn(r2, r2)
    b(check)
    label(byte)
    ldrb(r3, [r0, 0])
    add(r0, 1)
    lsr(r4, r2, 8)
    eor(r3, r4)
    lsr(r4, r3, 4)
    eor(r3, r4)
    lsl(r2, r2, 8)
    eor(r2, r3)
    lsl(r3, r3, 5)
    eor(r2, r3)
    lsl(r3, r3, 7)
    eor(r2, r3)
    label(check)
    data(2, 0xB292)  # uxth r2, r2
    cmp(r0, r1)
    bne(byte)
    mov(r0, r2)

crc = crc_by_hand
"""
}
"""Twins of integer kernels, in the ARMv6-M that both chips run."""


def raw(comment: str, *halfwords: int) -> str:
    """An instruction that MicroPython's assembler lacks."""
    return f"data(2, {', '.join(f'0x{halfword:04X}' for halfword in halfwords)})  # {comment}"


def schedule(program: Program) -> list[Step]:
    """Each value is stored as soon as it is computed."""
    targets: dict[Value, list[Slot | None]] = defaultdict(list)
    for slot, value in program.stores.items():
        targets[value].append(slot)
    if program.result is not None:
        targets[program.result].append(None)
    steps: list[Step] = []
    for value in sorted(program.values, key=lambda value: not value.operands):
        steps += [(value, value)] if value.operands else []
        steps += [(value, target) for target in targets[value]]
    return steps


def function(program: Program, lines: list[str]) -> str:
    parameters = ", ".join(f"r{index}" for index in range(len(program.arguments) + bool(program.rows)))
    header = f"@micropython.asm_thumb\ndef {program.name}({parameters}):\n"
    return header + "".join(f"    {line}\n" for line in lines)
