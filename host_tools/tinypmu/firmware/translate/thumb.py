"""What the two Thumb targets share."""

from collections import defaultdict

from .trace import Program, Slot, Value

Step = tuple[Value, Value | Slot | None]
"""A value, and itself (compute it), a slot (store it) or None (return it)."""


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
