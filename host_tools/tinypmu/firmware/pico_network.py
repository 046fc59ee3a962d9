"""The Ethernet keys of a Pico's settings."""

from ipaddress import IPv4Address, IPv4Interface
from typing import Any

from .settings_file import Table

KEYS = ("ip_address", "gateway", "tcp_port", "udp_to", "w5500_first_pin")

_MISO_PINS = (0, 4, 8, 12, 16)  # each is followed by its SPI's CS, SCK and MOSI
_TCP_PORT, _UDP_PORT = 4712, 4713


def _can_be_a_host(address: IPv4Address) -> bool:
    return not (address.is_loopback or address.is_multicast or address.is_reserved or address.packed[0] == 0)


def _interface(table: Table) -> IPv4Interface:
    text = table.get("ip_address", str).strip()
    try:
        interface = IPv4Interface(text if "/" in text else text + "/24")
    except ValueError:
        raise table.fault(
            f'ip_address is {text!r}; give a static IPv4 address and its prefix, such as "192.168.1.50/24"'
        ) from None
    network = interface.network
    if not _can_be_a_host(interface.ip) or interface.ip in (network[0], network[-1]):
        raise table.fault(
            f"ip_address is {text!r}, which no device can have; give a free address on your LAN"
        )
    return interface


def _address(table: Table, key: str, text: str) -> IPv4Address:
    try:
        if _can_be_a_host(address := IPv4Address(text.strip())):
            return address
    except ValueError:
        pass
    raise table.fault(f"{key} names {text!r}; give one device's IPv4 address, not a name or a group")


def _port(table: Table, key: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= 65535):
        raise table.fault(f"{key} names port {text!r}; give one from 1 to 65535")
    return int(text)


def _destination(table: Table, interface: IPv4Interface) -> list[int] | None:
    """As the chip's registers take it."""
    if "udp_to" not in table.values:
        return None
    host, colon, port = table.get("udp_to", str).strip().removeprefix("udp://").partition(":")
    address = _address(table, "udp_to", host)
    if address == interface.ip:
        raise table.fault("udp_to is the board's own address; give that of the computer that listens")
    if address not in interface.network and "gateway" not in table.values:
        raise table.fault(f"udp_to is outside {interface.network}; give the gateway that leads there")
    return [*address.packed, *(_port(table, "udp_to", port) if colon else _UDP_PORT).to_bytes(2)]


def ethernet_options(table: Table) -> dict[str, Any] | None:
    """What `boards.pico.ethernet` takes, or None if the settings ask for no Ethernet."""
    if "ip_address" not in table.values:
        for key in KEYS:
            if key in table.values:
                raise table.fault(f"{key} needs Ethernet, which is off; give the board an ip_address")
        return None
    interface, gateway = _interface(table), IPv4Address(0)
    if "gateway" in table.values:
        gateway = _address(table, "gateway", table.get("gateway", str))
        if gateway not in interface.network or gateway == interface.ip:
            raise table.fault(f"gateway is {gateway}; give the router's address, in {interface.network}")
    first_pin = table.get("w5500_first_pin", int, 16)
    if first_pin not in _MISO_PINS:
        raise table.fault(f"w5500_first_pin is {first_pin}; its MISO must be on GPIO 0, 4, 8, 12 or 16")
    mac = b"\x02\x00" + interface.ip.packed  # locally administered, and as unique on its LAN as the address
    return {
        "first_pin": first_pin,
        "identity": list(gateway.packed + interface.netmask.packed + mac + interface.ip.packed),
        "tcp_port": _port(table, "tcp_port", str(table.get("tcp_port", int, _TCP_PORT))),
        "udp_to": _destination(table, interface),
    }
