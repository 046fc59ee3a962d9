"""Kernels as `asm_thumb` functions for the RP2040's Cortex-M0+, which call the boot ROM's float routines.

A routine takes r0 and r1, answers in r0 and spoils r2 and r3, so values live in memory: in their own slots,
or on the stack. r4-r7 point to the buffers and the constants, and r8-r10 to the routines for + - and *.
The ROM flushes denormals to zero and never makes a NaN, so floats can be compared as integers.
"""

from collections import Counter

from .thumb import function, raw, schedule
from .trace import SLOT_BYTES, Program, Slot, Value, float_bits, slots_of

Home = tuple[int, int]
"""A base register and a word offset."""

_SP = 13
_TABLE_INDEX = {"+": 0, "-": 1, "*": 2, "/": 3, "sqrt": 6, "to_int": 7, "to_float": 11}  # pico-sdk sf_table.h
_HELD = {"+": 8, "-": 9, "*": 10}
_TABLE, _ROWS_LEFT, _RESULT = ((_SP, word) for word in range(3))
_PAGE_WORDS = 32  # the reach of a load from a low register
_PAGES = {page: (_SP, 1 + page) for page in (2, 3, 4)}  # pointers into the first buffer, which is the longest
_FIRST_TEMPORARY = 6


def _move(target: int, source: int) -> str:
    return raw(f"mov r{target}, r{source}", 0x4600 | (target & 8) << 4 | source << 3 | target & 7)


def _call(register: int) -> str:
    return raw(f"blx r{register}", 0x4780 | register << 3)


def _access(verb: str, register: int, home: Home) -> list[str]:
    """`verb` is ldr or str. An offset beyond the instruction's reach goes through r3."""
    base, word = home
    loads, offset = (verb == "ldr") << 11, SLOT_BYTES * word
    if base == _SP:
        return [raw(f"{verb} r{register}, [sp, {offset}]", 0x9000 | loads | register << 8 | word)]
    page, within = divmod(word, _PAGE_WORDS)
    if page == 0:
        return [f"{verb}(r{register}, [r{base}, {offset}])"]
    if base == 4 and page in _PAGES:
        return _access("ldr", 3, _PAGES[page]) + _access(verb, register, (3, within))
    into_r3 = [f"mov(r3, {offset})"] if offset < 256 else [f"mov(r3, {word})", "lsl(r3, r3, 2)"]
    return [*into_r3, raw(f"{verb} r{register}, [r{base}, r3]", 0x50C0 | loads | base << 3 | register)]


def _routine(name: str) -> list[str]:
    if name in _HELD:
        return [_call(_HELD[name])]
    return [*_access("ldr", 2, _TABLE), *_access("ldr", 2, (2, _TABLE_INDEX[name])), _call(2)]


def _sign_mask(target: int, source: int) -> str:
    return raw(f"asrs r{target}, r{source}, 31", 0x17C0 | source << 3 | target)


def _ordered(register: int) -> list[str]:
    """From sign and magnitude to two's complement, in which both zeros are equal."""
    r = f"r{register}"
    return [_sign_mask(2, register), "lsr(r3, r2, 1)", f"eor({r}, r3)", f"sub({r}, {r}, r2)"]


class _Body:
    """One row's instructions."""

    def __init__(self, program: Program) -> None:
        self.lines: list[str] = []
        self.stack_words = _FIRST_TEMPORARY
        self.bases = {argument: 4 + index for index, argument in enumerate(program.buffers)}
        self.constants = [value for value in program.values if value.op == "const"]
        if self.constants and 7 in self.bases.values():
            raise TypeError(f"{program.name} has constants, so the Cortex-M0+ can give it only three buffers")
        self._homes: dict[Value, Home] = {value: (7, word) for word, value in enumerate(self.constants)}
        self._free: list[Home] = []
        self._in_r0: Value | None = None
        self._entry_values = {value.leaf: value for value in program.values if value.op == "slot"}
        self._homes |= {value: self._address(slot) for slot, value in self._entry_values.items()}
        # Where the function's opening leaves each integer argument.
        self.arguments = {v.leaf: self._make_home(v) for v in program.values if v.op == "argument"}

        steps = schedule(program)
        self._uses = Counter(
            v for value, target in steps for v in (value.operands if target is value else [value])
        )
        for value in program.values:
            if value.op == "argument" or (value.op == "slot" and value.leaf.is_int):
                self.lines += [*_access("ldr", 0, self._homes.pop(value)), *_routine("to_float")]
                self.lines += _access("str", 0, self._make_home(value))
        for index, (value, target) in enumerate(steps):
            if value.op == "stop":
                self._compare(*value.operands)
                self._release(*value.operands)
                self.lines += ["bge(go_on)", "bl(done)", "label(go_on)"]
            elif target is value:
                self._compute(value)
                self._keep(value, *(steps[index + 1]))
            elif isinstance(target, Slot):
                self._store(value, target)
            else:
                self._truncate(value)
                self.lines += _access("str", 0, _RESULT)

    def _address(self, slot: Slot) -> Home:
        return self.bases[slot.argument], slot.index

    def _make_home(self, value: Value) -> Home:
        if not self._free:
            self._free.append((_SP, self.stack_words))
            self.stack_words += 1
        self._homes[value] = self._free.pop()
        return self._homes[value]

    def _load(self, register: int, value: Value) -> None:
        if value is not self._in_r0:
            self.lines += _access("ldr", register, self._homes[value])
        elif register:
            self.lines.append(f"mov(r{register}, r0)")

    def _load_pair(self, left: Value, right: Value) -> None:
        if left is right:
            self._load(0, left)
            self._in_r0 = left
        self._load(1, right)
        self._load(0, left)
        self._in_r0 = None

    def _release(self, *values: Value) -> None:
        for value in values:
            self._uses[value] -= 1
            if not self._uses[value] and self._homes.get(value, (0, 0))[0] == _SP:
                self._free.append(self._homes.pop(value))

    def _keep(self, value: Value, next_value: Value, next_target: Value | Slot | None) -> None:
        """Save r0, unless the next step stores it or is the last to need it and takes it from there."""
        if next_target is next_value:
            consumed = next_value.op in _TABLE_INDEX and next_value.operands.count(value) == self._uses[value]
        else:
            consumed = isinstance(next_target, Slot)
        if not consumed:
            self.lines += _access("str", 0, self._make_home(value))

    def _compute(self, value: Value) -> None:
        first = value.operands[0]
        if value.op == "select":
            self._select(*value.operands)
        elif value.op == "neg":
            self._load(0, first)
            self.lines += ["mov(r1, 1)", "lsl(r1, r1, 31)", "eor(r0, r1)"]
        elif value.op == "trunc":
            self._truncate(first)
            self.lines += _routine("to_float")
        else:
            swap = value.op in "+*" and value.operands[-1] is self._in_r0
            self._load_pair(*((value.operands[-1], first) if swap else (first, value.operands[-1])))
            self.lines += _routine(value.op)
        self._release(*value.operands)
        self._in_r0 = value

    def _compare(self, left: Value, right: Value) -> None:
        self._load_pair(left, right)
        # As integers, only two negatives compare the wrong way round, and -0 as less than 0.
        if not ((left.op == "const" and left.leaf >= 0) or (right.op == "const" and right.leaf > 0)):
            self.lines += _ordered(0) + _ordered(1)
        self.lines.append("cmp(r0, r1)")

    def _select(self, left: Value, right: Value, if_true: Value, if_false: Value) -> None:
        self._compare(left, right)
        true, false = (_access("ldr", 0, self._homes[value]) for value in (if_true, if_false))
        # A branch counts from the instruction after next, and every line here is one halfword.
        if len(true) == 1:  # a lone load leaves the flags as they are
            self.lines += [*true, raw("blt", 0xDB00 | len(false) - 1), *false]
        elif len(false) == 1:
            self.lines += [*false, raw("bge", 0xDA00 | len(true) - 1), *true]
        else:
            self.lines += [raw("blt", 0xDB00 | len(false)), *false, raw("b", 0xE000 | len(true) - 1), *true]

    def _truncate(self, value: Value) -> None:
        """The ROM rounds down, so it is given the magnitude."""
        self._load(0, value)
        self._in_r0 = None
        self.lines += ["lsl(r0, r0, 1)", "lsr(r0, r0, 1)", *_routine("to_int")]
        self._load(1, value)
        self.lines += [_sign_mask(1, 1), "eor(r0, r1)", "sub(r0, r0, r1)"]

    def _store(self, value: Value, slot: Slot) -> None:
        address, overwritten = self._address(slot), self._entry_values.get(slot)
        if overwritten is not None and self._uses[overwritten] and self._homes[overwritten] == address:
            self.lines += _access("ldr", 1, address) + _access("str", 1, self._make_home(overwritten))
        self._load(0, value)
        self.lines += _access("str", 0, address)
        self._homes.setdefault(value, address)
        self._in_r0 = value
        self._release(value)


def _find_routines() -> list[str]:
    """The ROM's halfwords at 0x16 and 0x18 are its data table and the function that searches it."""
    lines = ["mov(r2, 0x16)", "ldrh(r0, [r2, 0])", "ldrh(r2, [r2, 2])"]
    lines += [f"mov(r1, {ord('F')})", "lsl(r1, r1, 8)", f"add(r1, {ord('S')})", _call(2)]
    lines += [*_access("str", 0, _TABLE), raw("ldm r0!, {r1-r3}", 0xC80E)]
    return lines + [_move(register, 1 + _TABLE_INDEX[name]) for name, register in _HELD.items()]


def _find_pages(program: Program) -> list[str]:
    lines: list[str] = []
    if program.buffers and (last := (len(slots_of(program.buffers[0].type)) - 1) // _PAGE_WORDS) >= 2:
        assert not program.buffers[0].row_slots, "its pages would move"
        lines.append("mov(r0, r4)")
        for page in range(1, last + 1):
            lines.append(f"add(r0, {SLOT_BYTES * _PAGE_WORDS})")
            lines += _access("str", 0, _PAGES[page]) if page in _PAGES else []
    return lines


def _over_rows(program: Program, body: _Body) -> tuple[list[str], list[str]]:
    """What finds the first rows, and the loop."""
    span = f"r{len(program.arguments)}"
    start, advance = [f"mov(r0, {span})", "ldr(r1, [r0, 0])", *_access("str", 1, _ROWS_LEFT)], []
    for index, rows in enumerate(program.rows, start=1):
        pointer, stride = f"r{body.bases[rows]}", SLOT_BYTES * rows.row_slots
        start += [f"ldr(r1, [r0, {SLOT_BYTES * index}])", f"mov(r2, {stride})", "mul(r1, r2)"]
        start.append(f"add({pointer}, {pointer}, r1)")
        advance.append(f"add({pointer}, {stride})")
    count = [*_access("ldr", 0, _ROWS_LEFT), "sub(r0, 1)", *_access("str", 0, _ROWS_LEFT)]
    # Only `bl` reaches far enough back; MicroPython has saved the link register.
    return start, ["label(row)", *body.lines, *advance, *count, "beq(done)", "bl(row)", "label(done)"]


def emit(program: Program) -> str:
    body = _Body(program)
    words = body.stack_words | 1  # with the three registers saved, the stack stays aligned to eight bytes
    assert words < 128, "beyond the reach of `sub sp`"
    lines = [*(_move(low, low + 4) for low in (4, 5, 6)), "push({r4, r5, r6})", raw("sub sp", 0xB080 | words)]
    lines += [f"mov(r{base}, r{argument.position})" for argument, base in body.bases.items()]
    for argument, home in body.arguments.items():
        lines += _access("str", argument.position, home)
    if body.constants:
        # The program counter reads four bytes ahead, which is where the constants start.
        pool = [f"data(4, 0x{float_bits(value.leaf):08X})  # {value.leaf:.8g}" for value in body.constants]
        lines += ["align(4)", _move(7, 15), "b(start)", *pool, "label(start)"]
    start, rows = _over_rows(program, body) if program.rows else ([], body.lines)
    lines += [*start, *_find_pages(program), *_find_routines(), *rows]
    returned = _ROWS_LEFT if program.stops else None if program.result is None else _RESULT
    lines += _access("ldr", 0, returned) if returned else ["mov(r0, 0)"]
    lines += [raw("add sp", 0xB000 | words), "pop({r4, r5, r6})", *(_move(low + 4, low) for low in (4, 5, 6))]
    return function(program, lines)
