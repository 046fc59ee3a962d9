"""Count a Pico 2's instructions, although nothing emulates its chip.

The emulated Pico runs the firmware with a Pico 2's settings, and hands each kernel call to Cortex-M33 code
under unicorn. The rest, MicroPython above all, is counted as the RP2040 runs it, except that a call to its
division routine counts as the two instructions that a Cortex-M33 needs. Other Thumb-2 savings are left out.
"""

import re
from collections import Counter

import numpy as np
from rp2040py import sio

from tinypmu.firmware.translate import translate
from tinypmu_sim.cortex import CortexKernels

from .board import BURST_CYCLES, EmulatedPico
from .chip import RAM_AT
from .rom_kernels import machine_code

_LINK, _PC = 14, 15


class AsPico2:
    """Enter it once the board has loaded its kernels. Within, each instruction takes one cycle."""

    def __init__(self, board: EmulatedPico) -> None:
        self.instructions: Counter[str] = Counter()
        self._core, self._sram = board.mcu.core, np.frombuffer(board.mcu.sram, np.uint8)
        self._m33 = CortexKernels(translate("fpu"), count_instructions=True)
        self._m33_ram = self._m33.bytes_of(self._m33.floats(len(self._sram) // 4))  # at the same address
        ram = self._sram.tobytes()
        self._kernels = {  # earlier runs may have left copies
            RAM_AT + found.start(): name
            for name, code in machine_code(translate("rom")).items()
            for found in re.finditer(re.escape(code), ram)
        }
        self._callee, self._dividers = 0, set[int]()
        self._write_sio = board.mcu.sio.write_uint32
        self._hooks = [
            (board, "burst", self._burst),
            (self._core, "bl_taken", self._note_call),
            (board.mcu.sio, "write_uint32", self._note_division),
        ]

    def _swap_hooks(self) -> None:
        for index, (owner, name, hook) in enumerate(self._hooks):
            self._hooks[index] = owner, name, getattr(owner, name)
            setattr(owner, name, hook)

    def __enter__(self) -> "AsPico2":
        self._swap_hooks()
        return self

    def __exit__(self, *_: object) -> None:
        self._swap_hooks()

    def _note_division(self, offset: int, value: int) -> None:
        just_called = 0 < self._core.registers[_PC] - self._callee < 32
        if just_called and offset in (sio.DIV_UDIVISOR, sio.DIV_SDIVISOR):
            self._dividers.add(self._callee)
        self._write_sio(offset, value)

    def _note_call(self, *_: object) -> None:
        self._callee = self._core.registers[_PC]

    def _run_kernel(self, name: str) -> int:
        registers, before = self._core.registers, self._m33.instructions.total()
        self._m33_ram[:] = self._sram
        registers[0] = getattr(self._m33, name)(*registers[:4]) & 0xFFFF_FFFF
        self._sram[:] = self._m33_ram
        registers[_PC] = registers[_LINK] & ~1
        return self._m33.instructions.total() - before

    def _burst(self) -> int:
        core, registers, execute = self._core, self._core.registers, self._core.execute_instruction
        in_kernels = others = 0
        while in_kernels + others < BURST_CYCLES and not core.waiting:
            pc = registers[_PC]
            if pc in self._kernels:
                in_kernels += self._run_kernel(self._kernels[pc])
            elif pc in self._dividers:
                back = registers[_LINK] & ~1
                while registers[_PC] != back:
                    execute()
                others += 1  # and the call itself
            else:
                execute()
                others += 1
        self.instructions.update(kernels=in_kernels, others=others)
        return in_kernels + others
