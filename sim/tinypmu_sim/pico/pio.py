"""rp2040py's state machines, stepped by the clock.

rp2040py steps them once per processor instruction, so they lose time whenever the processor sleeps. Here
each instruction runs at its own instant, and a loop that only counts is crossed in one stride.
"""

from collections.abc import Callable
from typing import Any

_JUMP_OPCODES = range(0x2000)
_LONGEST_LOOP = 2  # instructions


class _Pacer:
    def __init__(self, machine: Any, cycle_ns: Callable[[], float]) -> None:
        self._machine, self._cycle_ns = machine, cycle_ns
        self._clock = machine.rp2040.clock
        self._alarm = self._clock.create_alarm(self._run)
        self._due_ns: float | None = None  # of the next instruction, or of the first in a stride
        self._lap_ns = 0.0  # of the loop that is being crossed
        self._jumps: list[tuple[int, int, int, float]] = []  # the latest run of them: pc, x, y and when

    def _step(self) -> None:
        machine = self._machine
        assert self._due_ns is not None
        if machine.pio.instructions[machine.pc] in _JUMP_OPCODES:
            self._jumps = [
                *self._jumps[1 - _LONGEST_LOOP :],
                (machine.pc, machine.x, machine.y, self._due_ns),
            ]
        elif self._jumps:
            self._jumps = []
        before = machine.cycles
        machine.step()
        self._due_ns += (machine.cycles - before) * machine.div_fp / 256 * self._cycle_ns()
        machine.pio.check_changed_pins()

    def catch_up(self) -> None:
        """Run every instruction that is due. Call it before changing anything that the machine can see."""
        machine, now_ns = self._machine, self._clock.nanos + 1e-3
        if self._due_ns is not None and self._lap_ns:
            laps = min(max(int((now_ns - self._due_ns) / self._lap_ns), 0), machine.x)
            machine.x -= laps
            self._due_ns += laps * self._lap_ns
            self._lap_ns, self._jumps = 0.0, []
        while self._due_ns is not None and self._due_ns <= now_ns and machine.enabled and not machine.waiting:
            self._step()

    def plan(self, forget_loop: bool = True) -> None:
        machine, now_ns = self._machine, self._clock.nanos
        if forget_loop:
            self._jumps = []
        if not machine.enabled or machine.waiting:
            self._due_ns = None
            self._alarm.cancel()
            return
        if self._due_ns is None:
            self._due_ns = now_ns
        wake_ns = self._due_ns
        for pc, x, y, then_ns in self._jumps:
            if (pc, y) == (machine.pc, machine.y) and x == machine.x + 1:
                self._lap_ns = self._due_ns - then_ns
                wake_ns += machine.x * self._lap_ns
            elif (pc, x, y) == (machine.pc, machine.x, machine.y) and machine.pio.instructions[
                pc
            ] & 0xFF == pc:
                self._due_ns = None  # it jumps to itself for ever
                return
        self._alarm.schedule(max(wake_ns - now_ns, 0))

    def _run(self) -> None:
        self.catch_up()
        self.plan(forget_loop=False)


class PacedPio:
    """Takes the place of a PIO block on the bus."""

    def __init__(self, pio: Any, cycle_ns: Callable[[], float]) -> None:
        self._pio = pio
        self._pacers = [_Pacer(machine, cycle_ns) for machine in pio.machines]

    def disturb(self, change: Callable[..., Any], *arguments: Any) -> Any:
        """Make a change that a running machine may react to, at this very instant."""
        for pacer in self._pacers:
            pacer.catch_up()
        result = change(*arguments)
        for pacer in self._pacers:
            pacer.plan()
        return result

    def read_uint32(self, offset: int) -> int:
        if any(machine.waiting for machine in self._pio.machines):  # a read may make room in a FIFO
            return self.disturb(self._pio.read_uint32, offset)
        return self._pio.read_uint32(offset)

    def write_uint32_atomic(self, offset: int, value: int, atomic_type: int) -> None:
        self.disturb(self._pio.write_uint32_atomic, offset, value, atomic_type)
        self._pio.check_changed_pins()
