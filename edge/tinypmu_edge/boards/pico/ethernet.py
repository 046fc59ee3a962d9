"""The PMU on a network, through a W5500: commanded over TCP, and perhaps streaming UDP to one address."""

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

    def __init__(self, kernels: "Kernels", usb: "Port", options: dict, frame_bytes: int) -> None:
        self._kernels, self._usb, self._frame_bytes = kernels, usb, frame_bytes
        self._chip = chip = W5500(options["first_pin"], bytes(options["identity"]))
        sockets = [Socket(chip, number, options["tcp_port"]) for number in range(_TCP_CLIENTS)]
        if options["udp_to"]:
            sockets.append(Socket(chip, _TCP_CLIENTS, _UDP_PORT, bytes(options["udp_to"])))
        self._sockets, self._ports = sockets, [usb.beside(socket) for socket in sockets]
        for port in self._ports:
            port.begin(False)
        self._turn = self.dropped = 0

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
                self.dropped = (self.dropped + socket.undelivered_bytes // self._frame_bytes) & _MAX_COUNT
                port.streaming = socket.is_udp  # whose frames are wanted even now

    def send(self, frame: bytearray) -> None:
        usb, sealed, is_missed = self._usb, self.dropped, False
        for port in self._ports:
            if port.streaming:
                is_missed |= port.send(frame)
        if is_missed:
            self.dropped = (sealed + 1) & _MAX_COUNT
        if usb.dropped == sealed or not usb.streaming:
            usb.send(frame)
        elif usb.has_room(frame):
            self._reseal(frame, usb.dropped)
            usb.send(frame)
        else:  # mostly there is no computer, and no frame is worth sealing twice
            usb.dropped = (usb.dropped + 1) & _MAX_COUNT

    def _reseal(self, frame: bytearray, count: int) -> None:
        """Put another count in the frame's last float32, made by hand since a float would allocate."""
        exponent = count and 150
        while 0 < count < 1 << 23:
            shift = 8 if count < 1 << 16 else 1
            count, exponent = count << shift, exponent - shift
        frame[-6], frame[-5] = exponent >> 1, (exponent & 1) << 7 | count >> 16 & 0x7F
        frame[-4], frame[-3] = count >> 8 & 0xFF, count & 0xFF
        check = self._kernels.crc(frame, len(frame) - 2)
        frame[-2], frame[-1] = check >> 8, check & 0xFF

    def close(self) -> None:
        self._chip.close()
