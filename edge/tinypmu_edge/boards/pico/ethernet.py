"""The PMU on a network, through a W5500: commanded over TCP, and perhaps streaming UDP to one address."""

from ...frames import put_half
from .w5500 import W5500, Socket

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ...hardware import Kernels
    from ...port import Port

_TCP_CLIENTS = 4
_UDP_PORT = 4713
_MAX_COUNT = 0xFFFFFF  # as much as a float32 holds exactly


class Ethernet:
    """Stands in for the USB port, and serves that too. Its own clients share one count of lost frames."""

    def __init__(self, kernels: "Kernels", usb: "Port", options: dict) -> None:
        self._kernels, self._usb = kernels, usb
        self._chip = chip = W5500(options["first_pin"], bytes(options["identity"]))
        sockets = [Socket(chip, number, options["tcp_port"]) for number in range(_TCP_CLIENTS)]
        if options["udp_to"]:
            sockets.append(Socket(chip, _TCP_CLIENTS, _UDP_PORT, bytes(options["udp_to"])))
        self._sockets, self._ports = sockets, [usb.beside(socket) for socket in sockets]
        for port in self._ports:
            port.begin(False)
        self._turn, self._frame_bytes = 0, 1
        self._missed = self._missed_high = self._missed_low = 0  # the count, and its halves as a float32
        self.dropped = 0  # on USB

    def serve(self) -> None:
        """One socket's turn, or the chip's, so that no network can starve the sampling."""
        self._usb.serve()
        self._turn = turn = self._turn - 1 if self._turn >= 0 else len(self._ports) - 1
        if turn < 0:
            self._chip.poll()
        elif self._chip.is_up:
            socket, port = self._sockets[turn], self._ports[turn]
            was_connected = socket.is_connected
            socket.poll(port.streaming)
            if socket.is_connected:
                if not was_connected:
                    port.begin(socket.is_udp)
                port.serve()
            elif was_connected and port.streaming:
                self._count(socket.undelivered_bytes // self._frame_bytes)
                port.streaming = socket.is_udp  # whose frames are wanted even now

    def send(self, frame: bytearray) -> None:
        usb, is_missed = self._usb, False
        usb.send(frame)
        is_sealed, self.dropped = self.dropped == self._missed, usb.dropped
        for port in self._ports:
            if port.streaming:
                if not is_sealed:
                    is_sealed = self._reseal(frame)
                is_missed |= port.send(frame)
        self._frame_bytes = len(frame)
        if is_missed:
            self._count(1)

    def _count(self, frames: int) -> None:
        self._missed = mantissa = (self._missed + frames) & _MAX_COUNT
        exponent = mantissa and 150
        while 0 < mantissa < 1 << 23:
            mantissa, exponent = mantissa << 1, exponent - 1
        self._missed_high, self._missed_low = exponent << 7 | mantissa >> 16 & 0x7F, mantissa & 0xFFFF

    def _reseal(self, frame: bytearray) -> bool:
        """Put the network's count in the frame's last float, where the USB port's was."""
        end = put_half(frame, put_half(frame, len(frame) - 6, self._missed_high), self._missed_low)
        put_half(frame, end, self._kernels.crc(frame, end))
        return True

    def close(self) -> None:
        self._chip.close()
