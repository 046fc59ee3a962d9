"""Hardware in the loop: simulated samples through a real or virtual board. See docs/hil.md."""

from .boards import open_device
from .device import Device, Usage

__all__ = ["Device", "Usage", "open_device"]
