"""What differs between RP2 boards, as far as settings are concerned."""

import re
from dataclasses import dataclass

from tinypmu.errors import UserError


@dataclass(frozen=True)
class Model:
    board_name: str
    """In `bundle.BOARDS`."""
    machine: str
    """MicroPython's name for the board."""
    heap_bytes: int
    adc_first_pin: int | None = 26
    """40 on an RP2350B; None if its MicroPython was built for an RP2350A, and cannot reach that pin."""

    @property
    def is_official(self) -> bool:
        return self.machine.startswith("Raspberry Pi Pico")

    @property
    def is_wireless(self) -> bool:
        return self.is_official and "W" in self.machine.split()


# The heaps are those of MicroPython 1.23 and 1.24. `flash` asks the board for its own.
MODELS = {
    "pico": Model("pico", "Raspberry Pi Pico", 227_000),
    "pico_w": Model("pico", "Raspberry Pi Pico W", 186_000),
    "pico2": Model("pico2", "Raspberry Pi Pico 2", 480_000),
    "pico2_w": Model("pico2", "Raspberry Pi Pico 2 W", 440_000),
    "rp2350b": Model("pico2", "board with an RP2350B", 480_000, 40),
}


def find_model(name: str) -> Model:
    """However it is spaced."""
    for known, model in MODELS.items():
        if known.replace("_", "") == re.sub(r"[ _-]", "", name.lower()):
            return model
    raise UserError(f"there is no board {name!r}; choose from {', '.join(MODELS)}")
