"""The C37.118.2 frames that this PMU sends. Each is built once, then stamped and sealed in place."""

from struct import pack

from . import status

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .settings import Settings

TIME_BASE = 1_000_000
BODY_AT = 14

_DATA, _HEADER, _CFG1, _CFG2, _CFG3 = 0x01, 0x11, 0x21, 0x31, 0x52
_FLOAT_RECTANGULAR = 0b1110
_COMPONENTS = {"1": 1, "A": 4, "B": 5, "C": 6}  # of CFG-3's phasor type
_UNKNOWN_POSITION = b"\x7f\x80\x00\x00" * 3  # infinity for latitude, longitude and elevation


def _frame(kind: int, settings: "Settings", body: bytes) -> bytearray:
    return bytearray(
        pack(">BBHH", 0xAA, kind, BODY_AT + len(body) + 2, settings.id_code) + bytes(8) + body + bytes(2)
    )


def phasor_names(groups: int, phases: int = 3, has_voltage: bool = True) -> list[str]:
    """V1, VA, VB, VC, I1, IA, IB, IC, I1_2, IA_2, ...; of a single phase VA, IA, IA_2, ..."""
    first = 0 if has_voltage else 1
    return [
        ("I" if group else "V") + phase + ("_%d" % group if group > 1 else "")
        for group in range(first, first + groups)
        for phase in ("1ABC" if phases == 3 else "A")
    ]


def phasor_names_of(settings: "Settings") -> list[str]:
    return phasor_names(settings.groups, settings.phases, settings.has_voltage)


def data(settings: "Settings") -> bytearray:
    return _frame(
        _DATA, settings, bytes(2 + 8 * len(phasor_names_of(settings)) + 8 + 4 * len(status.ANALOGS))
    )


def header(settings: "Settings") -> bytearray:
    rate_hz = round(settings.sample_rate_hz)
    text = "tinypmu %s, class %s, %d samples/s" % (settings.name, settings.pmu_class, rate_hz)
    return _frame(_HEADER, settings, text.encode())


def _counts(settings: "Settings") -> bytes:
    return pack(">HHHH", _FLOAT_RECTANGULAR, len(phasor_names_of(settings)), len(status.ANALOGS), 0)


def _rates(settings: "Settings") -> bytes:
    return pack(">HHh", int(settings.nominal_hz == 50), 0, settings.report_rate)


def _padded(name: str) -> bytes:
    return (name + " " * (16 - len(name))).encode()


def _counted(name: str) -> bytes:
    return bytes([len(name)]) + name.encode()


def configuration(settings: "Settings", capability: bool = False) -> bytearray:
    """CFG-2, or CFG-1, which says the same because nothing can be changed over the link."""
    names = phasor_names_of(settings)
    body = (
        pack(">IH", TIME_BASE, 1) + _padded(settings.name) + pack(">H", settings.id_code) + _counts(settings)
    )
    body += b"".join(_padded(name) for name in names + list(status.ANALOGS))
    body += b"".join(pack(">BBH", int(name[0] == "I"), 0, 1) for name in names)
    body += pack(">I", 1) * len(status.ANALOGS)
    return _frame(_CFG1 if capability else _CFG2, settings, body + _rates(settings))


def configuration3(settings: "Settings", delay_ticks: int) -> bytearray:
    """The window is all that a report's frequency depends on; the group delay is half of it."""
    names = phasor_names_of(settings)
    body = pack(">HIH", 0, TIME_BASE, 1) + _counted(settings.name) + pack(">H", settings.id_code) + bytes(16)
    body += _counts(settings) + b"".join(_counted(name) for name in names + list(status.ANALOGS))
    for name in names:
        component = _COMPONENTS[name[1]] | (8 if name[0] == "I" else 0)
        body += pack(">HBBff", 0, component, 0, 1.0, 0.0)
    body += pack(">ff", 1.0, 0.0) * len(status.ANALOGS) + _UNKNOWN_POSITION + settings.pmu_class.encode()
    delay_us = (delay_ticks * 1_000_000 + settings.nominal_hz) // settings.ticks_per_second
    return _frame(_CFG3, settings, body + pack(">ii", 2 * delay_us, delay_us) + _rates(settings))
