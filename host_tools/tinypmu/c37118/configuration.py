"""Configuration frames CFG-1, CFG-2 and CFG-3: what a stream's data frames contain."""

import math
import struct
from dataclasses import astuple, dataclass, replace
from enum import IntFlag
from typing import Any, NamedTuple

from tinypmu.c37118.frames import (
    DEFAULT_TIME_BASE,
    MAX_FRAME_BYTES,
    MIN_FRAME_BYTES,
    FrameType,
    encode_frame,
    printable,
)

LAST_FRAGMENT = 0xFFFF
PHUNIT_STEP = 1e-5
_NAME_BYTES = 16
_BITS_PER_WORD = 16
_LOW_24_BITS = 0xFFFFFF
_CFG3_CURRENT = 0x08
_FRAME_TYPES = {1: FrameType.CFG1, 2: FrameType.CFG2, 3: FrameType.CFG3}


class Format(IntFlag):
    """The FORMAT word. Without a flag, values are rectangular 16-bit integers."""

    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8
    FLOAT = FLOAT_PHASORS | FLOAT_ANALOGS | FLOAT_FREQUENCY


@dataclass(frozen=True, slots=True)
class PhasorChannel:
    name: str
    is_current: bool = False
    scale: float = 1.0
    """Volts or amperes per transmitted unit. Only CFG-3 can scale floats."""
    angle_offset_rad: float = 0.0
    """Subtracted from the transmitted angle. CFG-3 only."""
    component: int = 1
    """0, 1, 2 for zero, positive, negative sequence; 4, 5, 6 for phase A, B, C. CFG-3 only."""
    modifications: int = 0
    """Flags for resampling, filtering and calibration. CFG-3 only."""
    user_byte: int = 0


@dataclass(frozen=True, slots=True)
class AnalogChannel:
    name: str
    unit_word: int = 1
    """ANUNIT as sent. The standard leaves its scale to the user, so it is not applied."""
    scale: float = 1.0
    offset: float = 0.0
    """The value is scale * transmitted + offset. CFG-3 only."""


@dataclass(frozen=True, slots=True)
class DigitalWord:
    names: tuple[str, ...] = ("",) * _BITS_PER_WORD
    normal_mask: int = 0
    valid_mask: int = 0xFFFF


class DigitalBit(NamedTuple):
    name: str
    word: int
    """An index into a report's `digitals`."""
    mask: int


@dataclass(frozen=True, slots=True)
class PmuDetails:
    """What only CFG-3 says of a PMU. Infinity is the standard's "unknown"; the other defaults are ours."""

    global_id: bytes = bytes(16)
    latitude_deg: float = math.inf
    longitude_deg: float = math.inf
    elevation_m: float = math.inf
    service_class: bytes = b"?"
    window_us: int = -1
    group_delay_us: int = -1


@dataclass(frozen=True, slots=True)
class PmuConfiguration:
    pmu: int
    station: str
    phasors: tuple[PhasorChannel, ...]
    analogs: tuple[AnalogChannel, ...] = ()
    digitals: tuple[DigitalWord, ...] = ()
    nominal_hz: int = 60
    format: int = Format.FLOAT
    change_count: int = 0
    details: PmuDetails | None = None

    @property
    def digital_bits(self) -> tuple[DigitalBit, ...]:
        """The named bits in use, lowest first. A device that marks or names none is taken to use all."""
        bits = []
        for index, word in enumerate(self.digitals):
            unnamed = [f"DIGITAL{index + 1}_{bit}" for bit in range(_BITS_PER_WORD)]
            for bit, name in enumerate(word.names if any(word.names) else unnamed):
                if name and (word.valid_mask or 0xFFFF) >> bit & 1:
                    bits.append(DigitalBit(name, index, 1 << bit))
        analog_names = [channel.name for channel in self.analogs]
        names = _distinct(analog_names + [bit.name for bit in bits], "")[len(analog_names) :]
        return tuple(bit._replace(name=name) for bit, name in zip(bits, names, strict=True))


@dataclass(frozen=True, slots=True)
class Configuration:
    stream_id: int
    pmus: tuple[PmuConfiguration, ...]
    rate_hz: float
    time_base: int = DEFAULT_TIME_BASE


@dataclass(slots=True)
class ConfigurationFrame:
    stream_id: int
    raw: bytes
    """All its fragments, if a CFG-3 came in several."""
    configuration: Configuration
    kind: int
    """1, 2 or 3, as in CFG-2."""
    in_force: bool = True
    """False if the data is not read by it, as for a CFG-1 that comes after a CFG-2 or CFG-3."""


def with_details(plain: Configuration, cfg3: Configuration) -> Configuration:
    """`plain`, with what only CFG-3 says of each PMU. Names and scales stay as they are."""
    described = {pmu.pmu: pmu for pmu in cfg3.pmus}
    pmus = []
    for pmu in plain.pmus:
        other = described.get(pmu.pmu)
        if other and len(other.phasors) == len(pmu.phasors):
            phasors = tuple(
                replace(ours, component=c.component, modifications=c.modifications, user_byte=c.user_byte)
                for ours, c in zip(pmu.phasors, other.phasors, strict=True)
            )
            pmu = replace(pmu, phasors=phasors, details=other.details)
        pmus.append(pmu)
    return replace(plain, pmus=tuple(pmus))


def without_details(pmu: PmuConfiguration) -> PmuConfiguration:
    phasors = tuple(PhasorChannel(c.name, c.is_current, c.scale, c.angle_offset_rad) for c in pmu.phasors)
    return replace(pmu, phasors=phasors, details=None)


class _Fields:
    """Reads a body from front to back; raises struct.error at its end."""

    def __init__(self, body: bytes, kind: int) -> None:
        self._body = body
        self.position = 0
        self.is_cfg3 = kind == 3

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(">" + layout, self._body, self.position)
        self.position += struct.calcsize(">" + layout)
        return values

    def names(self, count: int) -> list[str]:
        return [self._name() for _ in range(count)]

    def _name(self) -> str:
        length = self.take("B")[0] if self.is_cfg3 else _NAME_BYTES
        return printable(self.take(f"{length}s")[0])


def parse_configuration(stream_id: int, kind: int, body: bytes) -> Configuration:
    """`body` runs from TIME_BASE to DATA_RATE. Raises ValueError if it contradicts itself."""
    fields = _Fields(body, kind)
    try:
        time_base, pmu_count = fields.take("IH")
        pmus = tuple(_parse_pmu(fields) for _ in range(pmu_count))
        (rate,) = fields.take("h")
    except struct.error:
        raise ValueError("it is shorter than its channel counts require") from None
    if fields.position != len(body):
        raise ValueError("it is longer than its channel counts allow")
    if not time_base & _LOW_24_BITS:
        raise ValueError("its TIME_BASE is zero")
    return Configuration(stream_id, pmus, rate if rate >= 0 else -1 / rate, time_base & _LOW_24_BITS)


def _parse_pmu(fields: _Fields) -> PmuConfiguration:
    (station,) = fields.names(1)
    pmu, global_id, data_format, phasor_count, analog_count, word_count = fields.take(
        "H16s4H" if fields.is_cfg3 else "H0s4H"
    )
    phasor_names = _distinct(fields.names(phasor_count), "PHASOR")
    analog_names = _distinct(fields.names(analog_count), "ANALOG")
    bit_names = [tuple(fields.names(_BITS_PER_WORD)) for _ in range(word_count)]
    phasors = tuple(_parse_phasor(fields, name, data_format) for name in phasor_names)
    analogs = tuple(
        AnalogChannel(name, 1, *fields.take("ff"))
        if fields.is_cfg3
        else AnalogChannel(name, *fields.take("I"))
        for name in analog_names
    )
    digitals = tuple(DigitalWord(names, *fields.take("HH")) for names in bit_names)
    details = _parse_details(fields, global_id) if fields.is_cfg3 else None
    is_50_hz, change_count = fields.take("HH")
    nominal_hz = 50 if is_50_hz & 1 else 60
    return PmuConfiguration(
        pmu, station, phasors, analogs, digitals, nominal_hz, data_format & 15, change_count, details
    )


def _parse_details(fields: _Fields, global_id: bytes) -> PmuDetails | None:
    position = [value if math.isfinite(value) else math.inf for value in fields.take("fff")]
    details = PmuDetails(global_id, *position, *fields.take("cii"))  # type: ignore[arg-type]
    return None if details == PmuDetails() else details


def _parse_phasor(fields: _Fields, name: str, data_format: int) -> PhasorChannel:
    if fields.is_cfg3:
        modifications, kind, user_byte, scale, offset_rad = fields.take("HBBff")
        if not math.isfinite(scale + offset_rad):
            raise ValueError(f"the scale of {name} is not a number")
        if data_format & Format.FLOAT_PHASORS and not scale:
            scale = 1.0  # left unset, as CFG-2 allows for floats
        is_current = bool(kind & _CFG3_CURRENT)
        return PhasorChannel(name, is_current, scale, offset_rad, kind & 7, modifications, user_byte)
    (unit,) = fields.take("I")
    scale = 1.0 if data_format & Format.FLOAT_PHASORS else (unit & _LOW_24_BITS) * PHUNIT_STEP
    return PhasorChannel(name, unit >> 24 == 1, scale)


def _distinct(names: list[str], blank: str) -> list[str]:
    """Reports hold channels by name, so a blank or repeated name gets its position appended."""
    distinct: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        name = name or f"{blank}{position}"
        while name in distinct:
            name = f"{name}#{position}"
        distinct[name] = None
    return list(distinct)


def encode_configuration(configuration: Configuration, kind: int = 2, time_s: float = 0.0) -> bytes:
    """A CFG-1, CFG-2 or CFG-3 frame. A long CFG-3 is fragmented; the others raise ValueError."""
    rate_hz = configuration.rate_hz
    body = struct.pack(">IH", configuration.time_base, len(configuration.pmus))
    body += b"".join(encode_pmu(pmu, kind) for pmu in configuration.pmus)
    body += struct.pack(">h", -round(1 / rate_hz) if 0 < rate_hz < 1 else round(rate_hz))
    bodies = _fragments(body) if kind == 3 else [body]
    return b"".join(
        encode_frame(_FRAME_TYPES[kind], configuration.stream_id, part, time_s, configuration.time_base)
        for part in bodies
    )


def _fragments(body: bytes) -> list[bytes]:
    room = MAX_FRAME_BYTES - MIN_FRAME_BYTES - 2
    parts = [body[start : start + room] for start in range(0, len(body), room)]
    indices = [*range(1, len(parts)), LAST_FRAGMENT] if len(parts) > 1 else [0]
    return [index.to_bytes(2) + part for index, part in zip(indices, parts, strict=True)]


def encode_pmu(pmu: PmuConfiguration, kind: int) -> bytes:
    counts = (pmu.format, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals))
    names = [channel.name for channel in pmu.phasors] + [channel.name for channel in pmu.analogs]
    names += [name for word in pmu.digitals for name in word.names]
    global_id, *details = astuple(pmu.details or PmuDetails())
    parts = [
        _encode_name(pmu.station, kind),
        struct.pack(">H16s4H" if kind == 3 else ">H0s4H", pmu.pmu, global_id, *counts),
    ]
    parts += [_encode_name(name, kind) for name in names]
    parts += [_encode_phasor(channel, pmu.format, kind) for channel in pmu.phasors]
    parts += [
        struct.pack(">ff", channel.scale, channel.offset) if kind == 3 else channel.unit_word.to_bytes(4)
        for channel in pmu.analogs
    ]
    parts += [struct.pack(">HH", word.normal_mask, word.valid_mask) for word in pmu.digitals]
    if kind == 3:
        parts.append(struct.pack(">fffcii", *details))
    parts.append(struct.pack(">HH", pmu.nominal_hz == 50, pmu.change_count & 0xFFFF))
    return b"".join(parts)


def _encode_name(name: str, kind: int) -> bytes:
    if kind != 3:
        return name.encode("ascii", "replace")[:_NAME_BYTES].ljust(_NAME_BYTES)
    text = name.encode()[:255].decode(errors="ignore").encode()
    return bytes([len(text)]) + text


def _encode_phasor(channel: PhasorChannel, data_format: int, kind: int) -> bytes:
    if kind == 3:
        phasor_type = channel.is_current * _CFG3_CURRENT | channel.component
        flags = channel.modifications, phasor_type, channel.user_byte
        return struct.pack(">HBBff", *flags, channel.scale, channel.angle_offset_rad)
    steps = round(channel.scale / PHUNIT_STEP)
    scales_floats = data_format & Format.FLOAT_PHASORS and channel.scale != 1
    if scales_floats or channel.angle_offset_rad or not 0 <= steps <= _LOW_24_BITS:
        raise ValueError(f"only CFG-3 can state the scale and angle offset of {channel.name}")
    return (channel.is_current << 24 | steps).to_bytes(4)
