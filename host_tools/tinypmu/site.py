"""The site file: which grid, which PMUs, and what each of their channels measures."""

import math
import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from tinypmu.errors import UserError, did_you_mean

__all__ = ["Channel", "Pmu", "Site", "load_site"]

METHODS = ("joint", "wls", "am", "pkf", "sase", "dkf", "hybrid")
DEFAULT_SIGMA_PU = 0.001
DEFAULT_ACCURACY_CLASS = 0.5
DEFAULT_IMPEDANCE_TOLERANCE = 0.05

_MAX_BYTES = 8 * 2**20
_MAX_DEPTH = 16
_LONG_KEY = re.compile(r"""(?<![\w."'-])(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+') *+\. *+){100}""")
_TABLES = (*METHODS, "events")
_SHARED_KEYS = ("base_kv", "accuracy_class")
_MODEL_KEYS = ("impedance_tolerance", "zero_injection")
_SITE_KEYS = (
    "grid",
    "nominal_hz",
    "units",
    *_SHARED_KEYS,
    *_MODEL_KEYS,
    "forecast",
    "scada",
    "pmu",
    *_TABLES,
)
_PMU_KEYS = ("id", "source", "bus", "voltage", "currents", "injection", "sigma_pu", *_SHARED_KEYS)


@dataclass(frozen=True)
class Channel:
    """One phasor of a PMU. On a three-phase grid its buses are nodes such as 632.1."""

    name: str
    kind: Literal["voltage", "current", "injection"]
    bus: str
    far_bus: str | None = None
    """The other end of a current's branch; the current is positive towards it."""
    circuit: int | None = None
    """Which of several parallel branches, from 1 in the grid file's order."""


@dataclass(frozen=True)
class Pmu:
    id: int
    bus: str | None = None
    channels: tuple[Channel, ...] = ()
    sigma_pu: float = DEFAULT_SIGMA_PU
    source: str | None = None
    base_kv: float | None = None
    """Line to line; replaces the grid's own at this PMU."""
    accuracy_class: float | None = None
    """Replaces the site's at this PMU."""


@dataclass(frozen=True)
class Site:
    pmus: tuple[Pmu, ...]
    grid: str | None = None
    """A built-in name, or a path that is already resolved against the site file."""
    nominal_hz: float = 60.0
    units: str = "si"
    base_kv: float | None = None
    """For the buses to which the grid gives none."""
    forecast: Path | None = None
    scada: Path | None = None
    options: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each method's own table, such as [joint], and [events]. Whoever uses a table checks it."""
    path: Path = Path("site.toml")
    accuracy_class: float = DEFAULT_ACCURACY_CLASS
    """Of the sensors: the limit of their ratio error, in percent."""
    impedance_tolerance: float = DEFAULT_IMPEDANCE_TOLERANCE
    """One standard deviation of a branch's impedance, as a share."""
    zero_injection: tuple[str, ...] | Literal["auto"] = ()
    """The buses with no load or generation; "auto" takes them from the grid."""

    def exact(self) -> "Site":
        """The same site with perfect sensors and a perfect grid file."""
        pmus = tuple(replace(pmu, accuracy_class=None) for pmu in self.pmus)
        return replace(self, pmus=pmus, accuracy_class=0.0, impedance_tolerance=0.0)


class _Table:
    """A TOML table whose faults are reported with their place."""

    def __init__(self, values: dict[str, Any], place: str, keys: Iterable[str]) -> None:
        self.values, self.place = values, place
        for key in values:
            if key in keys:
                continue
            if key in _SITE_KEYS:
                raise self.fault(f"{key} belongs to the whole site; move it above the first [[pmu]]")
            if key in _PMU_KEYS and keys is _SITE_KEYS:
                raise self.fault(f"{key} belongs to a PMU; put it under a [[pmu]] line")
            raise self.fault(f"unknown key {key!r}; {did_you_mean(key, keys)}")

    def fault(self, message: str) -> UserError:
        return UserError(f"{self.place}: {message}")

    def text(self, key: str) -> str | None:
        value = self.values.get(key)
        if value is not None and not (isinstance(value, str) and value.strip()):
            raise self.fault(f"{key} is {value!r}; give it a name in quotes")
        return value

    def positive(self, key: str) -> float | None:
        value = self.values.get(key)
        if value is None:
            return None
        if type(value) not in (int, float) or not 0 < value < math.inf:
            raise self.fault(f"{key} is {value!r}; give a number above zero, without quotes")
        return float(value)

    def tolerance(self, key: str, highest: float, example: str) -> float | None:
        value = self.values.get(key)
        if value is not None and (type(value) not in (int, float) or not 0 <= value <= highest):
            raise self.fault(f"{key} is {value!r}; give a number from 0 to {highest:g}, such as {example}")
        return None if value is None else float(value)

    def accuracy_class(self) -> float | None:
        return self.tolerance("accuracy_class", 10, "0.2 for class 0.2S, without quotes")

    def whole(self, what: str, value: Any, lowest: int, highest: int) -> int:
        if type(value) is not int or not lowest <= value <= highest:
            raise self.fault(f"{what} is {value!r}; give a whole number from {lowest} to {highest}")
        return value

    def bus(self, what: str, value: Any) -> str:
        if type(value) not in (int, float, str) or not str(value).strip():
            raise self.fault(f"{what} is {value!r}; give the grid's number or name for the bus")
        return str(value).strip().removesuffix(".0") if type(value) is float else str(value).strip()


def load_site(path: str | Path) -> Site:
    """Read and check a site file. `grid` and `bus` may be absent: only the estimator needs them."""
    path = Path(path)
    table = _Table(read_toml(path, "site file", _MAX_BYTES), str(path), _SITE_KEYS)

    entries = table.values.get("pmu")
    if not (entries and isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise table.fault("no PMU is listed; start each with a [[pmu]] line, in double brackets")
    pmus = tuple(_pmu(entry, path, number) for number, entry in enumerate(entries, 1))
    if (twice := _repeated(pmu.id for pmu in pmus)) is not None:
        raise table.fault(f"two PMUs have id {twice}; give each its own ID code")

    nominal_hz = table.positive("nominal_hz") or 60.0
    if nominal_hz not in (50, 60):
        raise table.fault(f"nominal_hz is {nominal_hz:g}; give 50 or 60")
    units = (table.text("units") or "si").lower()
    if units not in ("si", "pu"):
        raise table.fault(f'units is {units!r}; give "si" (volts and amperes) or "pu"')
    options = {name: table.values[name] for name in _TABLES if name in table.values}
    for name, settings in options.items():
        if not isinstance(settings, dict):
            raise table.fault(f"{name} must be a table; write [{name}] above its settings")

    def beside(key: str) -> Path | None:
        name = table.text(key)
        return None if name is None else path.parent / Path(name).expanduser()

    grid, accuracy_class = table.text("grid"), table.accuracy_class()
    impedance_tolerance = table.tolerance("impedance_tolerance", 0.5, "0.05 for 5 %")
    return Site(
        pmus=pmus,
        grid=str(beside("grid")) if grid and Path(grid).suffix else grid,
        nominal_hz=nominal_hz,
        units=units,
        base_kv=table.positive("base_kv"),
        forecast=beside("forecast"),
        scada=beside("scada"),
        options=options,
        path=path,
        accuracy_class=DEFAULT_ACCURACY_CLASS if accuracy_class is None else accuracy_class,
        impedance_tolerance=DEFAULT_IMPEDANCE_TOLERANCE
        if impedance_tolerance is None
        else impedance_tolerance,
        zero_injection=_zero_injection(table),
    )


def _zero_injection(table: _Table) -> tuple[str, ...] | Literal["auto"]:
    value = table.values.get("zero_injection", [])
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if not isinstance(value, list):
        raise table.fault(f'zero_injection is {value!r}; give a list of buses, such as [7, 9], or "auto"')
    return tuple(table.bus("a bus of zero_injection", bus) for bus in value)


def read_toml(path: Path, kind: str, max_bytes: int, strict: bool = True) -> dict[str, Any]:
    """A site or settings file, as editors save it. Unless `strict`, bytes that are not UTF-8 are let by."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"cannot read the {kind} {path}: {error.strerror}; check the path") from error
    if len(content) > max_bytes:
        raise UserError(f"{path} is over {max_bytes // 1024:,} KB, so it is no {kind}; check the path")
    too_deep = UserError(f"{path} nests lists or tables too deeply, so it is no {kind}; check the path")
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = re.sub(r"\r\n?", "\n", content.decode(encoding, "strict" if strict else "replace"))
        if _LONG_KEY.search(text):  # which would take tomllib minutes
            raise too_deep
        values = tomllib.loads(text)
    except UnicodeDecodeError as error:
        raise UserError(f"{path} is not UTF-8 text; save the {kind} as UTF-8") from error
    except ValueError as error:
        remedy = "write a path with / or in single quotes" if "\\" in text else "correct that line"
        if re.search(r"(?m)^[^#\"'\n]*[\xa0“”‘’]", text):  # as pasted from a page or a word processor
            remedy = "type plain spaces and quotation marks, not non-breaking or curly ones"
        raise UserError(f"{path} is not valid TOML: {error}; {remedy}") from error
    except RecursionError:
        raise too_deep from None
    if _is_deeper(values, _MAX_DEPTH):
        raise too_deep
    return values


def _is_deeper(value: Any, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(levels == 0 or _is_deeper(each, levels - 1) for each in inner)


def _repeated(values: Iterable[Any]) -> Any:
    seen = set()
    for value in values:
        if value in seen:
            return value
        seen.add(value)
    return None


def _pmu(values: dict[str, Any], path: Path, number: int) -> Pmu:
    name = f"PMU {values['id']}" if type(values.get("id")) is int else f"[[pmu]] number {number}"
    table = _Table(values, f"{path}: {name}", _PMU_KEYS)
    if "id" not in values:
        raise table.fault("id is missing; give the PMU's C37.118 ID code")
    bus = table.bus("bus", values["bus"]) if "bus" in values else None
    channels: list[Channel] = []
    if bus is not None:
        channels += _at_bus(table, "voltage", bus, values.get("voltage", "V1"))
        channels += _currents(table, bus)
        channels += _at_bus(table, "injection", bus, values.get("injection", {}))
    if (twice := _repeated(channel.name for channel in channels)) is not None:
        raise table.fault(f"channel {twice} is used twice; name each channel once")
    return Pmu(
        id=table.whole("id", values["id"], 0, 65535),
        bus=bus,
        channels=tuple(channels),
        sigma_pu=table.positive("sigma_pu") or DEFAULT_SIGMA_PU,
        source=_source(table.text("source"), path),
        base_kv=table.positive("base_kv"),
        accuracy_class=table.accuracy_class(),
    )


def _source(source: str | None, path: Path) -> str | None:
    """A file beside the site file is found from any folder; ports and addresses stay as they are."""
    if source is None or "://" in source or not (path.parent / source).exists():
        return source
    return str(path.parent / source)


def _at_bus(table: _Table, kind: Literal["voltage", "injection"], bus: str, value: Any) -> list[Channel]:
    if isinstance(value, str) and value:
        return [Channel(value, kind, bus)]
    if isinstance(value, list) and len(value) == 3 and all(isinstance(name, str) for name in value):
        return [Channel(name, kind, f"{bus}.{phase}") for phase, name in enumerate(value, 1)]
    if isinstance(value, dict):
        phases = {name: table.whole(f"the phase of {name}", phase, 1, 3) for name, phase in value.items()}
        return [Channel(name, kind, f"{bus}.{phase}") for name, phase in phases.items()]
    raise table.fault(
        f"{kind} is {value!r}; give a channel's name in quotes, a list of three, or {{ channel = phase }}"
    )


def _currents(table: _Table, bus: str) -> list[Channel]:
    currents = table.values.get("currents", {})
    if not isinstance(currents, dict):
        raise table.fault(f"currents is {currents!r}; write {{ I1 = 4 }}, with each branch's far bus")
    channels = []
    for name, far in currents.items():
        circuit = None
        if isinstance(far, dict):
            branch = _Table(far, f"{table.place}: current {name}", ("to", "circuit"))
            circuit = branch.whole("circuit", far["circuit"], 1, 99) if "circuit" in far else None
            far = far.get("to")
        channels.append(Channel(name, "current", bus, table.bus(f"the far bus of {name}", far), circuit))
    return channels
