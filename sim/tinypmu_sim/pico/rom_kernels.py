"""The machine code that mpy-cross writes for a Cortex-M0+, run on an emulated RP2040 with its boot ROM."""

import ast
from functools import cache, partial
from typing import Any

import numpy as np

from tinypmu.firmware.bundle import KERNELS_MODULE, compile_module
from tinypmu.firmware.compiled import compiled_kernels
from tinypmu.firmware.translate import translate
from tinypmu_sim.cortex import assembler_functions

from .chip import RAM_AT, Chip

_STACK, _LINK, _PC = 13, 14, 15
_RETURN_AT = 0x1000_0000


@cache
def machine_code(source: str) -> dict[str, bytes]:
    """A module's assembler functions, by name."""
    functions = [node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)]
    names = [node.name for node in functions if "asm_thumb" in "".join(map(ast.unparse, node.decorator_list))]
    return dict(
        zip(names, assembler_functions(compile_module(KERNELS_MODULE, source, "armv6m")), strict=True)
    )


class RomKernels:
    """Stands in for a translated module, with its buffers in the chip's RAM.

    Each call checks that the callee-saved registers survive. Whatever `source` does not have in
    assembler comes from the host's kernels, as viper needs MicroPython's runtime.
    """

    def __init__(self, source: str | None = None, chip: Chip | None = None, phases: int = 3) -> None:
        source, mcu = translate("rom", phases=phases) if source is None else source, (chip or Chip()).mcu
        self._hosted = compiled_kernels(phases)
        self._core, self._ram, self._used_bytes = mcu.core, np.frombuffer(mcu.sram, np.uint8), 4
        for name, code in machine_code(source).items():
            home = self.bytes(len(code))
            home[:] = list(code)
            setattr(self, name, partial(self._call, name, self.address_of(home)))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._hosted, name)

    def bytes(self, count: int) -> np.ndarray:
        start, self._used_bytes = self._used_bytes, self._used_bytes + count + -count % 4
        assert self._used_bytes < len(self._ram) - 1024, "the chip's RAM is full"
        return self._ram[start : start + count]

    def floats(self, count: int) -> np.ndarray:
        return self.bytes(4 * count).view(np.float32)

    def ints(self, count: int) -> np.ndarray:
        return self.bytes(4 * count).view(np.int32)

    def address_of(self, buffer: np.ndarray) -> int:
        return RAM_AT + buffer.ctypes.data - self._ram.ctypes.data

    def _call(self, name: str, address: int, *arguments: Any) -> int:
        registers, execute = self._core.registers, self._core.execute_instruction
        for index, argument in enumerate(arguments):
            is_buffer = isinstance(argument, np.ndarray)
            registers[index] = self.address_of(argument) if is_buffer else int(argument) & 0xFFFF_FFFF
        saved = {index: 0x5A5A_0000 + index for index in range(4, 12)} | {_STACK: RAM_AT + len(self._ram)}
        for index, value in (saved | {_LINK: _RETURN_AT | 1, _PC: address}).items():
            registers[index] = value
        while registers[_PC] != _RETURN_AT:
            execute()
        if any(registers[index] != value for index, value in saved.items()):
            raise AssertionError(f"{name} does not restore the stack pointer and r4-r11")
        return (registers[0] ^ 0x8000_0000) - 0x8000_0000
