"""Reach MicroPython's raw REPL on a board, whatever it is running, and set it going again."""

import io
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress

from mpremote.transport import TransportError, TransportExecError
from mpremote.transport_serial import SerialTransport
from serial.tools.list_ports import comports

from tinypmu.errors import UserError

__all__ = ["break_in", "find_port", "link_errors", "restart"]

STOP_PHRASE = b"stop tinypmu"  # `tinypmu_edge.boards.pico.usb` listens for it

_RASPBERRY_PI = 0x2E8A  # USB vendor
_RAW_PROMPT = b"raw REPL; CTRL-B to exit\r\n>"
_PATIENCE_S = 30
_KNOCK_EVERY_S = 1.5
# MicroPython cannot stop a watchdog, but the chip can: this clears ENABLE. And earlier firmware left its UART
# open, which a soft reset may not close: this disables the UARTs' interrupts, until one is opened again.
_MAKE_QUIET = """\
import sys, machine
if sys.platform == 'rp2':
    is_rp2350 = 'RP2350' in sys.implementation._machine
    machine.mem32[0x400DB000 if is_rp2350 else 0x4005B000] = 1 << 30
    if 'tinypmu_edge.boards.pico.gps' in getattr(sys, 'modules', ()):
        machine.mem32[0xE000E180 + 4 * is_rp2350] = 3 << (1 if is_rp2350 else 20)
"""


def find_port(port: str | None = None) -> str:
    if port:
        return port
    found = sorted(candidate.device for candidate in comports() if candidate.vid == _RASPBERRY_PI)
    if not found:
        raise UserError(
            "found no Pico on USB; plug it in with a data cable, install MicroPython from "
            "micropython.org/download if it shows up as a drive, or name its port"
        )
    if len(found) > 1:
        raise UserError(f"found several Picos; name one of {', '.join(found)}")
    return found[0]


@contextmanager
def link_errors(port: str) -> Iterator[None]:
    """Turn what mpremote and pyserial raise into one line."""
    try:
        with redirect_stdout(io.StringIO()):  # where mpremote prints what it did not expect
            yield
    except TransportExecError as error:
        cause = (error.error_output.strip().splitlines() or ["no message"])[-1]
        raise UserError(f"the board on {port} failed with {cause}; plug it in again and retry") from error
    except (TransportError, OSError) as error:
        raise UserError(f"lost the board on {port} ({error}); plug it in again and retry") from error


def _open(port: str) -> SerialTransport:
    try:
        transport = SerialTransport(port, timeout=0.1)
    except TransportError as error:
        # mpremote keeps the reason to itself.
        remedy = "check its name, and close any other program that uses it"
        if os.name == "posix" and not os.path.exists(port):
            remedy = "it does not exist, so check its name and the cable"
        elif os.name == "posix" and not os.access(port, os.R_OK | os.W_OK):
            remedy = "you lack permission, so join the group that owns it (often dialout) and log in again"
        raise UserError(f"cannot open {port}; {remedy}") from error
    transport.serial.write_timeout = _PATIENCE_S
    return transport


def _knock(transport: SerialTransport) -> None:
    """The phrase stops our firmware, Ctrl-C any other program, and Ctrl-A asks for the raw REPL."""
    serial, heard = transport.serial, b""
    give_up_s, next_knock_s = time.monotonic() + _PATIENCE_S, 0.0
    while _RAW_PROMPT not in heard:
        if time.monotonic() > give_up_s:
            raise UserError(
                f"no MicroPython answers on {transport.device_name}; "
                "check the port, or install MicroPython from micropython.org/download"
            )
        if time.monotonic() > next_knock_s:
            serial.write(b"\x03" + STOP_PHRASE + b"\x03\x03\x01")
            next_knock_s = time.monotonic() + _KNOCK_EVERY_S
        heard = heard[-len(_RAW_PROMPT) :] + serial.read(serial.in_waiting or 1)
    # A slow board may still be answering earlier knocks. What it prints for this comes after them all.
    serial.write(b"\x03print('tiny' + 'pmu', end='')\x04")
    if not transport.read_until(1, b"tinypmu\x04\x04", _PATIENCE_S).endswith(b"tinypmu\x04\x04"):
        raise TransportError("no answer")


def break_in(port: str | None = None) -> SerialTransport:
    """Return the board in its raw REPL, with a fresh heap and no watchdog."""
    transport = _open(find_port(port))
    try:
        with link_errors(transport.device_name):
            _knock(transport)
            transport.serial.timeout = _PATIENCE_S
            transport.exec(_MAKE_QUIET)
            transport.enter_raw_repl(soft_reset=True, timeout_overall=_PATIENCE_S)
    except BaseException:
        transport.serial.close()
        raise
    return transport


def start_main(transport: SerialTransport) -> None:
    """A soft reset from the friendly REPL runs main.py, and unlike a hard one keeps the port."""
    transport.serial.write(b"\x03\x02\x04")
    transport.serial.flush()


def restart(transport: SerialTransport) -> None:
    """Run the board's main.py again, and close the port."""
    with suppress(OSError):  # a board that has gone restarts when it comes back
        start_main(transport)
    transport.serial.close()
