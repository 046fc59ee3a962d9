"""Run a kernel on symbolic values, and record what it computes.

Every target executes the same operations on the same operands, so all that round to float32 agree.
"""

import inspect
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, get_type_hints

from tinypmu_edge.kernels.language import Record, Row

MAX_ARGUMENTS = 4  # of a MicroPython assembler function
SLOT_BYTES = 4


@cache
def slots_of(record: type) -> dict[str, type]:
    """The dotted name of each slot, in memory order, with `float` or `int`."""
    slots: dict[str, type] = {}
    for name, kind in get_type_hints(record).items():
        if issubclass(kind, Record):
            slots |= {f"{name}.{inner}": leaf for inner, leaf in slots_of(kind).items()}
        else:
            slots[name] = kind
    return slots


def layouts_of(record: type) -> dict[str, str]:
    """Its fields as `tinypmu_edge.records.slot_names` reads them, and those of the records that it holds."""
    base = record.__mro__[1]
    inherited = get_type_hints(base)
    kinds = {"": base} if inherited else {}
    kinds |= {name: kind for name, kind in get_type_hints(record).items() if name not in inherited}
    nested = {name: kind for name, kind in kinds.items() if issubclass(kind, Record)}
    layouts = {record.__name__: " ".join(f"{n}:{nested[n].__name__}" if n in nested else n for n in kinds)}
    for kind in nested.values():
        layouts |= layouts_of(kind)
    return layouts


@dataclass(frozen=True)
class Argument:
    position: int
    name: str
    type: type

    @property
    def row_slots(self) -> int:
        """How far the kernel moves along this buffer for each row; 0 for a fixed record."""
        is_row = issubclass(self.type, Row)
        return (self.type.row_slots or len(slots_of(self.type))) if is_row else 0  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Slot:
    argument: Argument
    index: int
    is_int: bool


class Value:
    """One float32. Leaves: const, slot, argument. Operations: + - * / neg sqrt trunc select stop."""

    def __init__(self, graph: "_Graph", op: str, operands: tuple["Value", ...], leaf: Any) -> None:
        self.graph, self.op, self.operands, self.leaf = graph, op, operands, leaf
        self.order = len(graph.values)

    def _is(self, number: float) -> bool:
        return self.op == "const" and self.leaf == number

    def __add__(self, other: "Value | float") -> "Value":
        other = self.graph.lift(other)
        if self._is(0) or other._is(0):
            return self if other._is(0) else other
        if self.op == "neg" or other.op == "neg":
            return self - other.operands[0] if other.op == "neg" else other - self.operands[0]
        return self.graph.commute("+", self, other)

    def __sub__(self, other: "Value | float") -> "Value":
        other = self.graph.lift(other)
        if other.op == "neg":
            return self + other.operands[0]
        return self if other._is(0) else self.graph.make("-", self, other)

    def __mul__(self, other: "Value | float") -> "Value":
        other = self.graph.lift(other)
        for one, another in [(self, other), (other, self)]:
            if one._is(0) or one._is(1):
                return one if one._is(0) else another
            if one.op == "neg":  # moved outwards, the sign usually merges into an addition
                return -(one.operands[0] * another)
        return self.graph.commute("*", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Value":
        return self.graph.lift(other) - self

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.graph.make("/", self, other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.graph.make("/", other, self)

    def __neg__(self) -> "Value":
        return self.operands[0] if self.op == "neg" else self.graph.make("neg", self)

    def __pow__(self, exponent: float) -> "Value":
        if exponent != 0.5:
            raise TypeError("the only power in a kernel is ** 0.5")
        return self.graph.make("sqrt", self)

    def __floordiv__(self, divisor: float) -> "Value":
        if divisor != 1:
            raise TypeError("the only floor division in a kernel is // 1")
        towards_zero = self.graph.make("trunc", self)
        return (self < towards_zero).select(towards_zero - 1, towards_zero)

    def __lt__(self, other: "Value | float") -> "_Less":
        return _Less(self, self.graph.lift(other))

    def __gt__(self, other: "Value | float") -> "_Less":
        return _Less(self.graph.lift(other), self)

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on a value; use select()")


@dataclass
class _Less:
    left: Value
    right: Value

    def select(self, if_true: Value | float, if_false: Value | float) -> Value:
        return self.left.graph.make("select", self.left, self.right, if_true, if_false)

    def stop(self) -> None:
        self.left.graph.stop = self.left.graph.make("stop", self.left, self.right)

    def __bool__(self) -> bool:
        return bool(self.left)


class _Graph:
    """Makes each distinct value once, so a repeated expression costs nothing."""

    def __init__(self) -> None:
        self.values: dict[tuple, Value] = {}
        self.stop: Value | None = None

    def make(self, op: str, *operands: Value | float, leaf: Any = None) -> Value:
        lifted = tuple(map(self.lift, operands))
        key = (op, lifted, leaf)
        if key not in self.values:
            self.values[key] = Value(self, op, lifted, leaf)
        return self.values[key]

    def commute(self, op: str, left: Value, right: Value) -> Value:
        return self.make(op, *sorted([left, right], key=lambda value: value.order))

    def lift(self, number: Value | float) -> Value:
        if isinstance(number, Value):
            return number
        return self.make("const", leaf=struct.unpack("f", struct.pack("f", number))[0])


@dataclass
class Program:
    name: str
    arguments: list[Argument]
    values: list[Value]
    """All that the stores and the result depend on, operands first."""
    stores: dict[Slot, Value]
    """These take effect together: a leaf is always the slot's value on entry to the row."""
    result: Value | None

    @property
    def stops(self) -> bool:
        return any(value.op == "stop" for value in self.values)

    @property
    def buffers(self) -> list[Argument]:
        return [argument for argument in self.arguments if argument.type is not int]

    @property
    def rows(self) -> list[Argument]:
        return [argument for argument in self.arguments if argument.row_slots]


def float_bits(number: float) -> int:
    return struct.unpack("<I", struct.pack("<f", number))[0]


def _instantiate(record: type, leaves: dict[str, Value], phases: int, prefix: str = "") -> Record:
    instance = record()
    instance.wired = instance.wired[:phases]
    for name, kind in get_type_hints(record).items():
        nested = issubclass(kind, Record)
        setattr(
            instance,
            name,
            _instantiate(kind, leaves, phases, f"{prefix}{name}.") if nested else leaves[prefix + name],
        )
    return instance


def _needed(roots: list[Value]) -> list[Value]:
    needed, pending = set(), list(roots)
    while pending:
        value = pending.pop()
        if value not in needed:
            needed.add(value)
            pending += value.operands
    return sorted(needed, key=lambda value: value.order)


def trace(function: Callable, phases: int = 3) -> Program:
    hints, graph = get_type_hints(function), _Graph()
    names = inspect.signature(function).parameters
    arguments = [Argument(position, name, hints[name]) for position, name in enumerate(names)]
    if len(arguments) + any(argument.row_slots for argument in arguments) > MAX_ARGUMENTS:
        raise TypeError(f"{function.__name__} takes over {MAX_ARGUMENTS} arguments, counting its span")

    inputs: list[Record | Value] = []
    entry_values: list[tuple[Record, str, Value]] = []
    for argument in arguments:
        if argument.type is int:
            inputs.append(graph.make("argument", leaf=argument))
            continue
        leaves = {
            path: graph.make("slot", leaf=Slot(argument, index, kind is int))
            for index, (path, kind) in enumerate(slots_of(argument.type).items())
        }
        record = _instantiate(argument.type, leaves, phases)
        inputs.append(record)
        entry_values += [(record, path, leaf) for path, leaf in leaves.items()]

    returned = function(*inputs)
    result = None if returned is None else graph.lift(returned)
    stores = {}
    for record, path, leaf in entry_values:
        final: Any = reduce(getattr, path.split("."), record)
        if final is not leaf:
            if leaf.leaf.is_int:
                raise TypeError(f"{function.__name__} writes the integer slot {path}; they are read-only")
            stores[leaf.leaf] = graph.lift(final)
    values = _needed([*stores.values(), *(root for root in (result, graph.stop) if root is not None)])
    if graph.stop is not None and any(v.operands and v.order < graph.stop.order for v in stores.values()):
        raise TypeError(f"{function.__name__} must call stop_if before it computes what it stores")
    return Program(function.__name__, arguments, values, stores, result)
