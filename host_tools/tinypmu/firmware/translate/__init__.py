"""Turn the kernels into the source of one module, for one target.

Every target's module offers the same names: the kernels, `PHASES`, `LAYOUTS` (for `tinypmu_edge.records`),
and the buffer makers `floats(n)`, `ints(n)`, `bytes_of(buffer)` and `part_of(buffer, first, count)`.
"""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import tinypmu_edge.kernels
from tinypmu_edge.kernels import history, track
from tinypmu_edge.settings import Settings

from . import python, thumb, thumb_fpu, thumb_rom
from .trace import Program, layouts_of, trace


@dataclass(frozen=True)
class Target:
    prelude: str
    emit: Callable[[Program], str]
    integer_decorator: str
    by_hand: dict[str, str] = field(default_factory=dict)


_MICROPYTHON_BUFFERS = """\
from array import array
from uctypes import addressof, bytearray_at

def floats(count):
    return array("f", bytearray(4 * count))

def ints(count):
    return array("i", bytearray(4 * count))

def bytes_of(buffer):
    return bytearray_at(addressof(buffer), 4 * len(buffer))

def part_of(buffer, first, count):
    return memoryview(buffer)[first : first + count]
"""

TARGETS = {
    "fpu": Target(_MICROPYTHON_BUFFERS, thumb_fpu.emit, "@micropython.viper", thumb.BY_HAND),
    "rom": Target(_MICROPYTHON_BUFFERS, thumb_rom.emit, "@micropython.viper", thumb.BY_HAND),
    "flat": Target(_MICROPYTHON_BUFFERS + python.FLAT_PRELUDE, python.emit_flat, ""),
    "numba": Target(python.NUMBA_PRELUDE, python.emit_numba, "@compiled"),
}


def firmware_kernels() -> list[Callable]:
    package = tinypmu_edge.kernels
    names = [f"{package.__name__}.{module.name}" for module in pkgutil.iter_modules(package.__path__)]
    return [
        function
        for name in names
        for function in vars(importlib.import_module(name)).values()
        if hasattr(function, "translated_by") and function.__module__ == name
    ]


def translate(target_name: str, kernels: Iterable[Callable] | None = None, phases: int = 3) -> str:
    """For groups of `phases` phases, 3 or 1. The names and layouts are the same for both."""
    target = TARGETS[target_name]
    parts = [f"# Generated from tinypmu_edge.kernels for the {target_name} target.\n{target.prelude}"]
    layouts: dict[str, str] = {}
    for function in kernels or firmware_kernels():
        if function.translated_by == "copying":  # type: ignore[attr-defined]
            source = inspect.getsource(function).replace("@integer_kernel", target.integer_decorator)
            parts.append(target.by_hand.get(function.__name__, source))
            continue
        program = trace(function, phases)
        parts.append(target.emit(program))
        for argument in program.buffers:
            layouts |= layouts_of(argument.type)
    return "\n".join([*parts, f"PHASES = {phases}", f"LAYOUTS = {layouts!r}\n"])


def operations_per_sample(settings: Settings, lossy: bool = False) -> int:
    """Float operations in the per-sample kernels, while no samples are lost or while some are."""
    lead, current, recall = (
        sum(bool(value.operands) for value in trace(kernel, settings.phases).values)
        for kernel in (
            track.fill_voltage if lossy else track.track_voltage,
            track.fill_current if lossy else track.track_current,
            history.recall,
        )
    )
    return lead + current * (settings.groups - 1) + recall * settings.groups * lossy
