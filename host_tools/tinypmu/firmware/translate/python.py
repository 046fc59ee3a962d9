"""Kernels as flat Python: compiled by numba on a computer, or interpreted by any MicroPython."""

from collections.abc import Callable

from .trace import Program, Slot, Value

NUMBA_PRELUDE = """\
from math import inf
import numba
from numpy import float32, int32, sqrt, uint8, zeros

ptr8 = bytearray
compiled = numba.njit(cache=__file__ != "<memory>", error_model="numpy")

def floats(count):
    return zeros(count, float32)

def ints(count):
    return zeros(count, int32)

def bytes_of(buffer):
    return buffer.view(uint8)

def part_of(buffer, first, count):
    return buffer[first : first + count]
"""

FLAT_PRELUDE = """
from math import sqrt

inf = float("inf")

# Floats allocate here. Whoever locks the heap sets these to heap_unlock and heap_lock.
on_entry = on_exit = lambda: None
"""

_SHARED = {
    "+": "{} + {}",
    "-": "{} - {}",
    "*": "{} * {}",
    "neg": "-{}",
    "select": "{2} if {0} < {1} else {3}",
}
_NUMBA = _SHARED | {"/": "{} / {}", "sqrt": "sqrt({})", "trunc": "float32(int32({}))"}
# Python raises where a processor gives inf or NaN.
_FLAT = _SHARED | {
    "/": "{0} / {1} if {1} else {0} * inf",
    "sqrt": "sqrt({0}) if {0} >= 0 else inf - inf",
    "trunc": "int({})",
}


def _element(slot: Slot) -> str:
    name = slot.argument.name
    return f"{name}[{name}_at + {slot.index}]" if slot.argument.row_slots else f"{name}[{slot.index}]"


def _body(program: Program, forms: dict[str, str], as_float: Callable[[str], str]) -> list[str]:
    """One row's statements. Variables are reused, which keeps an interpreter's stack frame small."""
    kept = {*program.stores.values(), program.result}
    last_use = {operand: value for value in program.values for operand in value.operands}
    names: dict[Value, str] = {}
    lines: list[str] = []
    free: list[str] = []

    def assign(value: Value, expression: str) -> None:
        names[value] = free.pop() if free else f"v{len(lines)}"
        lines.append(f"{names[value]} = {expression}")

    def name_of(value: Value) -> str:
        if value.op == "const":
            return as_float(repr(value.leaf))
        if value not in names:
            source = value.leaf.name if value.op == "argument" else _element(value.leaf)
            assign(value, as_float(source))
        return names[value]

    for value in program.values:
        if value.op == "stop":
            left, right = map(name_of, value.operands)
            lines += [f"if {left} < {right}:", "    result = span[0] - _row", "    break"]
        elif value.operands:
            expression = forms[value.op].format(*map(name_of, value.operands))
            done = [operand for operand in dict.fromkeys(value.operands) if last_use[operand] is value]
            free += [names[operand] for operand in done if operand in names and operand not in kept]
            assign(value, expression)
    stores = [f"{_element(slot)} = {name_of(value)}" for slot, value in program.stores.items()]
    result = [] if program.result is None else [f"result = int({name_of(program.result)})"]
    return lines + stores + result


def _function(program: Program, body: list[str], entry: list[str], leave: list[str]) -> str:
    parameters = [argument.name for argument in program.arguments]
    if program.rows:
        parameters.append("span")
        cursors = [
            f"{rows.name}_at = (span[{index}] + _row) * {rows.row_slots}"
            for index, rows in enumerate(program.rows, start=1)
        ]
        body = ["for _row in range(span[0]):", *(f"    {line}" for line in cursors + body)]
    lines = [*entry, "result = 0", *body, *leave, "return result"]
    return f"def {program.name}({', '.join(parameters)}):\n" + "".join(f"    {line}\n" for line in lines)


def emit_numba(program: Program) -> str:
    return "@compiled\n" + _function(program, _body(program, _NUMBA, "float32({})".format), [], [])


def emit_flat(program: Program) -> str:
    return _function(program, _body(program, _FLAT, str), ["on_entry()"], ["on_exit()"])
