"""Kernels as `asm_thumb` functions for a Cortex-M4F, M7 or M33.

r0-r3 hold the arguments, r4 the rows left, r5 the constants and r6 the result; MicroPython saves r4-r7.
A value is loaded when first needed and stored as soon as it is final. When the 32 FPU registers run out,
the one needed last is given up (Belady's rule), and goes to the stack only if memory has no copy of it.
Some of a record's slots stay in registers from row to row, as many as makes the row shortest.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable

from .thumb import Step, function, raw, schedule
from .trace import SLOT_BYTES, Program, Slot, Value, float_bits

_REGISTERS = 32
_CALLER_SAVED = 16
_MAX_PINNED = 27  # a select needs the other five
_MNEMONICS = {"+": "vadd", "-": "vsub", "*": "vmul", "/": "vdiv", "neg": "vneg", "sqrt": "vsqrt"}


def _copy(target: int, source: int) -> str:
    high, low = 0xEEB0 | (target & 1) << 6, 0x0A40 | (target >> 1) << 12 | (source & 1) << 5 | source >> 1
    return raw(f"vmov s{target}, s{source}", high, low)


def _address(slot: Slot) -> str:
    return f"[r{slot.argument.position}, {SLOT_BYTES * slot.index}]"


def _pinnable(program: Program, steps: list[Step]) -> list[Value]:
    """Entry values that could keep a register through all rows, the most rewarding first.

    One that is replaced must be dead by the time that its successor is computed, which then takes its place.
    """
    used = [
        (time, operand) for time, (value, target) in enumerate(steps) for operand in _reads(value, target)
    ]
    first_use, last_use = {v: time for time, v in reversed(used)}, {v: time for time, v in used}
    born = {value: time for time, (value, target) in enumerate(steps) if target is value}
    stored = list(program.stores.values())
    ranks = {}
    for value in program.values if program.rows else []:
        if value.op == "const" or (value.op == "slot" and not value.leaf.argument.row_slots):
            successor = program.stores.get(value.leaf)
            if successor is None and not getattr(value.leaf, "is_int", False):
                ranks[value] = (1, first_use[value] - last_use[value])
            elif successor in born and born[successor] >= last_use[value] and stored.count(successor) == 1:
                ranks[value] = (0, first_use[value] - born[successor])
    return sorted(ranks, key=ranks.__getitem__)


def _reads(value: Value, target: Value | Slot | None) -> Iterable[Value]:
    return dict.fromkeys(value.operands if target is value else [value])


class _Body:
    """One row's instructions, with registers allocated; and those before the first row and after the last."""

    def __init__(self, program: Program, steps: list[Step], pinned: list[Value]) -> None:
        self.lines: list[str] = []
        self.constants = [value for value in program.values if value.op == "const"]
        self.highest_register = len(pinned)
        self.stack_slots = 0
        self._homes: dict[Value, str] = {}  # where memory holds a copy
        self._entry_values = {value.leaf: value for value in program.values if value.op == "slot"}
        for slot, value in self._entry_values.items():
            self._homes[value] = _address(slot)
        for index, value in enumerate(self.constants):
            self._homes[value] = f"[r5, {SLOT_BYTES * index}]"

        self._registers = {value: register for register, value in enumerate(pinned)}
        replaced = {
            value.leaf: register
            for value, register in self._registers.items()
            if value.leaf in program.stores
        }
        self.opening = [
            f"vldr(s{register}, {self._homes[value]})" for value, register in self._registers.items()
        ]
        self.closing = [f"vstr(s{register}, {_address(slot)})" for slot, register in replaced.items()]
        self._pins = self._registers | {program.stores[slot]: register for slot, register in replaced.items()}
        steps = [(value, target) for value, target in steps if target not in replaced]
        self._due = {
            self._pins[value]: time
            for time, (value, target) in enumerate(steps)
            if target is value and value in self._pins
        }

        self._uses: dict[Value, deque[int]] = defaultdict(deque)
        for time, (value, target) in enumerate(steps):
            for operand in _reads(value, target):
                self._uses[operand].append(time)
        for value in self._pins:
            if value.leaf not in replaced:
                self._uses[value].append(len(steps))  # by the next row
        for value, target in steps:
            if target is value:
                self._compute(value)
            elif isinstance(target, Slot):
                self._store(value, target)
            else:
                self._return(value)

    def _take_register(self, until: int, keep: tuple[Value, ...] = ()) -> int:
        """For a value that is last used at the time `until`."""
        suitable = {register for register in range(_REGISTERS) if self._due.get(register, until) >= until}
        if not (free := suitable - set(self._registers.values())):
            holders = [v for v, register in self._registers.items() if register in suitable]
            victim = max(
                (v for v in holders if v not in keep and v not in self._pins), key=lambda v: self._uses[v][0]
            )
            if victim not in self._homes and victim.op != "argument":
                self._homes[victim] = f"[r7, {SLOT_BYTES * self.stack_slots}]"
                self.stack_slots += 1
                self.lines.append(f"vstr(s{self._registers[victim]}, {self._homes[victim]})")
            free = {self._registers.pop(victim)}
        register = min(free, key=lambda register: (self._due.get(register, math.inf), register))
        self.highest_register = max(self.highest_register, register)
        return register

    def _load(self, value: Value, keep: tuple[Value, ...] = ()) -> int:
        if value not in self._registers:
            register = self._take_register(self._uses[value][-1], keep)
            if value.op == "argument":
                self.lines.append(f"vmov(s{register}, r{value.leaf.position})")
            else:
                self.lines.append(f"vldr(s{register}, {self._homes[value]})")
            if value.op == "argument" or (value.op == "slot" and value.leaf.is_int):
                self.lines.append(f"vcvt_f32_s32(s{register}, s{register})")
            self._registers[value] = register
        return self._registers[value]

    def _release(self, *values: Value) -> None:
        for value in dict.fromkeys(values):
            self._uses[value].popleft()
            if not self._uses[value]:
                del self._registers[value]

    def _compute(self, value: Value) -> None:
        sources = [self._load(operand, value.operands) for operand in value.operands]
        self._release(*value.operands)
        if value.op == "stop":
            self.lines += [f"vcmp(s{sources[0]}, s{sources[1]})", "vmrs(APSR_nzcv, FPSCR)", "bmi_w(done)"]
            return
        target = (
            self._pins[value]
            if value in self._pins
            else self._take_register(self._uses[value][-1], value.operands)
        )
        self._registers[value] = target
        if value.op == "select":
            left, right, if_true, if_false = sources
            self.lines += [f"vcmp(s{left}, s{right})", "vmrs(APSR_nzcv, FPSCR)"]
            if target == if_true:
                self.lines += ["it(pl)", _copy(target, if_false)]
            elif target == if_false:
                self.lines += ["it(mi)", _copy(target, if_true)]
            else:
                self.lines += ["ite(mi)", _copy(target, if_true), _copy(target, if_false)]
        elif value.op == "trunc":
            self.lines += [f"vcvt_s32_f32(s{target}, s{sources[0]})", f"vcvt_f32_s32(s{target}, s{target})"]
        else:
            self.lines.append(f"{_MNEMONICS[value.op]}({', '.join(f's{n}' for n in [target, *sources])})")

    def _store(self, value: Value, slot: Slot) -> None:
        source, address = self._load(value), _address(slot)
        overwritten = self._entry_values.get(slot)
        if overwritten is not None and self._uses[overwritten] and self._homes.get(overwritten) == address:
            self._load(overwritten, (value,))
            del self._homes[overwritten]
        self.lines.append(f"vstr(s{source}, {address})")
        if value.operands:
            self._homes.setdefault(value, address)
        self._release(value)

    def _return(self, value: Value) -> None:
        source = self._load(value)
        self._release(value)
        scratch = self._take_register(0, (value,))
        self.lines += [f"vcvt_s32_f32(s{scratch}, s{source})", f"vmov(r6, s{scratch})"]


def _over_rows(program: Program, body: list[str]) -> list[str]:
    span = f"r{len(program.arguments)}"
    start, advance = [], []
    for index, rows in enumerate(program.rows, start=1):
        pointer, stride = f"r{rows.position}", SLOT_BYTES * rows.row_slots
        start += [f"ldr(r4, [{span}, {SLOT_BYTES * index}])", f"mov(r6, {stride})", "mul(r4, r6)"]
        start.append(f"add({pointer}, {pointer}, r4)")
        advance.append(f"add({pointer}, {stride})")
    return [
        *start,
        f"ldr(r4, [{span}, 0])",
        "label(row)",
        *body,
        *advance,
        "sub(r4, 1)",
        "bne_w(row)",
        "label(done)",
    ]


def emit(program: Program) -> str:
    steps = schedule(program)
    pinnable = _pinnable(program, steps)[:_MAX_PINNED]
    bodies = (_Body(program, steps, pinnable[:count]) for count in range(0, len(pinnable) + 3, 3))
    body = min(bodies, key=lambda body: len(body.lines))
    lines = [*body.opening, *_over_rows(program, body.lines), *body.closing] if program.rows else body.lines
    if body.stack_slots:
        words = body.stack_slots + body.stack_slots % 2
        assert words < 128, "beyond the reach of `sub sp`"
        lines = [raw("sub sp", 0xB080 | words), "mov(r7, sp)", *lines, raw("add sp", 0xB000 | words)]
    if (saved := body.highest_register + 1 - _CALLER_SAVED) > 0:
        lines = [raw("vpush", 0xED2D, 0x8A00 | saved), *lines, raw("vpop", 0xECBD, 0x8A00 | saved)]
    if body.constants:
        # The program counter reads four bytes ahead, which is where the constants start.
        pool = [f"data(4, 0x{float_bits(value.leaf):08X})  # {value.leaf:.8g}" for value in body.constants]
        lines = ["align(4)", "mov(r5, pc)", "b(start)", *pool, "label(start)", *lines]
    lines.append(
        "mov(r0, r4)" if program.stops else "mov(r0, 0)" if program.result is None else "mov(r0, r6)"
    )
    return function(program, lines)
