"""MicroPython's `machine` and `rp2` for CPython, as thin layers over a chip's registers.

The registers are rp2040py's ADC, DMA, PIO and GPIO. An RP2350 differs, for this driver, in where they are and
in its request numbers; those are from pico-sdk, and any other address is an error.
"""

import importlib
import sys
import time
from pathlib import Path
from types import FunctionType, SimpleNamespace

import tinypmu_edge
from tinypmu.firmware.bundle import fold_constants
from tinypmu.firmware.translate import translate
from tinypmu_edge.kernels import adc
from tinypmu_sim.pico.chip import Chip
from tinypmu_sim.pico.rom_kernels import RomKernels

PACKAGE = "tinypmu_edge.boards.pico"
GATHER = fold_constants((Path(tinypmu_edge.__file__).parent / "boards" / "pico" / "gather.py").read_text())
# Each chip's own address of a block, and the RP2040's.
BLOCKS = {
    "RP2040": {0x4004C000: 0x4004C000, 0x40058000: 0x40058000, 0x40064000: 0x40064000},
    "RP2350": {0x400A0000: 0x4004C000, 0x400D8000: 0x40058000},
}
REQUESTS = {"RP2040": {36: 36, 5: 5, 63: 63}, "RP2350": {48: 36, 5: 5, 63: 63}}
DMA_AT, PIO_AT, USB_RAM_AT, SET, CLEAR = 0x50000000, 0x50200000, 0x50100000, 0x2000, 0x3000
USB_FRAME_AT = 0x50110048
DMA_FIELDS = {
    "enable": 0,
    "size": 2,
    "inc_read": 4,
    "inc_write": 5,
    "ring_size": 6,
    "ring_sel": 10,
    "chain_to": 11,
}


def import_afresh(name):
    for loaded in [module for module in sys.modules if module.startswith(PACKAGE)]:
        del sys.modules[loaded]
    return importlib.import_module(f"{PACKAGE}.{name}")


class Instruction:
    def __init__(self, opcode, target=None):
        self.opcode, self.target, self.side_set = opcode, target, 0

    def side(self, value):
        self.side_set = value
        return self

    def __getitem__(self, delay):
        self.opcode |= delay << 8
        return self


def asm_pio(set_init=None, sideset_init=(), autopush=False, push_thresh=32):
    """Encodings are those of the RP2040 data sheet, section 3.4."""

    def assemble(function):
        code, labels = [], {"wrap_target": 0}

        def emit(*instruction):
            code.append(Instruction(*instruction))
            return code[-1]

        words = dict(pins=0, x=1, y=2, osr=7, x_dec=2, y_dec=4, pin=6, noblock=0)  # noqa: C408
        words |= {
            "label": lambda name: labels.update({name: len(code)}),
            "wrap_target": lambda: labels.update(wrap_target=len(code)),
            "wrap": lambda: labels.update(wrap=len(code) - 1),
            "jmp": lambda *given: emit(given[0] << 5 if len(given) == 2 else 0, given[-1]),
            "in_": lambda source, bits: emit(0x4000 | source << 5 | bits % 32),
            "push": lambda block=0x20: emit(0x8000 | block),
            "pull": lambda: emit(0x80A0),
            "mov": lambda target, source: emit(0xA000 | target << 5 | source),
            "set": lambda target, value: emit(0xE000 | target << 5 | value),
        }
        FunctionType(function.__code__, words)()
        shift_control = autopush << 16 | push_thresh % 32 << 20  # and shifting left
        return SimpleNamespace(code=code, labels=labels, sides=len(sideset_init), shift_control=shift_control)

    return assemble


class FakePico:
    """Imports the driver afresh, on a chip of its own. Up to the samples, its kernels are machine code."""

    def __init__(self, monkeypatch, name, phases=3, adc_first_pin=26):
        self.name, self.chip = name, Chip()
        self.mcu, self.clock = self.chip.mcu, self.chip.clock
        self.channels = self.instructions = self.usb_frame = 0
        self.uart_bytes = self.chip.uart_bytes
        source = GATHER + translate("rom", [adc.fade, adc.lose], phases)
        self.kernels = RomKernels(source, self.chip, phases)
        self.adc_first_pin, self.held = adc_first_pin, set()

        def bound(kind):
            return type(kind.__name__, (kind,), {"pico": self})

        machine = SimpleNamespace(
            mem16=self, mem32=self, Pin=bound(Pin), UART=bound(Uart), freq=self.set_frequency
        )
        machine.ADC, machine.WDT = self.open_adc, dict
        rp2 = SimpleNamespace(asm_pio=asm_pio, DMA=bound(Dma), StateMachine=bound(StateMachine))
        rp2.PIO = SimpleNamespace(OUT_HIGH=3)
        modules = {
            "machine": machine,
            "rp2": rp2,
            "uctypes": SimpleNamespace(addressof=self.kernels.address_of),
            "micropython": SimpleNamespace(
                asm_thumb=lambda function: getattr(self.kernels, function.__name__),
                alloc_emergency_exception_buf=int,
                **dict.fromkeys(["heap_lock", "heap_unlock", "kbd_intr"], int),
            ),
            "tinypmu_edge.translated": self.kernels,
        }
        for module_name, module in modules.items():
            monkeypatch.setitem(sys.modules, module_name, module)
        monkeypatch.setattr(sys.implementation, "_machine", f"Raspberry Pi Pico with {name}", raising=False)
        for function in (self.sleep_ms, self.ticks_us, self.ticks_ms, self.ticks_diff):
            monkeypatch.setattr(time, function.__name__, function, raising=False)
        self.main = import_afresh("main")
        self.main.chip.HAS_FPU = False  # the machine code runs on a Cortex-M0+ here
        self.ring, self.usb = (sys.modules[f"{PACKAGE}.{module}"] for module in ("ring", "usb"))
        # Whatever machine code or DMA touches must be in the chip's RAM.
        plan = self.ring.plan
        self.ring.bytearray, self.ring.plan = self.kernels.bytes, lambda *given: self.in_ram(plan(*given))

    def open_adc(self, pin):
        if not 0 <= pin.number - self.adc_first_pin < 4:
            raise ValueError("Pin doesn't have ADC capabilities")
        self.write(0x4004C000 + SET, 1)

    def in_ram(self, content):
        copy = self.kernels.bytes(len(content))
        copy[:] = list(content)
        return copy

    def address(self, where):
        if not isinstance(where, int):
            return self.kernels.address_of(where)
        if where >> 28 == 2 or where & ~0xFFFF in (DMA_AT, PIO_AT, USB_RAM_AT):
            return where
        return BLOCKS[self.name][where & ~0x3FFF] | where & 0x3FFF

    def write(self, address, value):
        self.mcu.write_uint32(address, value)

    def __getitem__(self, address):
        return self.usb_frame if address == USB_FRAME_AT else self.mcu.read_uint32(self.address(address))

    def __setitem__(self, address, value):
        self.write(self.address(address), value)

    def set_frequency(self, hz):
        self.chip.pll.feedback, self.chip.pll.post_dividers = hz // 2_000_000, 3 << 16 | 2 << 12

    def sleep_ms(self, milliseconds):
        self.clock.tick(1e6 * milliseconds)

    def ticks_us(self):
        return (int(self.clock.nanos / 1000) - 1_500_000) % (1 << 30)  # it wraps during a test

    def ticks_ms(self):
        return int(self.clock.nanos / 1e6)

    @staticmethod
    def ticks_diff(later, earlier):
        return (later - earlier + (1 << 29)) % (1 << 30) - (1 << 29)


class Pin:
    IN, OUT, PULL_UP, PULL_DOWN = 0, 1, 8, 4

    def __init__(self, number, mode=None, pull=0, value=0):
        self.number = number
        if mode is not None:
            self.pico.write(0xD0000024 if mode else 0xD0000028, 1 << number)
            self.connect(5, pull)
            self.value(value)

    def connect(self, function, pull=0):
        self.pico.write(0x4001C004 + 4 * self.number, 0x40 | pull)
        self.pico.write(0x40014004 + 8 * self.number, function)

    def value(self, level):
        self.pico.write(0xD0000014 if level else 0xD0000018, 1 << self.number)

    __call__ = value

    def on(self):
        self.value(1)

    def off(self):
        self.value(0)


class Uart:
    def __init__(self, number, baud, rxbuf, tx, rx):
        assert (number, baud, tx.number, rx.number) == (0, 9600, 0, 1)
        self.pico.held.add("UART")

    def deinit(self):
        self.pico.held.discard("UART")

    def any(self):
        return len(self.pico.uart_bytes)

    def readinto(self, buffer, count):
        assert count <= self.any(), "a real read would wait"
        buffer[:count] = self.pico.uart_bytes[:count]
        del self.pico.uart_bytes[:count]
        return count


class Dma:
    def __init__(self):
        self.channel, self.pico.channels = self.pico.channels, self.pico.channels + 1
        self.at = DMA_AT + 0x40 * self.channel
        self.pico.held.add(f"DMA {self.channel}")

    def close(self):
        self.pico.held.remove(f"DMA {self.channel}")

    def pack_ctrl(self, treq_sel=63, **fields):
        fields = {"enable": 1, "size": 2, "inc_read": 1, "inc_write": 1, "chain_to": self.channel} | fields
        request = REQUESTS[self.pico.name][treq_sel]
        return 1 << 21 | request << 15 | sum(value << DMA_FIELDS[name] for name, value in fields.items())

    def config(self, *, read, write, count, ctrl, trigger=False):
        self.pico.write(self.at, self.pico.address(read))
        self.pico.write(self.at + 4, self.pico.address(write))
        self.count = count
        self.pico.write(self.at + (0xC if trigger else 0x10), ctrl)

    def set_count(self, count):
        assert count < 1 << 28, "the RP2350 keeps a mode in the top four bits"
        self.pico.write(self.at + 8, count)

    count = property(lambda self: self.pico.mcu.read_uint32(self.at + 8), set_count)
    ctrl = property(None, lambda self, value: self.pico.write(self.at + 0x10, value))

    def active(self, on):
        assert not on and not self.pico.mcu.read_uint32(self.at + 0x10) & 1, "erratum RP2350-E5"
        self.pico.write(DMA_AT + 0x444, 1 << self.channel)


class StateMachine:
    def __init__(self, number, program, freq, jmp_pin, set_base=None, sideset_base=None, in_base=None):
        pico, labels = self.pico, program.labels
        self.number, self.at, self.origin = number, PIO_AT + 0xC8 + 0x18 * number, pico.instructions
        pico.instructions += len(program.code)
        assert pico.instructions <= 32
        for index, line in enumerate(program.code, self.origin):
            target = self.origin + labels[line.target] if line.target else 0
            pico.write(PIO_AT + 0x48 + 4 * index, line.opcode | line.side_set << 13 - program.sides | target)
        pico.write(self.at, int(pico.chip.pll.hz * 256 // freq) << 8)
        top, bottom = (
            self.origin + labels.get("wrap", len(program.code) - 1),
            self.origin + labels["wrap_target"],
        )
        pico.write(self.at + 4, jmp_pin.number << 24 | top << 12 | bottom << 7)
        pico.write(self.at + 8, program.shift_control)
        if set_base:
            for output in [set_base.number, *range(sideset_base.number, sideset_base.number + program.sides)]:
                pico.write(self.at + 0x14, 1 << 26 | output << 5)
                pico.write(self.at + 0x10, 0xE001)  # set pins, 1
                pico.write(self.at + 0x10, 0xE081)  # set pindirs, 1
                type(set_base)(output).connect(6)
            bases = in_base.number << 15 | sideset_base.number << 10 | set_base.number << 5
            pico.write(self.at + 0x14, program.sides << 29 | 1 << 26 | bases)
        self.restart()

    def active(self, on):
        self.pico.write(PIO_AT + (SET if on else CLEAR), 1 << self.number)

    def restart(self):
        self.pico.write(PIO_AT + SET, 16 << self.number)
        self.pico.write(self.at + 0x10, self.origin)

    def rx_fifo(self):
        return self.pico[PIO_AT + 0xC] >> 8 * self.number + 4 & 15

    def get(self):
        assert self.rx_fifo(), "a real read would wait"
        word = self.pico[PIO_AT + 0x20 + 4 * self.number]
        assert word < 1 << 30, "a board would allocate"
        return word

    def put(self, word):
        self.pico.write(PIO_AT + 0x10 + 4 * self.number, word)
