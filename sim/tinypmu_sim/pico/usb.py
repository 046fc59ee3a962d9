"""The computer's end of an emulated Pico's USB serial port.

rp2040py's host takes every packet at once and answers every read, even with nothing. A real one does
neither, and a reader that stops is just what the firmware must survive.
"""

from collections.abc import Callable
from typing import Any

from rp2040py.usb.cdc import USBCDC

_DATA_ENDPOINT = 2
_IN_CONTROL, _ARMED = 0x90, 1 << 10
_PACKET_NS = 60_000  # 64 bytes at 12 Mbit/s


class UsbHost:
    def __init__(self, mcu: Any) -> None:
        self.to_board, self.from_board = bytearray(), bytearray()
        self.is_reading = True
        self.on_packet: Callable[[bytes], None] = lambda _: None
        self._mcu, self._usb = mcu, mcu.usb_ctrl
        self._cdc = USBCDC(self._usb)
        self._cdc.on_serial_data = self._take
        self._wanted = 0
        self._armed_ns = 0.0
        self._read_control, self._usb.on_endpoint_read = self._usb.on_endpoint_read, self._on_read
        self._transfer, self._usb.dpram_updated = self._usb.dpram_updated, self._on_dpram_write

    def _take(self, packet: bytes | bytearray) -> None:
        self.from_board += packet
        self.on_packet(bytes(packet))

    def _on_read(self, endpoint: int, size: int) -> None:
        self._wanted = size if endpoint == _DATA_ENDPOINT else self._wanted
        if endpoint != _DATA_ENDPOINT:
            self._read_control(endpoint, size)

    def _on_dpram_write(self, offset: int, value: int) -> None:
        if offset == _IN_CONTROL:
            self._armed_ns = self._mcu.clock.nanos + _PACKET_NS if value & _ARMED else 0.0
        else:
            self._transfer(offset, value)

    def reset(self) -> None:
        self._wanted, self._armed_ns = 0, 0.0

    def set_port_open(self, is_open: bool) -> None:
        self._cdc.set_control_lines(dtr=is_open, rts=is_open)

    def serve(self) -> None:
        """Move at most one packet each way."""
        if self._wanted and self.to_board:
            packet, self._wanted = self.to_board[: self._wanted], 0
            del self.to_board[: len(packet)]
            self._usb.endpoint_read_done(_DATA_ENDPOINT, packet)
        if self._armed_ns and self._armed_ns <= self._mcu.clock.nanos and self.is_reading:
            self._armed_ns = 0.0
            self._transfer(
                _IN_CONTROL, int.from_bytes(self._mcu.usb_dpram[_IN_CONTROL : _IN_CONTROL + 4], "little")
            )
