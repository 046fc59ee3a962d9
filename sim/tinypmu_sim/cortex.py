"""The machine code that mpy-cross writes for a Cortex-M33, run under unicorn in place of the kernels."""

import ast
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import unicorn
from unicorn import arm_const

from tinypmu.firmware.bundle import KERNELS_MODULE, compile_module
from tinypmu.firmware.compiled import compiled_kernels
from tinypmu_sim import mpy

_CODE_AT, _RETURN_AT, _RAM_AT, _RAM_BYTES = 0x1000_0000, 0x1000_0000 + 0xFFF0, 0x2000_0000, 1 << 20
_ARGUMENTS = [getattr(arm_const, f"UC_ARM_REG_R{number}") for number in range(4)]
_CALLEE_SAVED = [
    getattr(arm_const, f"UC_ARM_REG_{name}")
    for name in [*(f"R{number}" for number in range(4, 12)), *(f"S{number}" for number in range(16, 32))]
]


def assembler_functions(content: bytes) -> list[bytes]:
    """The machine code of each inline assembler function in a .mpy file, in order."""
    return [code for kind, code in mpy.functions(content) if kind == mpy.ASSEMBLER]


class CortexKernels:
    """Stands in for a translated module. Each call checks that the callee-saved registers survive.

    The integer kernels come from the host: viper needs MicroPython's runtime, and frames are not in this RAM.
    """

    def __init__(self, source: str, count_instructions: bool = False) -> None:
        cpu: Any = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        self._cpu = cpu
        cpu.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M33)
        self._ram, self._used_bytes = np.zeros(_RAM_BYTES, np.uint8), 0
        cpu.mem_map_ptr(_RAM_AT, _RAM_BYTES, unicorn.UC_PROT_ALL, self._ram.ctypes.data)
        cpu.mem_map(_CODE_AT, 0x10000)

        module = ast.parse(source).body
        self.PHASES, self.LAYOUTS = (ast.literal_eval(node.value) for node in module[-2:])  # type: ignore[attr-defined]
        functions = [node for node in module if isinstance(node, ast.FunctionDef) and node.decorator_list]
        codes = iter(assembler_functions(compile_module(KERNELS_MODULE, source, "armv7emsp")))
        self._free_address = _CODE_AT
        for function in functions:
            if "asm_thumb" in ast.unparse(function.decorator_list[0]):
                setattr(self, function.name, self.load(function.name, next(codes)))

        self.instructions: Counter[str] = Counter()
        self._running = ""
        if count_instructions:
            cpu.hook_add(unicorn.UC_HOOK_CODE, self._count)

    def __getattr__(self, name: str) -> Any:
        return getattr(compiled_kernels(), name)

    def load(self, name: str, code: bytes) -> Callable[..., int]:
        address = self._free_address
        self._cpu.mem_write(address, code)
        self._free_address += len(code) + -len(code) % 4
        return partial(self._call, name, address)

    def _count(self, cpu: unicorn.Uc, address: int, size: int, _: None) -> None:
        # Unicorn skips the hook for an instruction that fails its condition, so `it` counts those it covers.
        halfword = int.from_bytes(cpu.mem_read(address, 2), "little")
        if halfword >> 8 == 0xBF and (mask := halfword & 15):
            self.instructions[self._running] += 1 + 5 - (mask & -mask).bit_length()
        elif not cpu.reg_read(arm_const.UC_ARM_REG_XPSR) & 0x0600_FC00:
            self.instructions[self._running] += 1

    def _allocate(self, count: int, dtype: type) -> np.ndarray:
        start, self._used_bytes = self._used_bytes, self._used_bytes + 4 * count
        return self._ram[start : self._used_bytes].view(dtype)

    def floats(self, count: int) -> np.ndarray:
        return self._allocate(count, np.float32)

    def ints(self, count: int) -> np.ndarray:
        return self._allocate(count, np.int32)

    def bytes_of(self, buffer: np.ndarray) -> np.ndarray:
        return buffer.view(np.uint8)

    def part_of(self, buffer: np.ndarray, first: int, count: int) -> np.ndarray:
        return buffer[first : first + count]

    def _call(self, name: str, address: int, *arguments: Any) -> int:
        cpu, self._running = self._cpu, name
        for register, argument in zip(_ARGUMENTS, arguments, strict=False):
            if isinstance(argument, np.ndarray):
                argument = _RAM_AT + argument.ctypes.data - self._ram.ctypes.data
            cpu.reg_write(register, int(argument) & 0xFFFF_FFFF)
        before = {register: 0x5A5A_0000 + register for register in _CALLEE_SAVED}
        before[arm_const.UC_ARM_REG_SP] = _RAM_AT + _RAM_BYTES
        cpu.reg_write_batch([*before.items(), (arm_const.UC_ARM_REG_LR, _RETURN_AT | 1)])
        cpu.emu_start(address | 1, _RETURN_AT)
        if list(cpu.reg_read_batch(list(before))) != list(before.values()):
            raise AssertionError(f"{name} does not restore the stack pointer, r4-r11 and s16-s31")
        return (cpu.reg_read(_ARGUMENTS[0]) ^ 0x8000_0000) - 0x8000_0000
