"""The settings file of one PMU: its measuring settings at the top, then a table for its hardware."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tinypmu.errors import UserError, did_you_mean
from tinypmu.site import read_toml
from tinypmu_edge.settings import Settings

__all__ = ["SettingsFile", "Table", "load_settings"]

HARDWARE_TABLES = ("pico", "linux")

_MAX_BYTES = 64 * 1024
_KINDS = {
    "id": int,
    "name": str,
    "nominal_hz": int,
    "class": str,
    "sample_rate_hz": float,
    "report_rate": int,
    "wiring": str,
    "current_groups": int,
    "scale": list,
    "phase_deg": list,
    "delay_us": list,
    "floor_volts": float,
    "floor_amps": float,
    "pulse_jitter_us": float,
    "wander_ppm": float,
    "unsolicited": bool,
}
_ARGUMENTS = {"id": "id_code", "class": "pmu_class"}  # where `Settings` has another name for a key
_WANTED = {
    int: "a whole number, without quotes",
    float: "a number, without quotes",
    str: "text in quotes",
    bool: "true or false, without quotes",
    list: "a number, or a list of numbers in brackets",
}


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < math.inf


@dataclass(frozen=True)
class Table:
    """A TOML table whose faults are reported with their place."""

    values: dict[str, Any]
    place: str

    def fault(self, message: str) -> UserError:
        return UserError(f"{self.place}: {message}")

    def allow(self, keys: Collection[str]) -> None:
        for key in self.values:
            if key in _KINDS and key not in keys:
                raise self.fault(f"{key} is not a hardware setting; move it above the first [table] line")
            if key not in keys:
                raise self.fault(f"unknown key {key!r}; {did_you_mean(key, keys)}")

    def get(self, key: str, kind: type, default: Any = None) -> Any:
        """`kind` is int, float, str, bool, or list: numbers, of which a single one may stand alone."""
        if key not in self.values:
            return default
        value = self.values[key]
        if kind is list and all(map(_is_number, value if isinstance(value, list) else [value])):
            return value if isinstance(value, list) else [value]
        if kind in (int, float) and _is_number(value) and (kind is float or value == int(value)):
            return int(value) if value == int(value) else value
        if kind in (str, bool) and type(value) is kind:
            return value
        raise self.fault(f"{key} is {value!r}; give {_WANTED[kind]}")


@dataclass(frozen=True)
class SettingsFile:
    top: Table

    def hardware(self, name: str) -> Table:
        """One of `HARDWARE_TABLES`, empty if the file has none. Whoever drives that hardware checks it."""
        values = self.top.values.get(name, {})
        if not isinstance(values, dict):
            raise self.top.fault(f"{name} must be a table; write [{name}] above its settings")
        return Table(values, f"{self.top.place}: [{name}]")

    def arguments(self, **defaults: Any) -> dict[str, Any]:
        """The keywords of `Settings`. `defaults` are those that the hardware suggests; the file's own win."""
        given = {key: self.top.get(key, kind) for key, kind in _KINDS.items() if key in self.top.values}
        arguments = defaults | {_ARGUMENTS.get(key, key): value for key, value in given.items()}
        if "class" in given:
            arguments["pmu_class"] = given["class"].upper()
        if "wiring" in given:
            arguments["wiring"] = given["wiring"].lower().replace(" ", "-").replace("_", "-")
        phases = 1 if arguments.get("wiring") == "single-phase" else 3
        groups = 1 + min(max(arguments.get("current_groups", 0), 0), 99)
        for key, value in given.items():
            # One scale cannot suit both volts and amperes.
            if _KINDS[key] is list and len(value) == 1 and (groups == 1 or key != "scale"):
                arguments[key] = value * phases * groups
        try:
            Settings(**arguments)
        except ValueError as error:
            raise self.top.fault(str(error)) from error
        return arguments

    def settings(self, **defaults: Any) -> Settings:
        return Settings(**self.arguments(**defaults))


def load_settings(path: str | Path | None) -> SettingsFile:
    """Read a settings file and check its keys. Without a path, every setting has its default."""
    top = Table({}, "the default settings")
    if path is not None:
        # Settings are ASCII, so whatever a legacy code page holds is in a comment, or is refused later.
        top = Table(read_toml(Path(path), "settings file", _MAX_BYTES, strict=False), str(path))
    for key in top.values:
        if key in ("converter", "gps_baud", "ip_address", "gateway", "tcp_port", "udp_to") or key.endswith(
            "_pin"
        ):
            raise top.fault(f"{key} is a hardware setting; put it under [pico]")
    top.allow([*_KINDS, *HARDWARE_TABLES])
    return SettingsFile(top)
